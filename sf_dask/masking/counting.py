"""Count stars in cells, in a hash table. Sorting takes ten times as long, and the scan for clumps does little else."""

import numpy as np

from sf_dask.jit import inline, kernel

BITS = 15  # of each of a cell's two coordinates
MIDDLE = 2 ** (BITS - 1)

_SCATTER = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing


@inline
def _cell(point: complex, size: float, shift: np.ndarray) -> int:
    x = min(max(point.real / size + (MIDDLE + shift[0]), 1), 2 * MIDDLE - 2)
    y = min(max(point.imag / size + (MIDDLE + shift[1]), 1), 2 * MIDDLE - 2)
    return int(x) << BITS | int(y)


@kernel
def cells_of(points: np.ndarray, size: float, shift: np.ndarray) -> np.ndarray:
    """The square cell of each point of the complex plane. `shift` moves the grid by shares of a cell."""
    cells = np.empty(len(points), np.int64)
    for row, point in enumerate(points):
        cells[row] = _cell(point, size, shift)
    return cells


def centre_of(cell: int, size: float, shift: np.ndarray) -> complex:
    return size * complex(*(np.array(divmod(cell, 2 * MIDDLE)) + 0.5 - MIDDLE - shift))


@inline
def _slot(table: np.ndarray, bits: int, cell: int) -> int:
    """Where the cell is, or would go."""
    slot = int(np.int64(np.uint64(cell) * _SCATTER >> np.uint64(64 - bits)))
    while table[slot, 1] and table[slot, 0] != cell:
        slot = (slot + 1) & ((1 << bits) - 1)
    return slot


@kernel
def full_cells(cells: np.ndarray, edges: np.ndarray, least: int, steps: np.ndarray) -> np.ndarray:
    """Counts each group of `cells` between two `edges` by itself, so that the table stays in the cache.

    A row for each cell that comes at least `least` times: its group, the cell, and the count of cell + each step.
    """
    table, full, rows = np.empty((8 * np.diff(edges).max() + 2, 2), np.int32), np.empty(len(cells), np.int32), []
    for group in range(len(edges) - 1):
        bits, n_full = 1, 0
        while 1 << bits < 4 * (edges[group + 1] - edges[group]):
            bits += 1
        table[: 1 << bits] = 0
        for cell in cells[edges[group] : edges[group + 1]]:
            slot = _slot(table, bits, cell)
            table[slot, 0], table[slot, 1], full[n_full] = cell, table[slot, 1] + 1, cell
            n_full += table[slot, 1] == least
        for cell in full[:n_full]:
            rows.append(group)
            rows.append(cell)
            for step in steps:
                rows.append(table[_slot(table, bits, cell + step), 1])
    return np.array(rows, np.int64).reshape(-1, 2 + len(steps))
