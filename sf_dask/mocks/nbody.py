"""The tidal disruption of a self-gravitating King cluster (paper, sections 4 and 5)."""

from collections.abc import Callable
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from sf_dask.dynamics.frames import MYR, to_galactocentric
from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.leapfrog import integrate
from sf_dask.errors import InputError
from sf_dask.mocks.gravity import self_gravity
from sf_dask.mocks.king import G, King
from sf_dask.mocks.observe import check_point

PAL5 = King()
PARTICLES = 2000
PARTICLE_LIMITS = (100, 100_000)
SOFTENING = 0.2
"""Over the half-mass radius."""
STEP = 0.2
"""Over the dynamical time at the half-mass radius, sqrt(r^3 / G M)."""
MAX_STEP_MYR = 1.0
GALAXY_SUBSTEPS = 4
"""Crossing the disc takes less time than anything inside the cluster."""
MAX_STEPS = 200_000
MAX_GYR = 13.0
REMNANT_KPC = 0.05
CORE_PARTICLES = 24


class Cluster(NamedTuple):
    states: np.ndarray
    """(n, 6), in kpc and km/s."""
    gm: float
    """Of one particle."""
    softening: float
    step_myr: float


class Debris(NamedTuple):
    states: np.ndarray
    """Galactocentric (n, 6), without the particles within 50 pc of the remnant."""
    remnant: np.ndarray
    """Its state, or the progenitor's given one if nothing is still bound."""


def disrupt(
    galaxy: Galaxy,
    l: float,
    b: float,
    distance: float,
    pm_l_cosb: float,
    pm_b: float,
    radial_velocity: float,
    *,
    king: King = PAL5,
    time_gyr: float = 3.0,
    particles: int = PARTICLES,
    seed: int = 0,
) -> Debris:
    """Follow the progenitor back from where it is seen today, put the cluster there, and run it forward."""
    check_point(l, b, distance, pm_l_cosb, pm_b, radial_velocity)
    if not 0 < time_gyr <= MAX_GYR:
        raise InputError(f"An N-body stream's time_gyr cannot be {time_gyr}. Give more than 0, up to {MAX_GYR:g}.")
    cluster = make_cluster(king, particles, np.random.default_rng(seed))
    n_steps = int(np.ceil(1000 * time_gyr / cluster.step_myr))
    if n_steps > MAX_STEPS:
        raise InputError(
            f"The cluster is so dense that it needs {n_steps:,} steps. "
            "Lower its mass or time_gyr, or raise tidal_radius_pc."
        )
    step = 1000 * time_gyr / n_steps

    def follow(states: ArrayLike, substep_myr: float, count: int) -> np.ndarray:
        return integrate(galaxy, states, substep_myr, count, count)[:, -1]

    # The same steps both ways: leapfrog is reversible, so the centre comes back to the given point.
    today = to_galactocentric(galaxy, l, b, distance, pm_l_cosb, pm_b, radial_velocity)
    birth = follow(today[None], -step / GALAXY_SUBSTEPS, n_steps * GALAXY_SUBSTEPS)
    cluster = cluster._replace(states=cluster.states + birth, step_myr=step)
    states = evolve(cluster, n_steps, lambda states: follow(states, step / GALAXY_SUBSTEPS, GALAXY_SUBSTEPS))
    remnant = _remnant(cluster._replace(states=states), otherwise=today)
    return Debris(states[np.linalg.norm(states[:, :3] - remnant[:3], axis=1) > REMNANT_KPC], remnant)


def make_cluster(king: King, particles: int, rng: np.random.Generator) -> Cluster:
    """At rest at the origin, and in virial equilibrium under its softened forces."""
    least, most = PARTICLE_LIMITS
    if not (isinstance(particles, Integral) and least <= particles <= most):
        raise InputError(f"An N-body stream cannot have {particles!r} particles. Give {least} to {most}.")
    states = king.draw(particles, rng)
    states -= states.mean(axis=0)
    half_mass_radius = float(np.median(np.linalg.norm(states[:, :3], axis=1)))
    gm, softening = G * king.mass / particles, SOFTENING * half_mass_radius
    virial = -np.sum(states[:, :3] * self_gravity(states[:, :3], gm, softening))
    states[:, 3:] *= np.sqrt(virial / np.sum(states[:, 3:] ** 2))
    step_myr = STEP * np.sqrt(half_mass_radius**3 / (G * king.mass)) / MYR
    return Cluster(states, gm, softening, min(step_myr, MAX_STEP_MYR))


def evolve(cluster: Cluster, n_steps: int, drift: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Leapfrog with kicks of self-gravity. Between them, `drift` moves the states for a step in the outer field."""
    states = cluster.states.copy()
    for step in range(n_steps + 1):
        if step:
            states = drift(states)
        share = 1.0 if 0 < step < n_steps else 0.5
        states[:, 3:] += share * cluster.step_myr * MYR * self_gravity(states[:, :3], cluster.gm, cluster.softening)
    return states


def _remnant(cluster: Cluster, otherwise: np.ndarray) -> np.ndarray:
    """The mean state of the densest clump, if most of it is bound. Lost mass makes it stray from the orbit."""
    position = cluster.states[:, :3]
    reach, neighbours = KDTree(position).query(position, CORE_PARTICLES)
    core = cluster.states[neighbours[reach[:, -1].argmin()]]
    centre = core.mean(axis=0)
    apart = np.linalg.norm(position - centre[:3], axis=1)
    depth = np.sum(cluster.gm / np.hypot(apart[apart < REMNANT_KPC], cluster.softening))
    return centre if np.median(np.sum((core - centre)[:, 3:] ** 2, axis=1)) / 2 < depth else otherwise
