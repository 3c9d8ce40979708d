"""From a score to the chance that a field star scores as much (paper, section 9)."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri_exp

N_KNOTS = 40
_TRUSTED_COUNT = 20  # the tail is read off the sample for as long as this many lie above
_SLOPE_SHARE = 0.02  # the top share of a sample that gives the slope of its exponential tail
_FEWEST = 30
_WIDE_SLOPE = 5.0  # score for each e-fold, where there is next to no sample


class Tail(NamedTuple):
    """-ln P(a field star scores more), linear between knots and beyond the last."""

    scores: np.ndarray
    surprises: np.ndarray

    @property
    def measured_surprise(self) -> float:
        """The last knot only carries the slope, so the sample ends at the one before."""
        return float(self.surprises[-2])

    def surprise(self, scores: np.ndarray) -> np.ndarray:
        slope = (self.surprises[-1] - self.surprises[-2]) / (self.scores[-1] - self.scores[-2])
        return np.interp(scores, self.scores, self.surprises) + slope * np.maximum(scores - self.scores[-1], 0)


def fit_tail(sample: np.ndarray) -> Tail:
    sample = np.sort(sample[np.isfinite(sample)]).astype(float)
    n = len(sample)
    if n < _FEWEST:
        top = sample.max(initial=0.0)
        return Tail(
            top + _WIDE_SLOPE * np.arange(2 - N_KNOTS, 2), np.r_[np.full(N_KNOTS - 1, np.log(2)), 1 + np.log(2)]
        )
    # Even steps in the log odds resolve both ends.
    shares = 1 / (1 + np.exp(np.linspace(-np.log(n), np.log(n / min(_TRUSTED_COUNT, n / 4) - 1), N_KNOTS - 1)))
    scores = np.quantile(sample, 1 - shares) + 1e-9 * np.arange(N_KNOTS - 1)
    n_top = int(max(_SLOPE_SHARE * n, min(5 * _TRUSTED_COUNT, n // 4)))
    # The mean excess is the slope; one error more, as it is carried far beyond the sample.
    slope = max((sample[-n_top:] - sample[-n_top - 1]).mean() * (1 + n_top**-0.5), 0.3)
    return Tail(np.append(scores, scores[-1] + slope), np.append(-np.log(shares), 1 - np.log(shares[-1])))


def without_outliers(sample: np.ndarray) -> np.ndarray:
    """Real sky holds streams. Blank what lies beyond an exponential drawn through the bulk of each column."""
    sample = sample.copy()
    for column in sample.T:
        for _ in range(10):
            scores = column[np.isfinite(column)]
            if len(scores) < _FEWEST:
                break
            low, high = np.quantile(scores, [0.5, 0.8])
            beyond = column > high + (high - low) / np.log(2.5) * (np.log(0.2 * len(scores)) + 4)
            if not beyond.any():
                break
            sample[beyond] = np.nan
    return sample


class Calibration(NamedTuple):
    """A tail for each SSP, and one for the greatest surprise over them, which counts the SSPs as trials."""

    by_ssp: list[Tail]
    overall: Tail | None

    def _greatest(self, scores: np.ndarray) -> np.ndarray:
        return np.fmax.reduce([tail.surprise(column) for tail, column in zip(self.by_ssp, scores.T, strict=True)])

    def surprise(self, scores: np.ndarray) -> np.ndarray:
        """For rows of scores, one column an SSP."""
        greatest = self._greatest(scores)
        return greatest if self.overall is None else np.minimum(self.overall.surprise(greatest), greatest)

    def surprise_in(self, ssp: int, scores: np.ndarray) -> np.ndarray:
        rows = np.full((len(scores), len(self.by_ssp)), np.nan)
        rows[:, ssp] = scores
        return self.surprise(rows)

    @property
    def measured_surprise(self) -> float:
        return (self.overall or self.by_ssp[0]).measured_surprise

    def to_array(self) -> np.ndarray:
        return np.array([*self.by_ssp, *([self.overall] if self.overall else [])])

    @classmethod
    def from_array(cls, array: np.ndarray) -> "Calibration":
        tails = [Tail(*knots) for knots in array]
        return cls(tails, None) if len(tails) == 1 else cls(tails[:-1], tails[-1])


def calibrate(null: np.ndarray) -> Calibration:
    """From the scores of stream-free stars: one column an SSP, NaN where it cut the star."""
    each = Calibration([fit_tail(column) for column in null.T], None)
    return each if null.shape[1] == 1 else each._replace(overall=fit_tail(each.surprise(null)))


def sigma_of(surprise: np.ndarray | float) -> np.ndarray:
    """One-sided Gaussian sigmas."""
    return -ndtri_exp(-np.maximum(surprise, 1e-9))


def false_alarm(surprise: np.ndarray | float, n_stars: int) -> np.ndarray:
    """The chance that any of `n_stars` field stars does as well. Neighbours share orbits, so this errs high."""
    return -np.expm1(-n_stars * np.exp(-np.asarray(surprise, float)))
