"""The Kolmogorov-Smirnov test of the paper's section 6, as a logarithm that never underflows."""

import math

import numpy as np

from sf_dask.jit import hot

_MOST_EXACT = 32  # beyond this many values, or far in the tail, the series is good to 0.002 in ln P


@hot
def _sort(values: np.ndarray, n: int) -> None:
    """Shell sort: in place, quick for a handful of values and fair for thousands."""
    gap = 1
    while gap < n // 3:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, n):
            value, j = values[i], i
            while j >= gap and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value
        gap //= 3


@hot
def _log_one_sided(distance: float, n: int) -> float:
    """The exact tail of Birnbaum & Tingey (1951), summed in logarithms."""
    largest, scaled_sum, log_choose = -math.inf, 0.0, 0.0
    for j in range(n):
        rest = 1 - distance - j / n
        if rest <= 0:
            break
        term = log_choose + (n - j) * math.log(rest) + (j - 1) * math.log(distance + j / n)
        if term > largest:
            largest, scaled_sum = term, scaled_sum * math.exp(largest - term) + 1
        else:
            scaled_sum += math.exp(term - largest)
        log_choose += math.log((n - j) / (j + 1))
    return math.log(distance) + largest + math.log(scaled_sum)


@hot
def _share_within(distance: float, n: int, minors: np.ndarray) -> float:
    """The exact chance of a smaller distance: Steck's determinant, built up from its leading minors."""
    for k in range(1, n + 1):
        low, minor, signed_choose = max(k / n - distance, 0.0), 0.0, -1.0
        for i in range(k - 1, -1, -1):
            room = min(i / n + distance, 1.0) - low
            if room <= 0:
                break
            signed_choose *= -(i + 1) / (k - i)
            minor += signed_choose * room ** (k - i) * (minors[i - 1] if i else 1.0)
        minors[k - 1] = minor
    return minors[n - 1]


@hot
def log_p_uniform(values: np.ndarray, n: int) -> float:
    """ln P that the first `n` values are uniform on (0, 1). It overwrites them."""
    if n == 0:
        return 0.0
    _sort(values, n)
    distance = 0.0
    for i in range(n):
        distance = max(distance, (i + 1) / n - values[i], values[i] - i / n)
    distance = min(distance, 0.999)  # one stray star must not give minus infinity
    log_p = _log_one_sided(distance, n)
    if distance >= 0.5:
        return min(math.log(2) + log_p, 0.0)
    if n <= _MOST_EXACT and log_p > -5:
        return min(math.log(1 - _share_within(distance, n, values)), 0.0)
    if log_p > -0.25:
        return 0.0
    # Kolmogorov's series, 2 (p - p^4 + p^9 - ...), with the exact one-sided p.
    series = 1.0
    for k in range(2, 7):
        series += (-1) ** (k + 1) * math.exp((k * k - 1) * log_p)
    return min(math.log(2 * series) + log_p, 0.0)
