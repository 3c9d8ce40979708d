"""The k-d tree's order and the index's half-precision probes, against NumPy."""

import numpy as np
import pytest
from search.skies import mock_sky, settings

from sf_dask.search import layout as row
from sf_dask.search.index import cells
from sf_dask.search.index.tree import tree_order


@pytest.mark.parametrize("n", [0, 1, 16, 17, 18, 255, 257, 5000])
@pytest.mark.parametrize("n_values", [1, 3, 10**6])
def test_points_on_a_line_fall_into_sorted_blocks(n, n_values):
    values = (np.random.default_rng(n).integers(n_values, size=n) - n_values // 2).astype(np.float32)
    order = tree_order(np.column_stack([np.zeros_like(values), values]))
    np.testing.assert_array_equal(np.sort(order), np.arange(n))
    for start in range(0, n, 16):
        np.testing.assert_array_equal(np.sort(values[order[start : start + 16]]), np.sort(values)[start : start + 16])


def test_probes_are_the_nearest_halves():
    index = mock_sky("across l = 0", settings(), 0.03)[0].scene.index
    probes = index.probes.view(np.float16).swapaxes(1, 2).reshape(-1, cells.PROBE_ROWS)
    is_held = index.entries[:, row.CEILING] > cells.EMPTY
    centres = np.repeat(index.centres, np.diff(index.first_group) * 256, axis=0)
    offsets = (index.entries[:, row.X : row.X + 3] - centres)[is_held]
    assert (abs(offsets) < 6e-5).any() and (probes[~is_held, cells.PROBE_CEILING] == cells.EMPTY).all()
    np.testing.assert_array_equal(probes[is_held, cells.PROBE_X : cells.PROBE_X + 3], offsets.astype(np.float16))
    moduli = index.entries[is_held, row.DM] - cells.PROBE_DM_ZERO
    np.testing.assert_array_equal(probes[is_held, cells.PROBE_DM], moduli.astype(np.float16))
