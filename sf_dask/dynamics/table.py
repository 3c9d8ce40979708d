"""The layout of a Galaxy's tables, and their lookup.

Node (i, j) lies at u = i/256 and w = (j - 255)/256, where u = sqrt(R/(R + SCALE_KPC)) and
w = sign(z) sqrt(|z|/(|z| + SCALE_KPC)). With s = R^2 + z^2 + 1, `forces[i, j]` holds F_R/R s and F_z sqrt(s),
which vary slowly. Beyond the last node, at 2,545 kpc, a table keeps its edge values.
"""

import math

import numpy as np
from numpy.typing import NDArray

from sf_dask.dynamics.frames import Array
from sf_dask.jit import inline, kernel

N_R = 256
N_Z = 511
SCALE_KPC = 20.0
MID_PLANE = N_Z // 2

Forces = NDArray[np.float32]


def node_kpc(steps: NDArray[np.int64]) -> Array:
    """R or z of the nodes that lie this many steps from the axis or the plane."""
    squared = (steps / N_R) ** 2
    return np.sign(steps) * SCALE_KPC * squared / (1 - squared)


@inline
def _steps(length: float) -> float:
    """The inverse of `node_kpc`. The comparison also sends NaN to the edge, so no index is ever wild."""
    steps = N_R * math.sqrt(length / (length + SCALE_KPC))
    return steps if steps < N_R - 1 else N_R - 1.0


@inline
def table_place(radius: float, z: float) -> tuple[float, float]:
    """The row and column of a point, which lie between those of the nodes."""
    return _steps(radius), MID_PLANE + math.copysign(_steps(abs(z)), z)


@inline
def _cell(row: float, column: float) -> tuple[int, int, float, float]:
    """The cell's lowest node, and the fractions of the cell from there."""
    i, j = min(int(row), N_R - 2), min(int(column), N_Z - 2)
    return i, j, row - i, column - j


@inline
def _bilinear(forces: Forces, i: int, j: int, k: int, p: float, q: float) -> float:
    near = (1 - q) * forces[i, j, k] + q * forces[i, j + 1, k]
    far = (1 - q) * forces[i + 1, j, k] + q * forces[i + 1, j + 1, k]
    return (1 - p) * near + p * far


@inline
def table_forces(forces: Forces, row: float, column: float) -> tuple[float, float]:
    """The two values that the table holds, at a `table_place`."""
    i, j, p, q = _cell(row, column)
    return _bilinear(forces, i, j, 0, p, q), _bilinear(forces, i, j, 1, p, q)


@inline
def as_acceleration(radial: float, vertical: float, x: float, y: float, z: float) -> tuple[float, float, float]:
    """The acceleration that a point's `table_forces` stand for."""
    inverse = 1 / (x * x + y * y + z * z + 1)
    outward = radial * inverse
    return outward * x, outward * y, vertical * math.sqrt(inverse)


@inline
def acceleration(forces: Forces, x: float, y: float, z: float) -> tuple[float, float, float]:
    """In (km/s)^2/kpc."""
    row, column = table_place(math.sqrt(x * x + y * y), z)
    radial, vertical = table_forces(forces, row, column)
    return as_acceleration(radial, vertical, x, y, z)


@kernel
def acceleration_at(forces: Forces, x: float, y: float, z: float) -> tuple[float, float, float]:
    """`acceleration` for Python's callers. Each process would compile that one afresh."""
    return acceleration(forces, x, y, z)


@inline
def _cubic(a: float, b: float, c: float, d: float, t: float) -> float:
    """Catmull-Rom between b and c, whose slope is continuous from cell to cell."""
    return b + 0.5 * t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))


@inline
def _along_z(potential: Array, i: int, j: int, q: float) -> float:
    below, above = max(j - 1, 0), min(j + 2, N_Z - 1)
    return _cubic(potential[i, below], potential[i, j], potential[i, j + 1], potential[i, above], q)


@inline
def potential_at(potential: Array, x: float, y: float, z: float) -> float:
    """In (km/s)^2, bicubic in (u, w)."""
    if math.isnan(x + y + z):
        return math.nan
    row, column = table_place(math.sqrt(x * x + y * y), z)
    i, j, p, q = _cell(row, column)
    return _cubic(
        _along_z(potential, abs(i - 1), j, q),
        _along_z(potential, i, j, q),
        _along_z(potential, i + 1, j, q),
        _along_z(potential, min(i + 2, N_R - 1), j, q),
        p,
    )
