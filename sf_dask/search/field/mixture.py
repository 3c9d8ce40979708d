"""A Gaussian mixture, fitted by expectation-maximisation with a component to a lane.

Written here because it is some ten times faster than matrix products, and gives the same bits whatever BLAS
and thread count a worker has.
"""

from typing import NamedTuple

import numpy as np

from sf_dask.jit import hot_inline, kernel
from sf_dask.search.simd.lanes import WIDTH
from sf_dask.search.simd.operations import exp, greatest, load, maximum, spread, store, total

_CHUNK = 4096  # float32 sums are trusted over this many points
_ABSENT = -1e20


class Mixture(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def marginal(self, n_axes: int) -> "Mixture":
        return Mixture(self.weights, self.means[:, :n_axes], self.covariances[:, :n_axes, :n_axes])


def _features(points: np.ndarray) -> np.ndarray:
    """1, each coordinate and each product of two: a Gaussian's logarithm is linear in these."""
    i, j = np.triu_indices(points.shape[1] + 1)
    padded = np.column_stack([np.ones(len(points)), points]).astype(np.float32)
    return np.ascontiguousarray(padded[:, i] * padded[:, j])


def _coefficients(mixture: Mixture) -> np.ndarray:
    n, dimensions = mixture.means.shape
    centring = np.concatenate([-mixture.means[:, :, None], np.tile(np.eye(dimensions), (n, 1, 1))], axis=2)
    form = -0.5 * np.einsum("kai,kab,kbj->kij", centring, np.linalg.inv(mixture.covariances), centring)
    form[:, 0, 0] += np.log(mixture.weights) - 0.5 * np.linalg.slogdet(2 * np.pi * mixture.covariances)[1]
    i, j = np.triu_indices(dimensions + 1)
    coefficients = np.zeros((len(i), -(-n // WIDTH) * WIDTH), np.float32)
    coefficients[0, n:] = _ABSENT
    coefficients[:, :n] = (form[:, i, j] * np.where(i == j, 1, 2)).T
    return coefficients


@hot_inline
def _weigh(features: np.ndarray, coefficients: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    """Each component's density at a point, over that of the densest. Returns its logarithm, and their sum."""
    highest, summed = spread(_ABSENT), spread(0.0)
    for at in range(0, len(shares), WIDTH):
        value = spread(0.0)
        for feature in range(len(features)):
            value += load(coefficients, (feature, at)) * features[feature]
        store(shares, (at,), value)
        highest = maximum(highest, value)
    peak = greatest(highest)
    for at in range(0, len(shares), WIDTH):
        share = exp(maximum(load(shares, (at,)) - peak, -30.0))
        store(shares, (at,), share)
        summed += share
    return peak, total(summed)


@kernel
def _add_moments(features: np.ndarray, coefficients: np.ndarray, shares: np.ndarray, moments: np.ndarray) -> None:
    for point in range(len(features)):
        _, summed = _weigh(features[point], coefficients, shares)
        for at in range(0, len(shares), WIDTH):
            share = load(shares, (at,)) * (1 / summed)
            for feature in range(features.shape[1]):
                store(moments, (feature, at), load(moments, (feature, at)) + share * features[point, feature])


@kernel
def _fill_log_density(features: np.ndarray, coefficients: np.ndarray, shares: np.ndarray, result: np.ndarray) -> None:
    for point in range(len(features)):
        peak, summed = _weigh(features[point], coefficients, shares)
        result[point] = peak + np.log(summed)


def log_density(mixture: Mixture, points: np.ndarray) -> np.ndarray:
    coefficients, result = _coefficients(mixture), np.empty(len(points))
    for start in range(0, len(points), 16 * _CHUNK):
        rows = slice(start, start + 16 * _CHUNK)
        _fill_log_density(_features(points[rows]), coefficients, np.empty_like(coefficients[0]), result[rows])
    return result


def fit_mixture(points: np.ndarray, n_components: int, iterations: int, least_width: np.ndarray) -> Mixture:
    """For shuffled points of about unit variance. No component gets narrower than `least_width`."""
    dimensions = points.shape[1]
    features, (i, j), identity = _features(points), np.triu_indices(dimensions + 1), np.eye(dimensions)
    weights = np.full(n_components, 1 / n_components)
    mixture = Mixture(weights, points[:n_components].astype(float), np.tile(0.4 * identity, (n_components, 1, 1)))
    scale = np.outer(least_width, least_width)
    for iteration in range(iterations):
        # Early rounds only have to find the rough shape, for which a quarter of a large sample will do.
        used = len(points) if 3 * iteration >= 2 * iterations else max(len(points) // 4, 300 * n_components)
        coefficients = _coefficients(mixture)
        sums = np.zeros(coefficients.shape)
        for start in range(0, min(used, len(points)), _CHUNK):
            part = np.zeros_like(coefficients)
            _add_moments(features[start : start + _CHUNK], coefficients, np.empty_like(part[0]), part)
            sums += part
        moments = np.empty((n_components, dimensions + 1, dimensions + 1))
        moments[:, i, j] = moments[:, j, i] = sums[:, :n_components].T
        counts = moments[:, 0, 0] + 1e-6
        means = moments[:, 0, 1:] / counts[:, None]
        scatter = moments[:, 1:, 1:] - counts[:, None, None] * means[:, :, None] * means[:, None, :]
        # One imagined point of the whole sample's spread stops a component from closing on a few stars.
        values, axes = np.linalg.eigh((scatter + identity) / (counts + 1)[:, None, None] / scale)
        covariances = np.einsum("kia,ka,kja->kij", axes, np.maximum(values, 1), axes) * scale
        mixture = Mixture(counts / counts.sum(), means, covariances)
    return mixture
