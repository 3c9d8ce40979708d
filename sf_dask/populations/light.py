"""The mass and light of a whole population, from a count of its brighter stars."""

from typing import NamedTuple

import numpy as np

from sf_dask.populations.isochrone import Isochrone
from sf_dask.populations.readers import kroupa_count

SUN_ABSOLUTE_MAG = {"gaia": 4.67, "ps1": 4.52}
"""In G, and in Pan-STARRS i (Casagrande & VandenBerg 2018; Willmer 2018)."""
_WITHIN_TWO_WIDTHS = 0.954


class Light(NamedTuple):
    stellar_mass: float  # in solar masses, of the stars that still shine
    absolute_magnitude: float
    surface_brightness: float  # in mag/arcsec^2, the mean within two Gaussian widths of the ridge


def living_share(age_gyr: float) -> float:
    """The share of the mass formed that is in stars below the turn-off, for Kroupa's mass function."""
    masses = np.geomspace(0.08, 0.82 * (12 / age_gyr) ** 0.29, 200)
    return float(np.diff(kroupa_count(masses)) @ np.sqrt(masses[1:] * masses[:-1]))


def light_of(
    pieces: Isochrone, age_gyr: float, moduli: np.ndarray, n_stars: float, mag_limit: float, area_deg2: float
) -> Light:
    """Of an SSP with `n_stars` brighter than the limit, at distance moduli like these, in 4 widths times its length."""
    order = np.argsort(pieces.absolute_mag)
    visible = np.interp(mag_limit - moduli, pieces.absolute_mag[order], np.cumsum(pieces.number[order]))
    formed = n_stars / np.maximum(visible, 1e-9) / len(moduli)
    flux = pieces.number @ 10 ** (-0.4 * pieces.absolute_mag)
    per_arcsec2 = _WITHIN_TWO_WIDTHS * flux * (formed @ 10 ** (-0.4 * moduli)) / (area_deg2 * 3600**2)
    return Light(formed.sum() * living_share(age_gyr), *(-2.5 * np.log10([flux * formed.sum(), per_arcsec2])))
