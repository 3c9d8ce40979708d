import numpy as np
import pytest

from sf_dask.catalogue.ordering import joined, stable_order


@pytest.mark.parametrize("keys", [[], [2.0, np.nan, 1.0, np.nan], np.arange(500) % 7, np.sin(np.arange(500))])
def test_the_order_is_that_of_a_stable_sort(keys):
    assert stable_order(np.array(keys)).tolist() == np.argsort(keys, kind="stable").tolist()


def test_records_are_joined_as_numpy_joins_them():
    records = np.array([(number, number / 3) for number in range(9)], [("a", "i8"), ("b", "f4")])
    pieces = [records[::2], records[:0], records[3:]]
    assert joined(pieces).tobytes() == np.concatenate(pieces).tobytes() and joined(pieces).dtype == records.dtype
