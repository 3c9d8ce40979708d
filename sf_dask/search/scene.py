"""What the kernels read about one window and SSP, and the memory that one thread of them works in."""

from typing import NamedTuple

import numpy as np

from sf_dask.populations.luminosity import LuminosityFunction
from sf_dask.search.field.footprint import SAMPLES_PER_SEGMENT
from sf_dask.search.index.cells import Index
from sf_dask.search.index.envelope import Envelope, empty_envelope
from sf_dask.search.index.pool import empty_pool
from sf_dask.search.layout import Setup
from sf_dask.search.simd.lanes import lazy_zeros
from sf_dask.search.tracks import MAX_STEPS, PATH_ROWS, Bundle, empty_bundle

# The rows of the stars inside a tube. The first four are their terms, one for each width.
MATCH_STAR, MATCH_ARC, MATCH_INVERSE_DISTANCE, MATCH_MAGNITUDE = range(4, 8)
MATCH_ROWS = 8


class Scene(NamedTuple):
    index: Index  # type: ignore[assignment]
    n_stars: int
    forces: np.ndarray
    footprint: np.ndarray
    luminosity: LuminosityFunction
    mag_limit: float
    setup: Setup


class Workspace(NamedTuple):
    bundle: Bundle
    envelope: Envelope
    pool: np.ndarray
    path: np.ndarray
    running: np.ndarray
    staging: np.ndarray
    matches: np.ndarray
    slots: np.ndarray
    uniforms: np.ndarray


def make_workspace(scene: Scene) -> Workspace:
    """Large enough for any query. Pages that no query touches cost nothing."""
    capacity = len(scene.index.entries)
    return Workspace(
        bundle=empty_bundle(),
        envelope=empty_envelope(len(scene.index.probes)),
        pool=empty_pool(capacity),
        path=np.zeros((2 * MAX_STEPS + 1, PATH_ROWS), np.float32),
        running=np.zeros((2 * MAX_STEPS * SAMPLES_PER_SEGMENT + 1, 2)),
        staging=empty_pool(0, MATCH_ROWS),
        matches=empty_pool(capacity, MATCH_ROWS),
        slots=lazy_zeros((scene.n_stars,), np.int32),
        uniforms=lazy_zeros((2, scene.n_stars + 1), np.float64),
    )
