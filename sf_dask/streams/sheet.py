"""A sheet: stars like a stream's in motion, distance and colour, but spread evenly over the sky around it.

It takes up what the field model has missed of such stars, and any broad body that the stream lies in.
"""

from typing import NamedTuple

import numpy as np

from sf_dask.streams.evaluation import LEAST_RATIO, Evaluation, corridor_radius_deg
from sf_dask.streams.model.likelihood import best_density
from sf_dask.streams.rules import FITTING
from sf_dask.streams.sample import Sample

_LINES_ACROSS = 15
_STEPS, _SLOPE_STEPS = 40, 150
_STAIRS = np.arange(-4, 4.1, 0.5)  # in widths from the ridge
_LEAST_AREA = 0.05  # in square degrees


class Sheet(NamedTuple):
    ratios: np.ndarray  # of each star of the sample: its density at one star a square degree, over the field's
    density: float  # in stars a square degree, fitted together with the stream
    contrast: float  # ln L of the stream and the sheet, over that of the best sheet alone


def spread_ratios(fit: Evaluation, added_kms: float) -> np.ndarray:
    """Each star's density over the field's, were the fit's stars warmer by this and spread at one a square degree."""
    distance, dispersion_kms = fit.points.distance, float(np.hypot(fit.model.dispersion_kms, added_kms))
    profile = fit.model.profile._replace(dispersion_kms=dispersion_kms, wing_odds=1e-3)
    ratios = fit.ratios_with(profile, np.zeros(len(distance)))
    ratios *= np.sqrt(2 * np.pi) * np.degrees(profile.width_kpc / distance)
    return ratios


def _band_areas(fit: Evaluation, edges_deg: np.ndarray) -> np.ndarray:
    """The square degrees of the footprint between each two offsets from the ridge, and between the fit's ends."""
    towards, pole = fit.spine.unit_vector, fit.spine.pole
    lines = (np.cos(each) * towards + np.sin(each) * pole for each in np.radians(edges_deg[1:] + edges_deg[:-1]) / 2)
    lengths = [fit.covered_between(*fit.model.extent, fit.sources.is_covered(line)) for line in lines]
    return np.diff(edges_deg) * lengths


def _best_mixture(
    ratios: np.ndarray, sizes: np.ndarray, densities: np.ndarray, n_steps: int
) -> tuple[np.ndarray, float]:
    """The densities of several components, one a row of `ratios`, that maximise ln L over the field; and that ln L."""
    for _ in range(n_steps):
        densities = densities * (ratios @ (1 / (1 + densities @ ratios))) / sizes
    return densities, float(np.log1p(densities @ ratios).sum() - densities @ sizes)


def fit_sheet(fit: Evaluation) -> Sheet:
    """The warm sheet that fills a fit's corridor, between its ends."""
    radius_deg, ratios = corridor_radius_deg(fit.model, fit.spine), spread_ratios(fit, FITTING.sheet_kms)
    area = _band_areas(fit, np.linspace(-radius_deg, radius_deg, _LINES_ACROSS + 1)).sum()
    area = max(area, 2 * radius_deg * fit.length / _LINES_ACROSS)
    counts = fit.inside & (fit.ratios + ratios > LEAST_RATIO)
    both = np.array([fit.ratios[counts], ratios[counts]])
    alone, gain_alone = best_density(both[1], area, _STEPS)
    densities, gain = _best_mixture(both, np.array([fit.length, area]), np.array([fit.density, alone]), _STEPS)
    return Sheet(ratios, float(densities[1]), max(gain, fit.evidence) - max(gain_alone, 0))


class _Stairs(NamedTuple):
    """Steps of density, each from one side of the corridor to an edge within it, for two kinds of star."""

    ratios: np.ndarray  # (kind, star)
    first: np.ndarray  # the first step that holds each star; all later ones do too
    areas: np.ndarray  # of each step

    def best(self, heights: np.ndarray, stream: np.ndarray, density: float, length: float) -> tuple[np.ndarray, float]:
        """As `_best_mixture`, of the steps' (kind, step) heights and a stream with these ratios."""
        n_steps = len(self.areas)

        def excess() -> np.ndarray:
            above = np.zeros((len(heights), n_steps + 1))
            above[:, :-1] = np.cumsum(heights[:, ::-1], axis=1)[:, ::-1]
            return density * stream + sum(each[self.first] * own for each, own in zip(above, self.ratios, strict=True))

        for _ in range(_SLOPE_STEPS):
            shares = 1 / (1 + excess())
            held = np.cumsum([np.bincount(self.first, own * shares, n_steps + 1) for own in self.ratios], axis=1)
            heights, density = heights * held[:, :-1] / self.areas, density * (stream @ shares) / length
        return heights, float(np.log1p(excess()).sum() - (heights @ self.areas).sum() - density * length)


def ridge_contrast(fit: Evaluation) -> float:
    """What a fit adds to ln L over the best slope: stars like its own, whose density only rises towards one side.

    A body's edge or flank is such a slope, also where the footprint ends before its other side is seen.
    """
    radius_deg, offsets = corridor_radius_deg(fit.model, fit.spine), np.degrees(fit.offset)
    edges = np.append(fit.width_deg * _STAIRS, np.linspace(-radius_deg, radius_deg, _LINES_ACROSS + 1))
    edges = np.unique(np.clip(edges, -radius_deg, radius_deg))
    kinds = np.array([spread_ratios(fit, added_kms) for added_kms in (0, FITTING.sheet_kms)])
    counts = fit.inside & (kinds.max(axis=0) > FITTING.least_sheet_ratio)
    bands, kinds, stream, contrasts = _band_areas(fit, edges), kinds[:, counts], fit.ratios[counts], []
    for way in 1, -1:
        # Any such slope is a sum of steps, each of which runs from an edge to one side of the corridor.
        areas = np.cumsum(bands[::way])
        ends, sizes = way * edges[::way][1:][areas > _LEAST_AREA], areas[areas > _LEAST_AREA]
        stairs = _Stairs(kinds, np.searchsorted(ends, way * offsets[counts], side="right"), sizes)
        start = np.tile((1 + fit.weights.sum()) / sizes / max(2 * len(sizes), 1), (2, 1))
        slope, gain_alone = stairs.best(start, stream, 0.0, fit.length)
        contrasts.append(stairs.best(slope, stream, fit.density, fit.length)[1] - max(gain_alone, 0))
    return min(contrasts)


def against_sheet(fit: Evaluation) -> tuple[Sample, np.ndarray]:
    """A fit's sample with the sheet added to its field, and which of its stars are enough like the stream's to count.

    Without the sheet, a faint fit would widen to take up those stars.
    """
    sheet = fit_sheet(fit)
    raised = fit.sample.near.log_field + np.log1p(sheet.density * sheet.ratios)
    return fit.sample.with_field(raised), sheet.ratios > FITTING.least_sheet_ratio
