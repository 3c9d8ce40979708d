from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sf_dask.masking.counting import cells_of, centre_of, full_cells, grouped

CELLS = st.integers(1, 12) | st.integers(2**29, 2**29 + 3)


@pytest.mark.slow
@given(st.lists(st.lists(CELLS, max_size=40), min_size=1, max_size=4), st.integers(1, 4))
def test_counts_equal_a_counter_s(groups, least):
    steps, edges = [0, -1, 1], np.cumsum([0, *map(len, groups)])
    rows = full_cells(np.array([cell for group in groups for cell in group], np.int64), edges, least, np.array(steps))
    expected = [
        [group, cell, *(counts[cell + step] for step in steps)]
        for group, counts in enumerate(map(Counter, groups))
        for cell in sorted(counts)
        if counts[cell] >= least
    ]
    assert sorted(rows.tolist()) == expected


@given(st.lists(CELLS | st.integers(1, 2**30 - 1), min_size=1, max_size=60))
def test_points_are_grouped_by_their_cells(cells):
    distinct, edges, points = grouped(np.array(cells, np.int32), np.arange(len(cells)) + 0j)
    assert points.real.tolist() == np.argsort(cells, kind="stable").tolist()
    assert np.repeat(distinct, np.diff(edges)).tolist() == sorted(cells) and len(distinct) == len(set(cells))


def test_a_point_lies_in_its_cell():
    points, shift = np.random.default_rng(0).normal(0, 20, (100, 2)) @ [1, 1j], [0.2, 0.6]
    misses = [centre_of(cell, 0.3, shift) for cell in cells_of(points, 0.3, np.array(shift))] - points
    assert 0.14 < np.abs([misses.real, misses.imag]).max() <= 0.15
