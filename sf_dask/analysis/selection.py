"""The chance of listing a stream, as a smooth function that is fitted to injected ones: a logistic regression."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

_N_DRAWS = 40
# The prior's mean and spread of each coefficient, in the order of `terms_of`. More stars surely help.
_PRIOR = np.array(
    [
        (0, 5),
        (3, 2.5),
        (0, 2),
        (0, 1),
        (0, 0.5),
        (0, 2),
        (0, 1),
        (0, 1),
        (0, 0.7),
        (0, 0.7),
        (0, 0.4),
        (-1, 1),
        (2, 1.5),
    ]
).T


def terms_of(
    distance: np.ndarray, n_stars: np.ndarray, width_pc: np.ndarray, crowding: np.ndarray, coverage: np.ndarray
) -> np.ndarray:
    """The regression's terms, along a new last axis. `crowding` and `coverage` are ratios to the survey's usual."""
    d, n, w, crowding, coverage = np.broadcast_arrays(
        *map(np.log, (distance / 12, n_stars / 40, width_pc / 90, crowding, coverage))
    )
    return np.stack(
        [np.ones_like(d), n, d, d**2, d**3, w, w**2, d * w, n * d, n * w, np.maximum(n, 0) ** 2, crowding, coverage],
        axis=-1,
    )


class Selection(NamedTuple):
    draws: np.ndarray  # (term, draw): the coefficients, from Laplace's approximation

    @classmethod
    def fitted(cls, terms: np.ndarray, is_listed: np.ndarray) -> "Selection":
        mean, precision = _PRIOR[0], _PRIOR[1] ** -2.0
        coefficients = mean.copy()
        for _ in range(60):
            chance = expit(terms @ coefficients)
            curvature = (terms.T * chance * (1 - chance)) @ terms + np.diag(precision)
            step = np.linalg.solve(curvature, terms.T @ (is_listed - chance) - precision * (coefficients - mean))
            coefficients += step / max(1, abs(step).max())
        normals = np.random.default_rng(0).standard_normal((len(mean), _N_DRAWS // 2))
        spread = np.linalg.solve(np.linalg.cholesky(curvature).T, normals)
        return cls(coefficients[:, None] + np.hstack([spread, -spread]))

    def chance(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chance, and its error from the number of trials."""
        return expit(terms @ self.draws.mean(axis=1)), expit(terms @ self.draws).std(axis=-1)
