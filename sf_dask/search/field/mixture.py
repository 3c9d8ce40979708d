"""A Gaussian mixture, fitted by expectation-maximisation with a component to a lane.

Written here because it is some ten times faster than matrix products, and gives the same bits whatever BLAS
and thread count a worker has.
"""

from typing import NamedTuple

import numpy as np

from sf_dask.jit import hot_inline, kernel
from sf_dask.search.simd.lanes import WIDTH, Lanes, aligned_zeros
from sf_dask.search.simd.operations import exp, greatest, load, maximum, spread, store, total

_CHUNK = 4096  # float32 sums are trusted over this many points
_ABSENT = -1e20
_POINTS = 8  # are taken at once, so that no multiplication waits for the last, and each vector is loaded once for all

Four = tuple[Lanes, Lanes, Lanes, Lanes]


class Mixture(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def marginal(self, n_axes: int) -> "Mixture":
        return Mixture(self.weights, self.means[:, :n_axes], self.covariances[:, :n_axes, :n_axes])


def _features(points: np.ndarray) -> np.ndarray:
    """1, each coordinate and each product of two: a Gaussian's logarithm is linear in these.

    They come as (block, feature, point). Zeros fill the last block, and add nothing to any sum.
    """
    i, j = np.triu_indices(points.shape[1] + 1)
    padded = np.zeros((-(-len(points) // _POINTS) * _POINTS, points.shape[1] + 1), np.float32)
    padded[: len(points), 0], padded[: len(points), 1:] = 1, points
    blocks = padded.reshape(-1, _POINTS, padded.shape[1]).transpose(0, 2, 1)
    return blocks.take(i, axis=1) * blocks.take(j, axis=1)


def _coefficients(mixture: Mixture) -> np.ndarray:
    n, dimensions = mixture.means.shape
    precisions, form = np.linalg.inv(mixture.covariances), np.empty((n, dimensions + 1, dimensions + 1))
    pulls = (precisions * mixture.means[:, :, None]).sum(axis=1)
    form[:, 0, 0], form[:, 0, 1:], form[:, 1:, 1:] = (
        -0.5 * (pulls * mixture.means).sum(axis=1),
        pulls / 2,
        -precisions / 2,
    )
    form[:, 0, 0] += np.log(mixture.weights) - 0.5 * np.linalg.slogdet(2 * np.pi * mixture.covariances)[1]
    i, j = np.triu_indices(dimensions + 1)
    coefficients = aligned_zeros((len(i), -(-n // WIDTH) * WIDTH))
    coefficients[0, n:] = _ABSENT
    coefficients[:, :n] = (form[:, i, j] * np.where(i == j, 1, 2)).T
    return coefficients


@hot_inline
def _plus_products(sums: Four, value: Lanes, features: np.ndarray, feature: int, first: int) -> Four:
    """Each sum, plus the value times the feature of one of four points."""
    return (
        sums[0] + value * features[feature, first],
        sums[1] + value * features[feature, first + 1],
        sums[2] + value * features[feature, first + 2],
        sums[3] + value * features[feature, first + 3],
    )


@hot_inline
def _plus_sum(moment: Lanes, shares: Four, features: np.ndarray, feature: int, first: int) -> Lanes:
    """The moment, plus the share of each of four points times its feature."""
    moment = moment + shares[0] * features[feature, first] + shares[1] * features[feature, first + 1]
    return moment + shares[2] * features[feature, first + 2] + shares[3] * features[feature, first + 3]


@hot_inline
def _four_shares(shares: np.ndarray, first: int, at: int, scales: np.ndarray) -> Four:
    return (
        load(shares, (first, at)) * scales[first],
        load(shares, (first + 1, at)) * scales[first + 1],
        load(shares, (first + 2, at)) * scales[first + 2],
        load(shares, (first + 3, at)) * scales[first + 3],
    )


@hot_inline
def _weigh(
    features: np.ndarray, coefficients: np.ndarray, shares: np.ndarray, peaks: np.ndarray, sums: np.ndarray
) -> None:
    """Each component's density at a block's points, over that of the densest; its logarithm; and their sum."""
    for at in range(0, shares.shape[1], WIDTH):
        early = late = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
        for feature in range(len(features)):
            coefficient = load(coefficients, (feature, at))
            early = _plus_products(early, coefficient, features, feature, 0)
            late = _plus_products(late, coefficient, features, feature, 4)
        for point in range(4):
            store(shares, (point, at), early[point])
            store(shares, (point + 4, at), late[point])
    for point in range(_POINTS):
        highest = spread(_ABSENT)
        for at in range(0, shares.shape[1], WIDTH):
            highest = maximum(highest, load(shares, (point, at)))
        peaks[point] = greatest(highest)
    for point in range(_POINTS):
        summed = spread(0.0)
        for at in range(0, shares.shape[1], WIDTH):
            share = exp(maximum(load(shares, (point, at)) - peaks[point], -30.0))
            store(shares, (point, at), share)
            summed += share
        sums[point] = total(summed)


@kernel
def _add_moments(blocks: np.ndarray, coefficients: np.ndarray, shares: np.ndarray, moments: np.ndarray) -> None:
    peaks, scales = np.empty(_POINTS, np.float32), np.empty(_POINTS, np.float32)
    for features in blocks:
        _weigh(features, coefficients, shares, peaks, scales)
        for point in range(_POINTS):
            scales[point] = 1 / scales[point]
        for at in range(0, shares.shape[1], WIDTH):
            early, late = _four_shares(shares, 0, at, scales), _four_shares(shares, 4, at, scales)
            for feature in range(len(features)):
                moment = _plus_sum(load(moments, (feature, at)), early, features, feature, 0)
                store(moments, (feature, at), _plus_sum(moment, late, features, feature, 4))


@kernel
def _fill_log_density(blocks: np.ndarray, coefficients: np.ndarray, shares: np.ndarray, result: np.ndarray) -> None:
    peaks, sums = np.empty(_POINTS, np.float32), np.empty(_POINTS, np.float32)
    for block in range(len(blocks)):
        _weigh(blocks[block], coefficients, shares, peaks, sums)
        for point in range(min(_POINTS, len(result) - block * _POINTS)):
            result[block * _POINTS + point] = peaks[point] + np.log(sums[point])


def log_density(mixture: Mixture, points: np.ndarray) -> np.ndarray:
    coefficients, result = _coefficients(mixture), np.empty(len(points))
    shares = aligned_zeros((_POINTS, coefficients.shape[1]))
    for start in range(0, len(points), 4 * _CHUNK):
        rows = slice(start, start + 4 * _CHUNK)
        _fill_log_density(_features(points[rows]), coefficients, shares, result[rows])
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
        sums, part = np.zeros(coefficients.shape), aligned_zeros(coefficients.shape)
        shares = aligned_zeros((_POINTS, coefficients.shape[1]))
        for start in range(0, min(used, len(points)), _CHUNK):
            part[:] = 0
            _add_moments(features[start // _POINTS : (start + _CHUNK) // _POINTS], coefficients, shares, part)
            sums += part
        moments = np.empty((n_components, dimensions + 1, dimensions + 1))
        moments[:, i, j] = moments[:, j, i] = sums[:, :n_components].T
        counts = moments[:, 0, 0] + 1e-6
        means = moments[:, 0, 1:] / counts[:, None]
        scatter = moments[:, 1:, 1:] - counts[:, None, None] * means[:, :, None] * means[:, None, :]
        # One imagined point of the whole sample's spread stops a component from closing on a few stars.
        values, axes = np.linalg.eigh((scatter + identity) / (counts + 1)[:, None, None] / scale)
        covariances = np.einsum("kia,kja->kij", axes * np.maximum(values, 1)[:, None], axes) * scale
        mixture = Mixture(counts / counts.sum(), means, covariances)
    return mixture
