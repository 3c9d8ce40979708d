"""How many of an SSP's stars are brighter than a limit, and random draws of them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sf_dask.errors import InputError
from sf_dask.jit import hot_inline
from sf_dask.populations.isochrone import Isochrone, select, subdivide

STEP_MAG = 0.01
DEPLETED_MAG = 3.0
"""A stream may lack stars over this range above the magnitude limit: it has lost dwarfs, or the survey has."""


class LuminosityFunction(NamedTuple):
    first_mag: float
    step_mag: float
    brighter: np.ndarray
    """Stars brighter than first_mag + index * step_mag, for each solar mass formed. From none to all."""


NO_LUMINOSITY = LuminosityFunction(0.0, 1.0, np.ones(2))
"""What kernels are given where there is no photometry."""


def luminosity_function(isochrone: Isochrone) -> LuminosityFunction:
    first = np.flatnonzero(isochrone.number > 0)
    bright, faint = np.sort([isochrone.absolute_mag[first], isochrone.absolute_mag[first + 1]], axis=0)
    mags = bright.min() + STEP_MAG * np.arange(int((faint.max() - bright.min()) / STEP_MAG) + 2)
    # The stars of a segment lie evenly along it.
    share = ((mags[:, None] - bright) / np.maximum(faint - bright, 1e-9)).clip(0, 1)
    return LuminosityFunction(float(mags[0]), STEP_MAG, (share * isochrone.number[first]).sum(axis=1))


def count_brighter(lf: LuminosityFunction, absolute_mag: ArrayLike) -> np.ndarray:
    """Zero above the brightest star, and the whole population below the faintest."""
    mags = lf.first_mag + lf.step_mag * np.arange(len(lf.brighter))
    return np.interp(np.asarray(absolute_mag, float), mags, lf.brighter)


@hot_inline
def brighter_than(lf: LuminosityFunction, absolute_mag: float) -> float:
    """`count_brighter` for kernels."""
    place = min(max((absolute_mag - lf.first_mag) / lf.step_mag, 0), len(lf.brighter) - 1.001)
    below = int(place)
    return lf.brighter[below] + (place - below) * (lf.brighter[below + 1] - lf.brighter[below])


def count_depleted(lf: LuminosityFunction, faintest_mag: np.ndarray, share_per_mag: float) -> np.ndarray:
    """As `count_brighter`, where each magnitude of the last `DEPLETED_MAG` keeps only this share of the one before."""
    mags = lf.first_mag + lf.step_mag * np.arange(len(lf.brighter))
    tilted = np.cumsum(np.diff(lf.brighter, prepend=0) * share_per_mag ** (mags - lf.step_mag / 2))
    start = faintest_mag - DEPLETED_MAG
    thinned = (np.interp(faintest_mag, mags, tilted) - np.interp(start, mags, tilted)) * share_per_mag**-start
    return np.interp(start, mags, lf.brighter) + thinned


def draw_stars(
    isochrone: Isochrone, faintest_absolute_mag: ArrayLike, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The colour and absolute magnitude of one star for each limit, drawn from those brighter than it."""
    limit = np.asarray(faintest_absolute_mag, float)
    pieces = subdivide(isochrone, colour_step=0.0005, mag_step=0.001)
    pieces = select(pieces, np.argsort(pieces.absolute_mag, kind="stable"))
    if not (limit >= pieces.absolute_mag[0]).all():
        raise InputError(
            f"The population has no star brighter than absolute magnitude {limit.min():.2f}. "
            "Bring it nearer, or take a fainter magnitude limit."
        )
    cumulative = np.cumsum(pieces.number)
    visible = cumulative[np.searchsorted(pieces.absolute_mag, limit, side="right") - 1]
    chosen = np.searchsorted(cumulative, visible * rng.random(limit.shape))
    return pieces.colour[chosen], pieces.absolute_mag[chosen]
