"""A sheet: stars like a stream's in motion, distance and colour, but spread evenly over the sky around it.

It takes up what the field model has missed of such stars, and any broad body that the stream lies in.
"""

from typing import NamedTuple

import numpy as np

from sf_dask.streams.fit.evaluation import Evaluation, best_density, corridor_radius_deg
from sf_dask.streams.fit.model import Sample
from sf_dask.streams.rules import FITTING

_LINES_ACROSS = 15
_STEPS = 40


class Sheet(NamedTuple):
    ratios: np.ndarray  # of each star of the sample: its density at one star a square degree, over the field's
    density: float  # in stars a square degree, fitted together with the stream
    contrast: float  # ln L of the stream and the sheet, over that of the best sheet alone


def fit_sheet(fit: Evaluation) -> Sheet:
    """The warm sheet that fills a fit's corridor, between its ends."""
    radius_deg, distance = corridor_radius_deg(fit.model, fit.spine), fit.points.distance
    dispersion_kms = float(np.hypot(fit.model.dispersion_kms, FITTING.sheet_kms))
    profile = fit.model.profile._replace(dispersion_kms=dispersion_kms, wing_odds=1e-3)
    on_ridge = np.vstack([np.zeros(len(distance)), fit.residuals[1:]])
    ratios = fit.ratios_of(fit.sample.kinematics(on_ridge, distance, profile)[0] + fit.log_photometry)
    ratios *= np.sqrt(2 * np.pi) * np.degrees(profile.width_kpc / distance)

    offsets = np.radians(radius_deg) * ((np.arange(_LINES_ACROSS) + 0.5) / _LINES_ACROSS * 2 - 1)
    towards, pole = fit.spine.unit_vector, fit.spine.pole
    coverage = np.mean(
        [fit.sources.is_covered(np.cos(each) * towards + np.sin(each) * pole) for each in offsets], axis=0
    )
    area = 2 * radius_deg * max(fit.covered_between(*fit.model.extent, coverage), fit.length / _LINES_ACROSS)

    both, sizes = np.array([fit.ratios, ratios])[:, fit.inside], np.array([fit.length, area])
    alone, gain_alone = best_density(both[1], area, _STEPS)
    densities = np.array([fit.density, alone])
    for _ in range(_STEPS):
        densities = densities * (both / (1 + densities[0] * both[0] + densities[1] * both[1])).sum(axis=1) / sizes
    gain = float(np.log1p(densities[0] * both[0] + densities[1] * both[1]).sum() - (densities * sizes).sum())
    return Sheet(ratios, float(densities[1]), max(gain, fit.evidence) - max(gain_alone, 0))


def against_sheet(fit: Evaluation) -> tuple[Sample, np.ndarray]:
    """A fit's sample with the sheet added to its field, and which of its stars are enough like the stream's to count.

    Without the sheet, a faint fit would widen to take up those stars.
    """
    sheet = fit_sheet(fit)
    near = fit.sample.near
    raised = near._replace(log_field=near.log_field + np.log1p(sheet.density * sheet.ratios))
    return Sample(raised, fit.sources), sheet.ratios > FITTING.least_sheet_ratio
