"""A pool: entries copied side by side, a row for each quantity, to be read sixteen at a time."""

from typing import Any

import numpy as np

from sf_dask.jit import hot_inline
from sf_dask.search.layout import AXIS_X, ENTRY_ROWS, PM_A, PM_B, X
from sf_dask.search.simd.lanes import WIDTH, Mask, lazy_zeros
from sf_dask.search.simd.operations import count, cross, load, scaled, shifted, store
from sf_dask.search.simd.shuffles import chosen_lanes, permute


def empty_pool(capacity: int, rows: int = ENTRY_ROWS) -> np.ndarray:
    """Rows of an odd number of cache lines, so that they do not evict each other."""
    return lazy_zeros((rows, (capacity // WIDTH + 2 | 1) * WIDTH))


@hot_inline
def pool_vector(pool: np.ndarray, row: int, at: int) -> Any:
    return load(pool, (row, at)), load(pool, (row + 1, at)), load(pool, (row + 2, at))


@hot_inline
def pm_vector(pool: np.ndarray, at: int) -> Any:
    axis_a = pool_vector(pool, AXIS_X, at)
    axis_b = cross(pool_vector(pool, X, at), axis_a)
    return shifted(scaled(axis_a, load(pool, (PM_A, at))), axis_b, load(pool, (PM_B, at)))


@hot_inline
def append(source: np.ndarray, at: int, chosen: Mask, target: np.ndarray, size: int) -> int:
    """Add the chosen lanes of every row of `source` to `target`. Returns the new size."""
    order = chosen_lanes(chosen)
    for row in range(len(source)):
        store(target, (row, size), permute(load(source, (row, at)), order))
    return size + count(chosen)
