"""Orbits in fixed steps of time."""

import math

import numpy as np
from numpy.typing import ArrayLike

from sf_dask.dynamics.frames import MYR, Array
from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.lmc import PAST_MYR, position_at, pull
from sf_dask.dynamics.table import N_R, N_Z, Forces, acceleration
from sf_dask.errors import InputError
from sf_dask.jit import kernel


def integrate(
    galaxy: Galaxy,
    states: ArrayLike,
    dt_myr: float,
    n_steps: int,
    every: int = 1,
    start_myr: float = 0.0,
    softening_kpc: float = 0.0,
) -> Array:
    """The start and every `every`-th step: (n, n_steps // every + 1, 6). `dt_myr` may be negative.

    The states are those at `start_myr` from now, in the frame of the Milky Way's centre, which recoils from any LMC.
    A softening takes the potential at sqrt(z^2 + softening^2) in place of z, so that long steps can cross the disc.
    """
    if n_steps < 0 or every < 1 or not np.isfinite(dt_myr):
        raise InputError(
            f"Cannot integrate with dt_myr={dt_myr}, n_steps={n_steps}, every={every}. Give a finite step, "
            "n_steps of 0 or more and every of 1 or more."
        )
    times = start_myr, start_myr + dt_myr * n_steps
    if galaxy.lmc_mass and not -PAST_MYR - 1e-6 < min(times) <= max(times) < 1e-6:
        raise InputError(f"The LMC's path is known for the last {PAST_MYR:g} Myr. Integrate within that time.")
    starts = as_states(states)
    orbits = np.empty((len(starts), n_steps // every + 1, 6))
    steps = float(start_myr), float(dt_myr), int(every)
    _kick_drift_kick(force_table(galaxy), tuple(galaxy.lmc), float(softening_kpc), starts, steps, orbits)
    return orbits


def as_states(states: ArrayLike) -> Array:
    """Kernels check no bounds, and refuse the big-endian arrays of FITS files."""
    array = np.ascontiguousarray(states, dtype=np.float64)
    if array.ndim != 2 or array.shape[1] != 6:
        raise InputError(f"The states have shape {array.shape}. Give (n, 6): x, y, z, vx, vy, vz.")
    return array


def force_table(galaxy: Galaxy) -> Forces:
    """The Galaxy's forces, once its tables are known to be safe to index."""
    if galaxy.forces.shape != (N_R, N_Z, 2) or galaxy.potential.shape != (N_R, N_Z):
        raise InputError(f"The tables of {galaxy.name} have the wrong shape. Make them with load_galaxy.")
    return galaxy.forces


@kernel
def _kick_drift_kick(forces: Forces, lmc: tuple, softening: float, starts: Array, steps: tuple, orbits: Array) -> None:
    """All orbits take each step together, so that the processor can overlap their arithmetic."""
    (gm, scale_kpc, path), (start_myr, dt_myr, every) = lmc, steps
    dt = dt_myr * MYR
    states, kicks = starts.copy(), np.zeros((len(starts), 3))
    for step in range((orbits.shape[1] - 1) * every + 1):
        centre = recoil = 0.0, 0.0, 0.0
        if len(path):
            centre = position_at(path, start_myr + step * dt_myr)
            recoil = pull(gm, scale_kpc, -centre[0], -centre[1], -centre[2])
        drift, half = (dt, dt / 2) if step else (0.0, 0.0)
        for row in range(len(states)):
            vx, vy, vz = states[row, 3] + kicks[row, 0], states[row, 4] + kicks[row, 1], states[row, 5] + kicks[row, 2]
            x, y, z = states[row, 0] + drift * vx, states[row, 1] + drift * vy, states[row, 2] + drift * vz
            height = math.copysign(math.sqrt(z * z + softening * softening), z) if softening else z
            ax, ay, az = acceleration(forces, x, y, height)
            az *= z / height if softening else 1.0
            if len(path):
                tug = pull(gm, scale_kpc, x - centre[0], y - centre[1], z - centre[2])
                ax, ay, az = ax + tug[0] - recoil[0], ay + tug[1] - recoil[1], az + tug[2] - recoil[2]
            states[row, 0], states[row, 1], states[row, 2] = x, y, z
            states[row, 3], states[row, 4], states[row, 5] = vx + half * ax, vy + half * ay, vz + half * az
            kicks[row, 0], kicks[row, 1], kicks[row, 2] = dt / 2 * ax, dt / 2 * ay, dt / 2 * az
        if step % every == 0:
            for row in range(len(states)):
                for axis in range(6):
                    orbits[row, step // every, axis] = states[row, axis]
