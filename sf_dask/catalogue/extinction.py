"""Extinction laws: between intrinsic and observed photometry, given E(B-V) on SFD's scale."""

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from sf_dask.catalogue.columns import band_pair
from sf_dask.settings import Bands, Config

A0_OVER_EBV = 3.1 * 0.86
# ESA's EDR3 law for the main sequence, at small A_0: A / A_0 as a cubic in the intrinsic BP - RP.
G_LAW = np.array([0.995970, -0.159726, 0.0122381, 0.000907266])
BP_LAW = np.array([1.153632, -0.0814013, -0.0360130, 0.0192144])
RP_LAW = np.array([0.663208, -0.0179847, 0.000493769, -0.00267994])
LAW_COLOURS = (-0.06, 2.5)  # beyond these the cubics run away
TYPICAL_COLOUR = 0.8
EXCESS_LIMITS = (0.38, 0.51)  # of E(BP - RP) / A_0 over those colours
HALVINGS = 24  # fixed, so that a star's result does not depend on the others in its chunk

Pair = tuple[np.ndarray, np.ndarray]


def redden(magnitude: ArrayLike, colour: ArrayLike, ebv: ArrayLike, config: Config | None = None) -> Pair:
    """Observed magnitude and colour from intrinsic ones, in the bands of `config` (Gaia's by default)."""
    if bands := config and band_pair(config):
        return _shift(magnitude, colour, np.asarray(ebv, float), bands)
    a0 = A0_OVER_EBV * np.asarray(ebv, float)
    dimming, excess = a0 * _law(G_LAW, colour), a0 * _law(BP_LAW - RP_LAW, colour)
    return np.add(magnitude, dimming), np.add(colour, excess)


def deredden(magnitude: ArrayLike, colour: ArrayLike, ebv: ArrayLike, config: Config | None = None) -> Pair:
    """The inverse of `redden`."""
    if bands := config and band_pair(config):
        return _shift(magnitude, colour, -np.asarray(ebv, float), bands)
    a0 = A0_OVER_EBV * np.asarray(ebv, float)
    intrinsic = _intrinsic_colour(np.asarray(colour, float), a0)
    return np.subtract(magnitude, a0 * _law(G_LAW, intrinsic)), intrinsic


def _shift(magnitude: ArrayLike, colour: ArrayLike, ebv: np.ndarray, bands: Bands) -> Pair:
    dimming = getattr(bands, bands.magnitude).extinction * ebv
    return np.add(magnitude, dimming), np.add(colour, (bands.blue.extinction - bands.red.extinction) * ebv)


def _law(coefficients: np.ndarray, colour: ArrayLike) -> np.ndarray:
    return polyval(np.where(np.isnan(colour), TYPICAL_COLOUR, np.clip(colour, *LAW_COLOURS)), coefficients)


def _intrinsic_colour(observed: np.ndarray, a0: np.ndarray) -> np.ndarray:
    """By bisection: simply repeating the correction stops converging near E(B-V) = 2."""
    low, high = EXCESS_LIMITS
    colour, step = observed - a0 * (low + high) / 2, a0 * (high - low) / 4
    for _ in range(HALVINGS):
        colour = colour + np.copysign(step, observed - colour - a0 * _law(BP_LAW - RP_LAW, colour))
        step = step / 2
    return colour
