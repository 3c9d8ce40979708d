"""Orbits in fixed steps of time."""

import numpy as np
from numpy.typing import ArrayLike

from sf_dask.dynamics.frames import MYR, Array
from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.table import N_R, N_Z, Forces, acceleration
from sf_dask.errors import InputError
from sf_dask.jit import kernel


def integrate(galaxy: Galaxy, states: ArrayLike, dt_myr: float, n_steps: int, every: int = 1) -> Array:
    """The start and every `every`-th step: (n, n_steps // every + 1, 6). `dt_myr` may be negative."""
    if n_steps < 0 or every < 1 or not np.isfinite(dt_myr):
        raise InputError(
            f"Cannot integrate with dt_myr={dt_myr}, n_steps={n_steps}, every={every}. Give a finite step, "
            "n_steps of 0 or more and every of 1 or more."
        )
    starts = as_states(states)
    orbits = np.empty((len(starts), n_steps // every + 1, 6))
    _kick_drift_kick(force_table(galaxy), starts, float(dt_myr) * MYR, int(every), orbits)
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
def _kick_drift_kick(forces: Forces, starts: Array, dt: float, every: int, orbits: Array) -> None:
    half = dt / 2
    for row in range(len(starts)):
        x, y, z, vx, vy, vz = starts[row]
        ax, ay, az = acceleration(forces, x, y, z)
        for sample in range(orbits.shape[1]):
            for _ in range(every if sample else 0):
                vx, vy, vz = vx + half * ax, vy + half * ay, vz + half * az
                x, y, z = x + dt * vx, y + dt * vy, z + dt * vz
                ax, ay, az = acceleration(forces, x, y, z)
                vx, vy, vz = vx + half * ax, vy + half * ay, vz + half * az
            for index, value in enumerate((x, y, z, vx, vy, vz)):
                orbits[row, sample, index] = value
