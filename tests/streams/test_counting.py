from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sf_dask.streams.counting import common_keys


@given(st.lists(st.integers(0, 12) | st.integers(2**59, 2**59 + 3), max_size=80), st.integers(1, 4))
def test_counts_equal_a_counter_s(keys, least):
    counts, steps = Counter(keys), [0, -1, 1]
    rows = common_keys(np.array(keys, np.int64), least, np.array(steps))
    expected = [[key, *(counts[key + step] for step in steps)] for key in sorted(counts) if counts[key] >= least]
    assert sorted(rows.tolist()) == expected
