"""Patterns that the survey and the dust print on the sky: scanning stripes, and filaments that no map has."""

import numpy as np

from sf_dask.dynamics.frames import Observed, sky_basis
from sf_dask.dynamics.sphere import dot
from sf_dask.mocks.observe import Errors, ErrorSource, release_errors

_ECLIPTIC_POLE = 96.38, 29.81
_N_STRIPES, _STRIPE_WIDTH_DEG = 60, (0.35, 1.2)
_STRIPE_SCANS = 0.45, 2.2  # over the usual number
_USUAL_DEPTH, _DEPTH_PER_E_FOLD, _DEPTH_EDGE_MAG = 20.3, 1.1, 0.12

_N_WAVES, _WAVELENGTH_DEG = 24, (4.0, 14.0)
_FILAMENT_WIDTH, _FILAMENT_EBV = 0.12, 0.08

_STRIPES, _FILAMENTS = 2**32 + 1, 2**32 + 2  # which set their random numbers apart from those of any cell


def scans(l: np.ndarray, b: np.ndarray, seed: int) -> np.ndarray:
    """How often each place was scanned, over the usual. Stripes are great circles far from the ecliptic."""
    rng, (pole, east, north) = np.random.default_rng([seed, _STRIPES]), sky_basis(*_ECLIPTIC_POLE)
    turn, lean = rng.uniform(0, np.pi, (_N_STRIPES, 1)), rng.uniform(-0.7, 0.7, (_N_STRIPES, 1))
    normals = np.cos(lean) * (np.cos(turn) * east + np.sin(turn) * north) + np.sin(lean) * pole
    half_widths = np.sin(np.radians(rng.uniform(*_STRIPE_WIDTH_DEG, _N_STRIPES) / 2))
    towards, log_scans = sky_basis(l, b)[0], np.zeros(np.shape(l))
    for normal, half_width, value in zip(
        normals, half_widths, rng.choice(np.log(_STRIPE_SCANS), _N_STRIPES), strict=True
    ):
        log_scans += value * (abs(dot(towards, normal)) < half_width)
    return np.clip(np.exp(log_scans), *_STRIPE_SCANS)


def completeness(l: np.ndarray, b: np.ndarray, g: np.ndarray, seed: int) -> np.ndarray:
    """The chance that a star of observed magnitude `g` is in the catalogue."""
    depth = _USUAL_DEPTH + _DEPTH_PER_E_FOLD * np.log(scans(l, b, seed))
    return 1 / (1 + np.exp((g - depth) / _DEPTH_EDGE_MAG))


def striped_errors(release: str, seed: int) -> ErrorSource:
    """The release's errors, falling as the square root of the scans."""

    def errors(truth: Observed, g: np.ndarray, _: np.ndarray, rng: np.random.Generator) -> Errors:
        usual, scale = release_errors(g, release, rng), scans(truth.l, truth.b, seed) ** -0.5
        return Errors(*(scale * error for error in usual))._replace(correlation=usual.correlation)

    return errors


def unmapped_ebv(l: np.ndarray, b: np.ndarray, seed: int) -> np.ndarray:
    """E(B-V) of winding filaments, a few tenths of a degree wide: the zeros of a random field."""
    rng = np.random.default_rng([seed, _FILAMENTS])
    directions = rng.normal(size=(_N_WAVES, 3))
    waves = (
        directions / np.linalg.norm(directions, axis=1)[:, None] * 360 / rng.uniform(*_WAVELENGTH_DEG, (_N_WAVES, 1))
    )
    towards, phases = sky_basis(l, b)[0], rng.uniform(0, 2 * np.pi, _N_WAVES)
    field = sum(np.cos(dot(towards, wave) + phase) for wave, phase in zip(waves, phases, strict=True))
    return _FILAMENT_EBV * np.exp(-0.5 * (field / np.sqrt(_N_WAVES / 2) / _FILAMENT_WIDTH) ** 2)
