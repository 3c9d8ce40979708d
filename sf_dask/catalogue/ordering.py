"""Sorting and joining arrays of stars, as NumPy does but faster."""

import numpy as np


def joined(records: list[np.ndarray]) -> np.ndarray:
    """Arrays of one kind of record, end to end. `concatenate` alone would copy them field by field."""
    kind = records[0].dtype
    return np.concatenate([np.ascontiguousarray(each, kind).view(np.uint8) for each in records]).view(kind)


def stable_order(keys: np.ndarray) -> np.ndarray:
    """A stable `argsort`. Where no two keys are equal, NumPy's vector sort gives it several times as fast."""
    order = np.argsort(keys)
    ranked = keys[order]
    return order if (ranked[:-1] < ranked[1:]).all() else np.argsort(keys, kind="stable")
