"""Extinction laws: between intrinsic and observed photometry, given E(B-V) on SFD's scale."""

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from sf_dask.catalogue.columns import band_pair
from sf_dask.settings import Config

A0_OVER_EBV = 3.1 * 0.86
# ESA's EDR3 law for the main sequence, at small A_0: A / A_0 as a cubic in the intrinsic BP - RP.
G_LAW = np.array([0.995970, -0.159726, 0.0122381, 0.000907266])
BP_LAW = np.array([1.153632, -0.0814013, -0.0360130, 0.0192144])
RP_LAW = np.array([0.663208, -0.0179847, 0.000493769, -0.00267994])
LAW_COLOURS = (-0.06, 2.5)  # beyond these the cubics run away
TYPICAL_COLOUR = 0.8
ITERATIONS = 16  # fixed, so that a star's result does not depend on the others in its chunk

Pair = tuple[np.ndarray, np.ndarray]


def redden(magnitude: ArrayLike, colour: ArrayLike, ebv: ArrayLike, config: Config | None = None) -> Pair:
    """Observed magnitude and colour from intrinsic ones, in the bands of `config` (Gaia's by default)."""
    dimming, excess = _extinction(np.asarray(colour, float), np.asarray(ebv, float), config)
    return np.add(magnitude, dimming), np.add(colour, excess)


def deredden(magnitude: ArrayLike, colour: ArrayLike, ebv: ArrayLike, config: Config | None = None) -> Pair:
    """The inverse of `redden`."""
    observed, ebv = np.asarray(colour, float), np.asarray(ebv, float)
    intrinsic = observed
    for _ in range(ITERATIONS):
        dimming, excess = _extinction(intrinsic, ebv, config)
        intrinsic = observed - excess
    return np.subtract(magnitude, dimming), intrinsic


def _extinction(colour: np.ndarray, ebv: np.ndarray, config: Config | None) -> Pair:
    """Extinction in the magnitude's band, and the colour excess, at an intrinsic colour."""
    if bands := config and band_pair(config):
        excess = bands.blue.extinction - bands.red.extinction
        return getattr(bands, bands.magnitude).extinction * ebv, excess * ebv
    x = np.where(np.isnan(colour), TYPICAL_COLOUR, np.clip(colour, *LAW_COLOURS))
    return A0_OVER_EBV * ebv * polyval(x, G_LAW), A0_OVER_EBV * ebv * polyval(x, BP_LAW - RP_LAW)
