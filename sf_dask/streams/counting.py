"""Count equal keys in a hash table. Sorting them takes ten times as long, and the scan for clumps does little else."""

import numpy as np

from sf_dask.jit import inline, kernel

_SCATTER = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing


@inline
def _slot(table: np.ndarray, shift: int, key: int) -> int:
    """Where the key is, or would go."""
    slot = int(np.int64(np.uint64(key) * _SCATTER >> np.uint64(shift)))
    while table[slot, 1] and table[slot, 0] != key:
        slot = (slot + 1) & (len(table) - 1)
    return slot


@kernel
def common_keys(keys: np.ndarray, least: int, steps: np.ndarray) -> np.ndarray:
    """A row for each key that comes at least `least` times: the key, then the count of key + step for each step."""
    bits = 1
    while 1 << bits < 1.5 * len(keys):
        bits += 1
    table, common = np.zeros((1 << bits, 2), np.int64), []
    for key in keys:
        slot = _slot(table, 64 - bits, key)
        table[slot, 0], table[slot, 1] = key, table[slot, 1] + 1
        if table[slot, 1] == least:
            common.append(key)
    rows = np.empty((len(common), 1 + len(steps)), np.int64)
    for row, key in enumerate(common):
        rows[row, 0] = key
        for column, step in enumerate(steps):
            rows[row, 1 + column] = table[_slot(table, 64 - bits, key + step), 1]
    return rows
