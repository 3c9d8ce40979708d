"""Whether a fit is a stream at all, and which stars it takes out of the search."""

import numpy as np

from sf_dask.streams.evaluation import Evaluation, best_density

_FLANK_WIDTHS = 5.0
_BROAD_SHARE = 0.4  # a flank this dense means that the fit lies in something wide
_LEAST_ELONGATION = 8.0  # length over Gaussian width; a round blob gives about 4
_CROSSING_ELONGATION = 5.0  # will do where the survey, not the stream, sets both ends
_CLAIM_CHI2 = 18.0


def evidence_shares(fit: Evaluation) -> np.ndarray:
    """How much of the evidence each star gives."""
    gains = np.log1p(fit.odds) - fit.weights
    return gains / max(gains.sum(), 1e-9)


def _crosses_footprint(fit: Evaluation) -> bool:
    return fit.covered_between(fit.arcs[0], fit.arcs[-1]) < 1.2 * fit.length


def clump_of(fit: Evaluation) -> tuple[float, np.ndarray]:
    """The richest stretch that a compact object could fill: its share of the evidence, and the stars it claims."""
    if not len(fit.arc):
        return 0.0, fit.sample.near.rows
    order = np.argsort(fit.arc)
    arcs, running = fit.arc[order], np.concatenate([[0], np.cumsum(evidence_shares(fit)[order])])
    stretch = max(0.8, min(3 * width_deg(fit), fit.length / 5 if _crosses_footprint(fit) else np.inf))
    shares = running[np.searchsorted(arcs, arcs + stretch)] - running[:-1]
    near = abs(fit.arc - arcs[shares.argmax()] - stretch / 2) < stretch
    return float(shares.max()), np.intersect1d(fit.sample.near.rows[near], claimed_rows(fit))


def width_deg(fit: Evaluation) -> float:
    inside = (fit.arcs >= fit.model.extent[0] - 0.1) & (fit.arcs <= fit.model.extent[1] + 0.1)
    return float(np.degrees(fit.model.width / np.median(fit.spine.distance[inside])))


def is_thin(fit: Evaluation) -> bool:
    """Long for its width, and with emptier sky on both sides: not a galaxy's outskirts, nor their edge."""
    if fit.length < (_CROSSING_ELONGATION if _crosses_footprint(fit) else _LEAST_ELONGATION) * width_deg(fit):
        return False
    for side in -_FLANK_WIDTHS, _FLANK_WIDTHS:
        length = fit.covered_between(*fit.model.extent, fit.coverage_at(side))
        if length < 0.3 * fit.length:
            continue
        residuals = fit.residuals.copy()
        residuals[0] -= side * fit.model.width / fit.points.distance
        logs = fit.sample.kinematics(residuals, fit.points.distance, fit.model.profile._replace(wing_odds=1e-3))[0]
        density, evidence = best_density(fit.ratios_of(logs + fit.log_photometry)[fit.inside], length)
        if density > _BROAD_SHARE * fit.density and evidence > 0.2 * fit.evidence:
            return False
    return True


def claimed_rows(fit: Evaluation) -> np.ndarray:
    """Members, and whatever moves with them whatever its colour: stars off the isochrone would make ghosts."""
    precisions = fit.sample.precisions(fit.points.distance, fit.model.width, fit.model.dispersion)
    comoving = (fit.residuals[:3] ** 2 * precisions[:3]).sum(axis=0) < _CLAIM_CHI2
    near_ends = (fit.arc > fit.model.extent[0] - 1) & (fit.arc < fit.model.extent[1] + 1)
    return fit.sample.near.rows[(comoving & near_ends) | (fit.weights > 0.1)]
