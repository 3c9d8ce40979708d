"""Kernels through which the tests reach functions that have no Python wrapper."""

import numpy as np

from sf_dask.jit import kernel
from sf_dask.search import ks, score, tracks, tube
from sf_dask.search.field import footprint
from sf_dask.search.simd.operations import bits, spread, store, where


@kernel
def shoot(bundle, seed, forces, setup, path):
    tracks.shoot(bundle, seed, forces, setup, setup.half_length, False)
    return tracks.take_path(bundle, 0, path)


@kernel
def match(path, n_nodes, pool, size, result):
    """Rows: the six residuals, the arc, and whether each entry is beside the track."""
    for at in range(0, size, 16):
        found = tube.match(path, n_nodes, pool, at)
        for row, residual in enumerate(found.residuals):
            store(result, (row, at), residual)
        store(result, (6, at), found.arc)
        store(result, (7, at), where(found.beside, 1.0, 0.0))


@kernel
def collect(scene, work, seed, chosen, lowest_term):
    return score.shoot_and_collect(scene, work, seed, chosen, lowest_term, 0.0)


@kernel
def log_p_uniform(values):
    return ks.log_p_uniform(values, len(values))


@kernel
def is_covered(ring_map, points):
    result = np.zeros(len(points), np.bool_)
    for row in range(len(points)):
        point = spread(points[row, 0]), spread(points[row, 1]), spread(points[row, 2])
        result[row] = bits(footprint.is_covered(ring_map, point)) != 0
    return result
