"""Whether `false_alarm` keeps its promise: simulated null fits, of known tails, for surveys of several sizes.

    python benchmarks/null_tails.py

Each cell gives the false rows that a stream-free survey lists over the number promised, and in brackets the median
detection score that a stream then needs. The scores are drawn from tails of which the fit knows nothing.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from sf_dask.streams.significance import fit_stream_tail

PROMISED = -np.log(1 - 0.05)  # false rows in a survey, at the default of streams.max_false_alarm
START, N_NULL_STARS, N_SURVEYS = 15.0, 10**6, 1000


class TrueTail(NamedTuple):
    """Scores above START, whose slope changes where a fifth of them are left."""

    near_slope: float
    far_slope: float

    def score_at(self, e_folds: np.ndarray) -> np.ndarray:
        return START + self.near_slope * np.minimum(e_folds, np.log(5)) + self.far_slope * (e_folds - np.log(5)).clip(0)

    def share_above(self, scores: np.ndarray) -> np.ndarray:
        e_folds = np.array([0, np.log(5), 1000])
        return np.exp(-np.interp(scores, self.score_at(e_folds), e_folds))


def least_listed_score(null_scores: np.ndarray, stride: int) -> float:
    tail = fit_stream_tail(null_scores, N_NULL_STARS)
    return brentq(lambda score: tail.minus_log_p(score) - np.log(stride * N_NULL_STARS / PROMISED), 0, 500, xtol=0.01)


def outcome(truth: TrueTail, n_fits: float, stride: int) -> str:
    """For surveys that expect so many null fits above START, and have `stride` real stars for each null one."""
    rng = np.random.default_rng(0)
    draws = (truth.score_at(rng.exponential(size=n)) for n in rng.poisson(n_fits, N_SURVEYS))
    needed = np.array([least_listed_score(scores, stride) for scores in draws])
    return f"{stride * n_fits * truth.share_above(needed).mean() / PROMISED:.2f} ({np.median(needed):.0f})"


def main() -> None:
    truths = [TrueTail(*slopes) for slopes in ((2, 2), (3, 3), (4, 4), (2, 3), (4, 2))]
    surveys = (0.3, 4), (1, 4), (4, 4), (12, 1), (12, 16), (50, 16), (200, 16), (1000, 16), (5000, 16)
    table = {"{} to {}".format(*truth): [outcome(truth, *survey) for survey in surveys] for truth in truths}
    print(pd.DataFrame(table, pd.MultiIndex.from_tuples(surveys, names=["fits", "stride"])).to_string())


if __name__ == "__main__":
    main()
