"""Energy, angular momentum and radial extent of orbits."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sf_dask.dynamics.frames import Array
from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.leapfrog import as_states, force_table
from sf_dask.dynamics.table import Forces, acceleration, as_acceleration, potential_at, table_forces, table_place
from sf_dask.jit import hot_inline, inline, kernel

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

# Each step of an orbit waits on a dozen roots and quotients, so many orbits take their steps side by side.
_LANES = 32
# Where each quantity starts in the one array that holds all lanes. At fixed offsets, LLVM sees that none overlap.
_X, _Y, _Z, _VX, _VY, _VZ, _AX, _AY, _AZ, _DT, _ROW, _COLUMN, _RADIAL, _VERTICAL = range(0, 14 * _LANES, _LANES)
_R_SQUARED, _OUTWARD, _LEAST, _MOST, _ENERGY, _TURNS, _STEPS, _END = range(14 * _LANES, 22 * _LANES, _LANES)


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
    rows = np.empty(len(starts), np.int64)
    n_rows = 0
    for row in range(len(starts)):
        x, y, z, vx, vy, vz = starts[row]
        speed_squared = vx * vx + vy * vy + vz * vz
        if math.isfinite(x * x + y * y + z * z + speed_squared):
            columns[0, row] = potential_at(potential, x, y, z) + speed_squared / 2
            columns[1, row] = x * vy - y * vx
            columns[3, row], columns[4, row] = math.inf, 0.0
            rows[n_rows] = row
            n_rows += 1
    _widen_ranges(forces, potential, starts, rows[:n_rows], columns[3], columns[4])
    for row in rows[:n_rows]:
        least, most = columns[3, row], columns[4, row]
        columns[2, row] = 1 - 2 * least / (most + least) if most > 0 else 0.0


@kernel
def _widen_ranges(forces: Forces, potential: Array, starts: Array, rows: np.ndarray, least: Array, most: Array) -> None:
    """Take in the radii of each row's past and future. A lane whose orbit has ended takes the next."""
    lanes, row_of = np.zeros(_END), np.full(_LANES, -1)
    n_begun = n_ended = 0
    while n_ended < 2 * len(rows):
        for lane in range(_LANES):
            row = row_of[lane]
            if row >= 0 and _has_ended(potential, lanes, lane):
                least[row] = min(least[row], math.sqrt(lanes[_LEAST + lane]))
                most[row] = max(most[row], math.sqrt(lanes[_MOST + lane]))
                row_of[lane] = row = -1
                n_ended += 1
            if row < 0 and n_begun < 2 * len(rows):
                row_of[lane] = row = rows[n_begun // 2]
                _begin(forces, potential, starts[row], -1.0 if n_begun % 2 else 1.0, lanes, lane)
                n_begun += 1
        _step(forces, lanes)


@hot_inline
def _vector(lanes: Array, at: int) -> tuple[float, float, float]:
    return lanes[at], lanes[at + _LANES], lanes[at + 2 * _LANES]


@hot_inline
def _set_vector(lanes: Array, at: int, x: float, y: float, z: float) -> None:
    lanes[at], lanes[at + _LANES], lanes[at + 2 * _LANES] = x, y, z


@inline
def _time_step(r_squared: float, z: float, speed_squared: float, vz: float, pull: float) -> float:
    """A fraction of the time to cross the radius or to fall, and less on the way through the disc."""
    rate_squared = (speed_squared + pull + LEAST_SPEED_KMS**2) / (r_squared + CORE_KPC**2)
    return STEP_FRACTION / math.sqrt(rate_squared + DISC_WEIGHT * vz * vz / (z * z + DISC_KPC**2))


@hot_inline
def _begin(forces: Forces, potential: Array, start: Array, direction: float, lanes: Array, lane: int) -> None:
    """Put an orbit in a lane, to be followed in one `direction` of time."""
    x, y, z, vx, vy, vz = start[0], start[1], start[2], direction * start[3], direction * start[4], direction * start[5]
    ax, ay, az = acceleration(forces, x, y, z)
    r_squared, speed_squared = x * x + y * y + z * z, vx * vx + vy * vy + vz * vz
    _set_vector(lanes, _X + lane, x, y, z)
    _set_vector(lanes, _VX + lane, vx, vy, vz)
    _set_vector(lanes, _AX + lane, ax, ay, az)
    lanes[_LEAST + lane] = lanes[_MOST + lane] = lanes[_R_SQUARED + lane] = r_squared
    lanes[_OUTWARD + lane] = x * vx + y * vy + z * vz
    lanes[_ENERGY + lane] = potential_at(potential, x, y, z) + speed_squared / 2
    lanes[_DT + lane] = _time_step(r_squared, z, speed_squared, vz, abs(x * ax + y * ay + z * az))
    lanes[_TURNS + lane] = lanes[_STEPS + lane] = 0


@hot_inline
def _step(forces: Forces, lanes: Array) -> None:
    """Kick, drift and kick every lane. The table is read in a loop of its own, so that the others use vectors."""
    for lane in range(_LANES):
        x, y, z = _vector(lanes, _X + lane)
        vx, vy, vz = _vector(lanes, _VX + lane)
        ax, ay, az = _vector(lanes, _AX + lane)
        # The step is chosen for its own midpoint. That makes it nearly reversible, so energy does not drift.
        dt = lanes[_DT + lane]
        mx, my, mz = x + dt / 2 * vx, y + dt / 2 * vy, z + dt / 2 * vz
        ux, uy, uz = vx + dt / 2 * ax, vy + dt / 2 * ay, vz + dt / 2 * az
        pull = abs(x * ax + y * ay + z * az)
        lanes[_DT + lane] = dt = _time_step(mx * mx + my * my + mz * mz, mz, ux * ux + uy * uy + uz * uz, uz, pull)
        vx, vy, vz = vx + dt / 2 * ax, vy + dt / 2 * ay, vz + dt / 2 * az
        _set_vector(lanes, _VX + lane, vx, vy, vz)
        _set_vector(lanes, _X + lane, x + dt * vx, y + dt * vy, z + dt * vz)
    for lane in range(_LANES):
        x, y, z = _vector(lanes, _X + lane)
        lanes[_ROW + lane], lanes[_COLUMN + lane] = table_place(math.sqrt(x * x + y * y), z)
    for lane in range(_LANES):
        lanes[_RADIAL + lane], lanes[_VERTICAL + lane] = table_forces(forces, lanes[_ROW + lane], lanes[_COLUMN + lane])
    for lane in range(_LANES):
        x, y, z = _vector(lanes, _X + lane)
        vx, vy, vz = _vector(lanes, _VX + lane)
        ax, ay, az = as_acceleration(lanes[_RADIAL + lane], lanes[_VERTICAL + lane], x, y, z)
        dt = lanes[_DT + lane]
        _set_vector(lanes, _AX + lane, ax, ay, az)
        _set_vector(lanes, _VX + lane, vx + dt / 2 * ax, vy + dt / 2 * ay, vz + dt / 2 * az)


@hot_inline
def _has_ended(potential: Array, lanes: Array, lane: int) -> bool:
    """Note the radii of a lane's last step, and say whether it has escaped or passed `TURNS` turning points."""
    x, y, z = _vector(lanes, _X + lane)
    vx, vy, vz = _vector(lanes, _VX + lane)
    was_squared, was_outward, r_squared = lanes[_R_SQUARED + lane], lanes[_OUTWARD + lane], x * x + y * y + z * z
    if was_squared < CUSP_KPC**2 <= r_squared:
        # No step resolves a dive through the central cusp, so restore the energy on the way out.
        kinetic = lanes[_ENERGY + lane] - potential_at(potential, x, y, z)
        scale = math.sqrt(max(2 * kinetic, 0.0) / (vx * vx + vy * vy + vz * vz))
        vx, vy, vz = scale * vx, scale * vy, scale * vz
        _set_vector(lanes, _VX + lane, vx, vy, vz)
    outward = x * vx + y * vy + z * vz
    least, most = min(lanes[_LEAST + lane], r_squared), max(lanes[_MOST + lane], r_squared)
    if (was_outward < 0) != (outward < 0):
        # r^2 is nearly a parabola in time, with slope 2 r.v.
        extreme = max(was_squared + lanes[_DT + lane] * was_outward**2 / (was_outward - outward), 0.0)
        least, most = min(least, extreme), max(most, extreme)
        lanes[_TURNS + lane] += 1
    has_escaped = r_squared > ESCAPE_KPC**2 and outward > 0
    lanes[_R_SQUARED + lane], lanes[_OUTWARD + lane] = r_squared, outward
    lanes[_LEAST + lane], lanes[_MOST + lane] = least, math.inf if has_escaped else most
    lanes[_STEPS + lane] += 1
    return has_escaped or lanes[_TURNS + lane] == TURNS or lanes[_STEPS + lane] == MAX_STEPS
