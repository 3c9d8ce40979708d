"""The counts to which the cost of each heavy task is about proportional."""

import numpy as np

from sf_dask.pipeline.context import Run
from sf_dask.pipeline.models import setup_of
from sf_dask.pipeline.partition.sky import TILE_LEVEL, halo_cells, sky_of
from sf_dask.pipeline.partition.windows import is_filtered_whole, windows_of
from sf_dask.pipeline.stages.field import teaching_rows
from sf_dask.pipeline.stages.masks import MARGIN_LEVEL, margin_cells
from sf_dask.search.index.cells import COARSEST_LEVEL
from sf_dask.search.layout import halo_radius


def halo_of(run: Run, level: int, window: int) -> np.ndarray:
    return halo_cells(level, window, halo_radius(setup_of(run)))


def halo_stars(run: Run) -> np.ndarray:
    """The stars that `filter` reads for each window."""
    sky = sky_of(run)
    if is_filtered_whole(sky, run.config):
        return np.array([sky.n_stars])
    sizes = sky.sizes(COARSEST_LEVEL)
    return np.array([sizes[halo_of(run, *window)].sum() for window in windows_of(sky, run.config)])


def cluster_load(run: Run, tile: int) -> float:
    """The stars of a tile and its margin."""
    return float(sky_of(run).sizes(MARGIN_LEVEL)[margin_cells(tile)].sum())


def field_load(run: Run, tile: int) -> float:
    """How often a Gaussian is evaluated at a star."""
    field = run.config.field
    training = min(sum(map(len, teaching_rows(run, tile).values())), field.training_stars)
    components = np.clip(training // field.stars_per_component, 1, field.components)
    return float(components * (field.iterations * training + len(sky_of(run).rows(TILE_LEVEL, tile))))
