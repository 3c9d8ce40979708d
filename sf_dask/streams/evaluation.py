"""One model against the stars near it: who belongs, and how far along the sky the stream goes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from sf_dask.dynamics.frames import K, sky_basis
from sf_dask.dynamics.sphere import dot
from sf_dask.paging import working_array
from sf_dask.search.layout import DM_PER_LN
from sf_dask.streams.model.densities import most_likely_density
from sf_dask.streams.model.geometry import add_smoothed
from sf_dask.streams.model.parameters import Model, departures_at, displaced, on_ridge
from sf_dask.streams.model.track import Points, Track
from sf_dask.streams.rules import FITTING, MODEL
from sf_dask.streams.sample import Sample, Sources, Spine, Stars

LEAST_RATIO = 1e-14
"""Most stars of a corridor are less like a stream's than this, and add only rounding errors to its sums."""

_ARC_STEP_DEG = 0.1


def ridge(track: Track, model: Model, arcs: np.ndarray) -> Points:
    """The points of the stream's ridge at these arcs of its orbit."""
    return on_ridge(model, track.at(arcs))


def _generous(points: Points, reach_kms: float, radius_deg: float) -> Spine:
    """A spine whose slack also covers the change of motion between its points, and of perspective across it."""
    per_kms = 1 / (K * points.distance)
    motion = (points.velocity - points.unit_vector * dot(points.velocity, points.unit_vector)[:, None]) * per_kms[
        :, None
    ]
    change = np.linalg.norm(np.gradient(motion, axis=0), axis=1)
    perspective = np.linalg.norm(points.velocity, axis=1) * np.radians(radius_deg)
    return Spine(points.unit_vector, motion, (reach_kms + perspective) * per_kms + 2 * change)


def corridor_radius_deg(model: Model, spine: Points) -> float:
    """How far to each side of its ridge a model's stars are read."""
    wings_kpc = FITTING.corridor_widths * model.width_kpc * model.profile.wing_scale
    return float(np.clip(np.degrees(wings_kpc / np.median(spine.distance)) + 1, *FITTING.corridor_deg))


def corridor_pieces(
    model: Model, sources: Sources, excluded: np.ndarray, wanted: np.ndarray | None = None
) -> Iterator[Stars]:
    """The stars that could belong to a model as it changes a little, and its flanks."""
    low, high = model.extent[0] - FITTING.look_ahead_deg, model.extent[1] + FITTING.look_ahead_deg
    track = Track(sources.galaxy, model.state, low, high)
    spine = ridge(track, model, np.arange(track.arc[0], track.arc[-1] + 1, 1.0))
    radius = corridor_radius_deg(model, spine)
    reach_kms = FITTING.corridor_kms + FITTING.corridor_errors * model.dispersion_kms
    all_near = sources.stars_near(_generous(spine, reach_kms if wanted is None else np.inf, radius), radius + 0.5)
    departures = departures_at(model, track.arc).T
    for near in all_near.in_pieces():
        unit_vector, east, north = sky_basis(near.stars["l"], near.stars["b"])
        points = track.closest(unit_vector, track.nearest_segments(unit_vector))
        points = displaced(points, np.column_stack([np.interp(points.arc, track.arc, each) for each in departures]))
        per_kms = 1 / (K * points.distance)
        misfit = np.hypot(
            near.stars["pm_l_cosb"] - dot(points.velocity, east) * per_kms,
            near.stars["pm_b"] - dot(points.velocity, north) * per_kms,
        )
        allowed = (
            FITTING.corridor_errors * np.maximum(near.stars["pm_l_error"], near.stars["pm_b_error"])
            + reach_kms * per_kms
        )
        chosen = (misfit < allowed) & (dot(unit_vector, points.unit_vector) > np.cos(np.radians(radius)))
        if wanted is not None:
            chosen |= np.isin(near.rows, wanted)
        chosen[chosen] = ~np.isin(near.rows[chosen], excluded)
        yield near.where(chosen)


def corridor(model: Model, sources: Sources, excluded: np.ndarray, wanted: np.ndarray | None = None) -> Sample:
    """All of `corridor_pieces`."""
    return Sample(Stars.joined(corridor_pieces(model, sources, excluded, wanted)), sources)


def best_density(ratios: np.ndarray, length: float, n_steps: int = 12) -> tuple[float, float]:
    """The stars a degree that maximise the likelihood ratio, and its logarithm."""
    return most_likely_density(np.ascontiguousarray(ratios, float), float(length), n_steps)


class Evaluation:
    """The likelihood of a model for a sample of stars. `evidence` is ln L over that of the field alone."""

    def __init__(self, model: Model, sample: Sample, sources: Sources) -> None:
        self.model, self.sample, self.sources = model, sample, sources
        low, high = model.extent[0] - FITTING.look_ahead_deg, model.extent[1] + FITTING.look_ahead_deg
        self.track = track = Track(sources.galaxy, model.state, low, high)
        self.points = on_ridge(model, track.closest(sample.unit_vector, track.nearest_segments(sample.unit_vector)))
        self.arc = self.points.arc
        self.residuals = sample.residuals(self.points)
        self._beside = (self.arc > self.track.arc[0]) & (self.arc < self.track.arc[-1])
        self.inside = self._beside & (self.arc >= model.extent[0]) & (self.arc <= model.extent[1])

        self.log_photometry, self.moduli, dm_precision = sample.photometry(
            model.ssp, -self.residuals[3], self.var_depth, model.profile
        )
        self.precisions = working_array(self.residuals.shape)
        self.log_kinematics = sample.log_kinematics(
            self.residuals, self.points.distance, model.profile, self.precisions
        )
        self.precisions[3] = dm_precision
        self.ratios = self.ratios_of(self.log_kinematics + self.log_photometry)

        self.arcs = np.arange(self.track.arc[0], self.track.arc[-1] + _ARC_STEP_DEG, _ARC_STEP_DEG)
        self.spine = ridge(self.track, model, self.arcs)
        self._coverage = self.coverage_at(0.0)
        self.length = max(self.covered_between(*model.extent), MODEL.shortest_deg)
        self.density, self.evidence = best_density(self.ratios[self.inside], self.length)

    @property
    def var_depth(self) -> np.ndarray:
        """The variance in distance modulus that the stream's width makes at each star."""
        return (DM_PER_LN * self.model.width_kpc / self.points.distance) ** 2

    def ratios_of(self, log_ratios: np.ndarray) -> np.ndarray:
        ratios = np.clip(log_ratios, -60, 30, out=working_array(log_ratios.shape))
        return np.multiply(np.exp(ratios, out=ratios), self._beside, out=ratios)

    def coverage_at(self, widths_aside: float) -> np.ndarray:
        """The share of the tube that lies in the footprint, at each of `arcs`."""
        spine, width = self.spine, self.model.width_kpc / self.spine.distance[:, None]
        offsets = widths_aside + np.array([-1.3, -0.4, 0.4, 1.3])[:, None, None]
        lines = spine.unit_vector + spine.pole * width * offsets
        return self.sources.is_covered(lines.reshape(-1, 3)).reshape(len(lines), -1).mean(axis=0)

    def covered_between(self, low: float, high: float, coverage: np.ndarray | None = None) -> float:
        running = np.cumsum(self._coverage if coverage is None else coverage) * _ARC_STEP_DEG
        return float(np.diff(np.interp([low, high], self.arcs, running))[0])

    @cached_property
    def odds(self) -> np.ndarray:
        """The odds of each star being a member, with the density smoothed along the stream."""
        odds = np.multiply(self.density * self.ratios, self.inside, out=working_array(self.arc.shape))
        width = max(FITTING.smoothing_stars / self.density, FITTING.least_smoothing_deg)
        nodes = np.linspace(*self.model.extent, 2 + int(2 * np.ptp(self.model.extent) / width))
        in_extent = (self.arcs >= self.model.extent[0]) & (self.arcs <= self.model.extent[1])

        def smoothed(arcs: np.ndarray, weights: np.ndarray) -> np.ndarray:
            add_smoothed(arcs, nodes, width, weights, sums := np.zeros(len(nodes)))
            return sums

        exposure = smoothed(self.arcs, self._coverage * in_extent) * _ARC_STEP_DEG
        for _ in range(3):
            local = (smoothed(self.arc, odds / (1 + odds)) + FITTING.imagined_stars) / (
                exposure + FITTING.imagined_stars / self.density
            )
            np.multiply(np.interp(self.arc, nodes, local) * self.ratios, self.inside, out=odds)
        return odds

    @cached_property
    def weights(self) -> np.ndarray:
        """The chance of each star being a member."""
        weights = np.add(self.odds, 1, out=working_array(self.odds.shape))
        return np.divide(self.odds, weights, out=weights)

    @property
    def members(self) -> np.ndarray:
        return self.sample.near.rows[self.odds > 1]

    @property
    def width_deg(self) -> float:
        """The Gaussian width on the sky, at the median distance."""
        inside = (self.arcs >= self.model.extent[0] - 0.1) & (self.arcs <= self.model.extent[1] + 0.1)
        return float(np.degrees(self.model.width_kpc / np.median(self.spine.distance[inside])))

    def with_best_extent(self) -> Model:
        """The model with each end where the evidence, summed outwards from the middle, is greatest."""
        order = np.flatnonzero(self.ratios > LEAST_RATIO)
        order = order[np.argsort(self.arc[order])]
        arcs, weights = self.arc[order], self.weights[order]
        if weights.sum() < 1:
            return self.model
        middle, probe = arcs[np.searchsorted(np.cumsum(weights), weights.sum() / 2)], FITTING.probe_share * self.density
        probe = min(probe, np.sqrt(probe * FITTING.rich_probe_per_deg))
        lengths = np.interp(arcs, self.arcs, np.cumsum(self._coverage) * _ARC_STEP_DEG)
        gains, ends = np.log1p(probe * self.ratios[order]), []
        for way, end in zip((-1, 1), self.model.extent, strict=True):
            outward = np.flatnonzero(way * (arcs - middle) >= 0)[::way]
            running = np.cumsum(gains[outward]) - probe * abs(lengths[outward] - lengths[outward[0]])
            running -= FITTING.extension_cost * (way * (arcs[outward] - end) > 0)
            ends.append(float(arcs[outward[running.argmax()]] + way * min(1 / self.density, 1.0)))
        return replace(self.model, extent=(max(ends[0], self.track.arc[0]), min(ends[1], self.track.arc[-1])))
