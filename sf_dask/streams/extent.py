"""Where a stream ends on the sky."""

from dataclasses import replace

import numpy as np

from sf_dask.streams.evaluation import LEAST_RATIO, Evaluation
from sf_dask.streams.model.parameters import Model
from sf_dask.streams.rules import FITTING

_SPARSE_SHARES = 1 / 3, 1 / 10, 1 / 30
"""A sparse end is looked for at these shares of the density that marks the end of a stream's main part."""
_SPARSE_COSTS = 2.0, 6.0
"""The ln L that a sparse end must give to be kept, and to be added. Chance stars seldom give the second."""


def with_best_extent(fit: Evaluation) -> Model:
    """The model with each end where the evidence, summed outwards from the middle, is greatest.

    That is where the density falls under a share of the mean, which suits detection. A stream that is followed over its
    whole length goes on from there, through any far sparser stretch that is significant by itself.
    """
    order = np.flatnonzero(fit.ratios > LEAST_RATIO)
    order = order[np.argsort(fit.arc[order])]
    arcs, weights, ratios = fit.arc[order], fit.weights[order], fit.ratios[order]
    if weights.sum() < 1:
        return fit.model
    middle, probe = arcs[np.searchsorted(np.cumsum(weights), weights.sum() / 2)], FITTING.probe_share * fit.density
    probe = min(probe, np.sqrt(probe * FITTING.rich_probe_per_deg))
    lengths, ends = fit.covered_up_to(arcs), []

    def gains(outward: np.ndarray, density: float) -> np.ndarray:
        return np.cumsum(np.log1p(density * ratios[outward])) - density * abs(lengths[outward] - lengths[outward[0]])

    for way, end in zip((-1, 1), fit.model.extent, strict=True):
        outward, is_new = np.flatnonzero(way * (arcs - middle) >= 0)[::way], way * (arcs - end) > 0
        outward = outward[(gains(outward, probe) - FITTING.extension_cost * is_new[outward]).argmax() :]
        for share in _SPARSE_SHARES if fit.sources.seeks_sparse_ends else ():
            running = gains(outward, share * probe)
            running[1:] -= np.take(_SPARSE_COSTS, is_new[outward[1:]])
            outward = outward[running.argmax() :]
        ends.append(float(arcs[outward[0]] + way * min(1 / fit.density, 1.0)))
    return replace(fit.model, extent=(max(ends[0], fit.track.arc[0]), min(ends[1], fit.track.arc[-1])))
