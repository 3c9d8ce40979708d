"""Mock streams whose truth is known: smeared orbits or sprayed debris, in model or real clusters' photometry."""

from functools import cache

import numpy as np
import pandas as pd
from clusters import members as cluster_members

from sf_dask.dynamics.frames import sky_basis, to_galactocentric, to_observed
from sf_dask.dynamics.galaxy import Galaxy, load_galaxy
from sf_dask.dynamics.leapfrog import integrate
from sf_dask.dynamics.properties import orbit_properties
from sf_dask.dynamics.sphere import unit
from sf_dask.dynamics.variations import circular_speed
from sf_dask.mocks.areas import Cone
from sf_dask.mocks.king import G
from sf_dask.mocks.observe import FIRST_STREAM_ID, distance_modulus, observe
from sf_dask.mocks.orbit_stream import smeared_states
from sf_dask.mocks.streams import complete_point
from sf_dask.populations.grid import builtin_isochrone
from sf_dask.populations.luminosity import draw_stars
from sf_dask.streams.frame import Frame

MAG_LIMIT = 19
OTHER_POTENTIALS = "mcmillan17", "db98-2", "db98-3", "db98-4"


def sprayed(galaxy: Galaxy, point: list[float], rng: np.random.Generator) -> np.ndarray:
    """Stars that left a cluster near its Lagrange points over 3 Gyr, with the offsets of Fardal et al. (2015)."""
    mass, states = 10 ** rng.uniform(4, 4.8), []
    past = integrate(galaxy, to_galactocentric(galaxy, *point)[None], -0.5, 6000, 20)[0]
    for age, (position, velocity) in enumerate(past.reshape(-1, 2, 3)[10:], start=10):
        radius, spin = np.linalg.norm(position), np.cross(position, velocity)
        tidal = np.cbrt(G * mass * radius**2 / (2 * circular_speed(galaxy, radius) ** 2))
        axes = np.array([unit(position), unit(np.cross(spin, position)), unit(spin)])
        k_r, k_z, k_phi, k_vz = rng.normal([2, 0, 0.3, 0], [0.4, 0.5, 0.4, 0.5], (12, 4)).T
        k_r, speed = k_r * rng.choice([-1, 1], 12), tidal * np.linalg.norm(spin) / radius**2
        offsets = tidal * np.column_stack([k_r, 0 * k_r, k_z]), speed * np.column_stack([0 * k_r, k_phi * k_r, k_vz])
        released = np.hstack([position + offsets[0] @ axes, velocity + offsets[1] @ axes])
        states.append(integrate(galaxy, released, 0.5, 20 * age, 20 * age)[:, -1])
    return np.concatenate(states)


@cache
def _clusters() -> list[pd.DataFrame]:
    return [stars for _, stars in cluster_members(faintest_mag=6).groupby("cluster") if len(stars) > 200]


def _photometry(moduli: np.ndarray, is_real: bool, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Colours and absolute magnitudes. A cluster must be seen a little deeper than the stream is."""
    if not is_real:
        return draw_stars(builtin_isochrone(rng.uniform(-2.15, -0.9), rng.uniform(9, 13)), MAG_LIMIT - moduli, rng)
    deep = [each for each in _clusters() if distance_modulus(each.distance_kpc.iloc[0]) < np.median(moduli) + 0.8]
    stars = deep[rng.integers(len(deep))].sort_values("absolute_mag")
    rows = (np.searchsorted(stars.absolute_mag, MAG_LIMIT - moduli) * rng.random(len(moduli))).astype(int)
    return stars.colour.to_numpy()[rows], stars.absolute_mag.to_numpy()[rows]


def _width_pc(galaxy: Galaxy, states: np.ndarray) -> float:
    """The scatter across the sky about a cubic, from the central 68%; NaN unless they form one long, thin line."""
    seen = to_observed(galaxy, states)
    towards = sky_basis(seen.l, seen.b)[0]
    middle, _, pole = np.linalg.svd(towards, full_matrices=False)[2]
    phi1, phi2 = Frame(middle * np.sign(middle @ towards[0]), pole).angles(towards)
    offsets = np.radians(phi2 - np.polyval(np.polyfit(phi1, phi2, 3), phi1)) * seen.distance * 1000
    depths = seen.distance / np.polyval(np.polyfit(phi1, seen.distance, 3), phi1) - 1
    is_line = phi1.std() > 2.2 and abs(depths).max() < 0.15 and np.ptp(seen.distance) < 0.6 * seen.distance.mean()
    return float(np.ptp(np.quantile(offsets, [0.16, 0.84])) / 2) if is_line else np.nan


def known_stream(number: int, cone: Cone, potential: str | None = None) -> pd.DataFrame:
    """Catalogue rows, with true values. Odd ones are sprayed in another potential; two in four wear a cluster."""
    rng, is_sprayed, is_real = np.random.default_rng([13, number]), number % 2 == 1, number % 4 >= 2
    galaxy = load_galaxy(potential or (OTHER_POTENTIALS[rng.integers(4)] if is_sprayed else "db98-1"))
    while True:
        place = Cone(cone.l, cone.b, cone.radius / 2).random_place(rng)
        point = complete_point(galaxy, [*place, rng.uniform(7, 22), None, None, None], (4, np.inf), rng)
        size = rng.uniform(20, 100), rng.uniform(1, 3)
        states = sprayed(galaxy, point, rng) if is_sprayed else smeared_states(galaxy, point, 2000, 20, *size, number)
        states = states[cone.contains(*to_observed(galaxy, states)[:2])]
        if len(states) > 300 and (width_pc := _width_pc(galaxy, states)) < 200:
            break
    states = rng.permutation(states)[: rng.integers(50, 150)]
    truth, orbits = to_observed(galaxy, states), orbit_properties(galaxy, states)
    colour, absolute_mag = _photometry(distance_modulus(truth.distance), is_real, rng)
    rows = pd.DataFrame(observe(truth, absolute_mag + distance_modulus(truth.distance), colour, "dr3", "none", rng))
    return rows.assign(
        source_id=FIRST_STREAM_ID + 1000 * number + np.arange(len(rows)),
        radial_velocity=np.nan,
        radial_velocity_error=np.nan,
        true_distance=truth.distance,
        true_radial_velocity=truth.radial_velocity,
        true_width_pc=width_pc,
        true_pericentre=orbits.pericentre,
        true_apocentre=orbits.apocentre,
        kind=f"{galaxy.name if is_sprayed else 'smeared'}, {'cluster' if is_real else 'model'}",
    )
