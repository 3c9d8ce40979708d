"""Energy, angular momentum and radial extent of orbits."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sf_dask.dynamics.frames import Array
from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.leapfrog import as_states, force_table
from sf_dask.dynamics.table import Forces, acceleration, potential_at
from sf_dask.jit import inline, kernel

ESCAPE_KPC = 1000.0
"""An orbit that passes this radius counts as unbound."""

TURNS = 4
"""Turning points followed in each direction of time. Two make a radial period."""

MAX_STEPS = 2000
STEP_FRACTION = 0.2
CORE_KPC = 0.02
CUSP_KPC = 1.0
LEAST_SPEED_KMS = 1.0
DISC_KPC = 0.4
DISC_WEIGHT = 0.1


class OrbitProperties(NamedTuple):
    """An unbound orbit has an infinite apocentre and eccentricity 1. A state that is not finite gives NaN."""

    energy: Array
    """(km/s)^2."""
    l_z: Array
    """x vy - y vx in kpc km/s: negative for the Sun and the disc."""
    eccentricity: Array
    """(apocentre - pericentre) / (apocentre + pericentre)."""
    pericentre: Array
    """The least spherical radius, in kpc."""
    apocentre: Array
    """The greatest."""


def orbit_properties(galaxy: Galaxy, states: ArrayLike) -> OrbitProperties:
    """Of states (n, 6), each followed for two radial periods into the past and two into the future."""
    starts = as_states(states)
    columns = np.full((len(OrbitProperties._fields), len(starts)), np.nan)
    _fill(force_table(galaxy), galaxy.potential, starts, columns)
    return OrbitProperties(*columns)


@kernel
def _fill(forces: Forces, potential: Array, starts: Array, columns: Array) -> None:
    for row in range(len(starts)):
        x, y, z, vx, vy, vz = starts[row]
        speed_squared = vx * vx + vy * vy + vz * vz
        if not math.isfinite(x * x + y * y + z * z + speed_squared):
            continue
        future = _radial_range(forces, potential, x, y, z, vx, vy, vz)
        past = _radial_range(forces, potential, x, y, z, -vx, -vy, -vz)
        least, most = min(future[0], past[0]), max(future[1], past[1])
        columns[0, row] = potential_at(potential, x, y, z) + speed_squared / 2
        columns[1, row] = x * vy - y * vx
        columns[2, row] = 1 - 2 * least / (most + least) if most > 0 else 0.0
        columns[3, row] = least
        columns[4, row] = most


@inline
def _time_step(r_squared: float, z: float, speed_squared: float, vz: float, pull: float) -> float:
    """A fraction of the time to cross the radius or to fall, and less on the way through the disc."""
    rate_squared = (speed_squared + pull + LEAST_SPEED_KMS**2) / (r_squared + CORE_KPC**2)
    return STEP_FRACTION / math.sqrt(rate_squared + DISC_WEIGHT * vz * vz / (z * z + DISC_KPC**2))


@kernel
def _radial_range(
    forces: Forces, potential: Array, x: float, y: float, z: float, vx: float, vy: float, vz: float
) -> tuple[float, float]:
    """The least and greatest radius from now until `TURNS` turning points have passed."""
    ax, ay, az = acceleration(forces, x, y, z)
    least = most = r_squared = x * x + y * y + z * z
    outward = x * vx + y * vy + z * vz
    energy = potential_at(potential, x, y, z) + (vx * vx + vy * vy + vz * vz) / 2
    turns = 0
    dt = _time_step(r_squared, z, vx * vx + vy * vy + vz * vz, vz, abs(x * ax + y * ay + z * az))
    for _ in range(MAX_STEPS):
        # The step is chosen for its own midpoint. That makes it nearly reversible, so energy does not drift.
        mx, my, mz = x + dt / 2 * vx, y + dt / 2 * vy, z + dt / 2 * vz
        ux, uy, uz = vx + dt / 2 * ax, vy + dt / 2 * ay, vz + dt / 2 * az
        pull = abs(x * ax + y * ay + z * az)
        dt = _time_step(mx * mx + my * my + mz * mz, mz, ux * ux + uy * uy + uz * uz, uz, pull)
        vx, vy, vz = vx + dt / 2 * ax, vy + dt / 2 * ay, vz + dt / 2 * az
        x, y, z = x + dt * vx, y + dt * vy, z + dt * vz
        ax, ay, az = acceleration(forces, x, y, z)
        vx, vy, vz = vx + dt / 2 * ax, vy + dt / 2 * ay, vz + dt / 2 * az
        if r_squared < CUSP_KPC**2 <= x * x + y * y + z * z:
            # No step resolves a dive through the central cusp, so restore the energy on the way out.
            kinetic = energy - potential_at(potential, x, y, z)
            scale = math.sqrt(max(2 * kinetic, 0.0) / (vx * vx + vy * vy + vz * vz))
            vx, vy, vz = scale * vx, scale * vy, scale * vz
        was_squared, was_outward = r_squared, outward
        r_squared, outward = x * x + y * y + z * z, x * vx + y * vy + z * vz
        least, most = min(least, r_squared), max(most, r_squared)
        if (was_outward < 0) != (outward < 0):
            # r^2 is nearly a parabola in time, with slope 2 r.v.
            extreme = max(was_squared + dt * was_outward**2 / (was_outward - outward), 0.0)
            least, most = min(least, extreme), max(most, extreme)
            turns += 1
        if r_squared > ESCAPE_KPC**2 and outward > 0:
            return math.sqrt(least), math.inf
        if turns == TURNS:
            break
    return math.sqrt(least), math.sqrt(most)
