"""What the real sky holds besides a smooth Galaxy and thin streams: quasars, a broad band and a galaxy's edge."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import healpy as hp
import numpy as np

from sf_dask.dynamics.frames import K, Observed, pm_icrs_to_galactic, sky_angles, sky_basis, to_observed
from sf_dask.dynamics.sphere import as_vectors, carried, dot, unit
from sf_dask.mocks.milky_way import MODELS, SUN, Component, star_pool
from sf_dask.mocks.observe import distance_modulus

Drawn = tuple[Observed, np.ndarray, np.ndarray]
"""Places and motions, and the unreddened G and BP - RP."""
Scatter = Callable[[float], np.ndarray]
"""Gives random directions within a cell, for a number of them a square degree."""

_QUASARS_TO_20, _QUASAR_SLOPE = 19.0, 0.65  # a square degree, and dex for each magnitude
_QUASAR_COLOUR = 0.62, 0.2
_QUASAR_KPC = 1e6

# Like the Sagittarius stream: its pole, width, depth and dispersion, with a distance and a speed of the right order.
BAND_POLE = 273.8, -13.5
_BAND_WIDTH_DEG, _BAND_KPC, _BAND_DEPTH_MAG = 3.5, (24.0, 5.0), 0.15
_BAND_KMS, _BAND_RADIAL_KMS, _BAND_DISPERSION_KMS = 270.0, 110.0, 14.0
_BAND_STARS_TO_20 = 14.0  # a square degree, along its middle and at its mean distance

_DISC_DEPTH_MAG = 0.08

_HALO = MODELS["calibrated"]["halo"]
_BAND_STARS, _CLOUD_STARS = replace(_HALO, mh=(-1.2, 0.4), age=(8, 12)), replace(_HALO, mh=(-0.9, 0.35), age=(4, 12))


def quasars(_: np.ndarray, scatter: Scatter, mag_limit: float, rng: np.random.Generator) -> Drawn:
    """Blue sources with no parallax and no motion."""
    towards = scatter(_QUASARS_TO_20 * 10 ** (_QUASAR_SLOPE * (mag_limit - 20)))
    still = np.zeros(len(towards))
    truth = Observed(*sky_angles(towards), still + _QUASAR_KPC, still, still, still + np.nan)
    return (
        truth,
        mag_limit + np.log10(1 - rng.random(len(still))) / _QUASAR_SLOPE,
        rng.normal(*_QUASAR_COLOUR, len(still)),
    )


def _brighter(stars: Component, absolute_mag: float) -> float:
    pool = star_pool(stars)
    return float(np.interp(absolute_mag, pool.absolute_mag, pool.cumulative, left=0))


def _lit(stars: Component, states: np.ndarray, deepest: float, mag_limit: float, rng: np.random.Generator) -> Drawn:
    """Each state as a star drawn from those brighter than the absolute magnitude `deepest`, if it is then in view."""
    pool, truth = star_pool(stars), to_observed(SUN, states)
    piece = np.searchsorted(pool.cumulative, _brighter(stars, deepest) * rng.random(len(states)))
    g, colour = pool.absolute_mag[piece] + distance_modulus(truth.distance), rng.normal(pool.colour[piece], 0.02)
    in_view = g < mag_limit
    return Observed(*(column[in_view] for column in truth)), g[in_view], colour[in_view]


def _deepest(stars: Component, kpc: float, margin_mag: float, mag_limit: float) -> tuple[float, float]:
    """The faintest absolute magnitude that may be in view, and the stars to it for each one to G = 20 at `kpc`."""
    modulus = float(distance_modulus(np.array(kpc)))
    return mag_limit - modulus + margin_mag, _brighter(stars, mag_limit - modulus + margin_mag) / _brighter(
        stars, 20 - modulus
    )


def band(centre: np.ndarray, scatter: Scatter, mag_limit: float, rng: np.random.Generator) -> Drawn:
    """A wide, warm stream of mixed metallicity, all round a great circle."""
    pole, start, _ = sky_basis(*BAND_POLE)
    deepest, factor = _deepest(_BAND_STARS, _BAND_KPC[0], 1.0, mag_limit)
    is_near = abs(np.degrees(np.arcsin(dot(centre, pole)))) < 5 * _BAND_WIDTH_DEG
    towards = scatter(_BAND_STARS_TO_20 * factor * is_near)
    offset = np.degrees(np.arcsin(dot(towards, pole))) / _BAND_WIDTH_DEG
    towards = towards[rng.random(len(towards)) < np.exp(-0.5 * offset**2)]
    phase = np.arctan2(dot(towards, np.cross(pole, start)), dot(towards, start))[:, None]
    distance = (_BAND_KPC[0] + _BAND_KPC[1] * np.sin(phase)) * 10 ** rng.normal(0, _BAND_DEPTH_MAG / 5, phase.shape)
    velocity = _BAND_KMS * unit(np.cross(pole, towards)) + _BAND_RADIAL_KMS * np.cos(phase) * towards
    states = np.hstack([SUN.sun_position + distance * towards, rng.normal(velocity, _BAND_DISPERSION_KMS)])
    return _lit(_BAND_STARS, states, deepest, mag_limit, rng)


@dataclass(frozen=True)
class Disc:
    """A galaxy: an exponential disc that moves as one, and ends at a sharp edge."""

    centre: tuple[float, float]  # Galactic, like the motion
    motion: tuple[float | np.ndarray, float | np.ndarray]
    kpc: float
    radial_kms: float
    dispersion_kms: float
    scale_deg: float  # in which the density falls by e
    edge_deg: float
    stars_at_edge: float  # a square degree, to G = 20

    def __call__(self, centre: np.ndarray, scatter: Scatter, mag_limit: float, rng: np.random.Generator) -> Drawn:
        middle, motion = as_vectors(*self.centre, *self.motion)
        deepest, factor = _deepest(_CLOUD_STARS, self.kpc, 0.4, mag_limit)

        def from_middle(towards: np.ndarray) -> np.ndarray:
            return np.degrees(np.arccos(np.clip(dot(towards, middle), -1, 1)))

        nearest = max(float(from_middle(centre)) - hp.max_pixrad(32, degrees=True), 0)
        ceiling = self.stars_at_edge * np.exp((self.edge_deg - nearest) / self.scale_deg) * (nearest < self.edge_deg)
        towards = scatter(ceiling * factor)
        radius = from_middle(towards)
        is_kept = rng.random(len(radius)) < np.exp((nearest - radius) / self.scale_deg)
        towards = towards[is_kept & (radius < self.edge_deg)]
        distance = self.kpc * 10 ** rng.normal(0, _DISC_DEPTH_MAG / 5, (len(towards), 1))
        velocity = SUN.sun_velocity + K * self.kpc * carried(motion, middle, towards) + self.radial_kms * towards
        states = np.hstack([SUN.sun_position + distance * towards, rng.normal(velocity, self.dispersion_kms)])
        return _lit(_CLOUD_STARS, states, deepest, mag_limit, rng)


Body = Callable[[np.ndarray, Scatter, float, np.random.Generator], Drawn]
"""Draws the stars of the cell with some centre, to a limiting magnitude."""

# Like the Large Magellanic Cloud, whose disc ends abruptly.
CLOUD_CENTRE, CLOUD_EDGE_DEG = (280.47, -32.89), 12.0
cloud = Disc(CLOUD_CENTRE, pm_icrs_to_galactic(80.89, -69.76, 1.85, 0.23), 49.6, 262, 22, 1.8, CLOUD_EDGE_DEG, 150)

BODIES: dict[str, Body] = {"quasars": quasars, "band": band, "cloud": cloud}
