"""Typical errors of Gaia's releases, as functions of the observed G. `release` is dr2, dr3 or dr4."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

RADIAL_VELOCITY_ERROR_KMS = 10.0
"""For a catalogue that has velocities without errors: about the worst of Gaia's."""

PAN_STARRS_DEPTHS = {"g": 23.3, "i": 23.1}
"""The magnitudes at which a star is a five-sigma detection."""


@dataclass(frozen=True)
class Release:
    noise: float
    """Errors over those of DR3."""
    proper_motion_over_parallax_error: float
    parallax_zero_point_mas: float


RELEASES = {
    "dr2": Release(1.24, 1.55, -0.029),
    "dr3": Release(1.0, 0.96, -0.017),
    "dr4": Release(0.749, 0.54, 0.0),  # no zero point is published
}


def parallax_zero_point(release: str) -> float:
    """In mas: the catalogue's parallax less the true one."""
    return RELEASES[release].parallax_zero_point_mas


def proper_motion_error_ratio(release: str) -> float:
    """The error of either proper motion (mas/yr) over that of the parallax (mas)."""
    return RELEASES[release].proper_motion_over_parallax_error


def parallax_error(g: ArrayLike, release: str) -> Floats:
    """In mas."""
    z = _faintness(np.maximum(g, 13.0))
    return 1e-3 * RELEASES[release].noise * np.sqrt(40 + 800 * z + 30 * z * z)


def proper_motion_error(g: ArrayLike, release: str) -> Floats:
    """In mas/yr, of either component."""
    return proper_motion_error_ratio(release) * parallax_error(g, release)


def g_error(g: ArrayLike, release: str) -> Floats:
    """In mag."""
    return RELEASES[release].noise * _magnitude_error(g, floor=2e-4, photons=2.5e-4, sky=3e-5)


def bp_error(g: ArrayLike, release: str) -> Floats:
    """In mag, for a star of halo colour."""
    return RELEASES[release].noise * _magnitude_error(g, floor=1e-3, photons=1.5e-3, sky=6e-4)


def rp_error(g: ArrayLike, release: str) -> Floats:
    """In mag, for a star of halo colour."""
    return RELEASES[release].noise * _magnitude_error(g, floor=7e-4, photons=1.2e-3, sky=5e-4)


def pan_starrs_error(magnitude: ArrayLike, band: str) -> Floats:
    """In mag, of g or i from its own observed value: calibration and the background's noise."""
    return np.hypot(0.01, 0.2 * _faintness(magnitude) / _faintness(PAN_STARRS_DEPTHS[band]))


def _faintness(magnitude: ArrayLike) -> Floats:
    """The flux of a star of magnitude 15 over this star's."""
    return 10 ** (0.4 * (np.asarray(magnitude, dtype=np.float64) - 15))


def _magnitude_error(magnitude: ArrayLike, floor: float, photons: float, sky: float) -> Floats:
    """Calibration, the star's own shot noise and the background's, each given at magnitude 15."""
    z = _faintness(magnitude)
    return np.sqrt(floor**2 + photons**2 * z + (sky * z) ** 2)
