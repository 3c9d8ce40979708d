"""Comparing places and motions on the sky without coordinates, so that l = 0 and the poles are not special."""

import numpy as np
from numpy.typing import ArrayLike

from sf_dask.dynamics.frames import sky_basis


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Not `@`, whose rounding depends on how many rows BLAS is given."""
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1] + a[..., 2] * b[..., 2]


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.sqrt(dot(vectors, vectors)), 1e-300)[..., None]


def as_vectors(l: ArrayLike, b: ArrayLike, pm_l_cosb: ArrayLike, pm_b: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Direction and proper motion, each (..., 3)."""
    towards, east, north = sky_basis(l, b)
    return towards, np.asarray(pm_l_cosb)[..., None] * east + np.asarray(pm_b)[..., None] * north


def carried(vectors: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Tangent vectors at `start`, moved without turning along the great circle to `end`."""
    return vectors - (dot(vectors, end) / np.maximum(1 + dot(start, end), 1e-12))[..., None] * (start + end)
