"""Quality cuts, which the settings spell as "ruwe < 1.4"."""

import operator

import numpy as np

COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def column_of(cut: str) -> str:
    return cut.rsplit(" ", 2)[0]


def passes(values: np.ndarray, cut: str) -> np.ndarray:
    """As in ADQL, a missing value passes no cut."""
    _, comparison, text = cut.rsplit(" ", 2)
    limit = float({"true": "1", "false": "0"}.get(text, text))
    if not limit.is_integer():  # 1.4 saved in single precision is 1.39999998, and must not pass as below 1.4
        with np.errstate(over="ignore"):
            values, limit = values.astype(np.float32), float(np.float32(limit))
    return COMPARISONS[comparison](values, limit) & ~np.isnan(values)
