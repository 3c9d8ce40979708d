"""Cut the sky into windows."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sf_dask.paging import Budget
from sf_dask.pipeline.partition.sky import TILE_LEVEL, Sky, halo_cells
from sf_dask.search.index.cells import COARSEST_LEVEL
from sf_dask.settings import Config

FAMILY_WINDOW = 5  # times the memory of one SSP's
WINDOW_COPIES = 3  # a worker may hold the one it searches, the next, and a copy in transit

_MOST_BYTES_A_STAR = 150
WINDOWS_SHARE = 0.6  # of a worker's spare memory
FEW_STARS = 500_000  # take less memory than a worker's libraries
_SLACK = 1.15
_MANY_STARS = 2**23  # no slack beyond these, lest a window outgrow what the kernels can number


class Cell(NamedTuple):
    level: int
    number: int  # NESTED


def is_filtered_whole(sky: Sky, config: Config) -> bool:
    """A small catalogue's windows share one `filter`, as each halo would hold most of it."""
    return not config.window_nside and sky.n_stars <= FEW_STARS


def windows_of(sky: Sky, config: Config) -> list[Cell]:
    """The occupied windows, in the order of their rows."""
    if config.window_nside or is_filtered_whole(sky, config):
        level = (config.window_nside or 1).bit_length() - 1
        return [Cell(level, number) for number in sky.occupied(level)]
    return _largest_windows(sky, _halo_radius(config))


def halo_size(sky: Sky, config: Config, window: Cell) -> int:
    """The stars that `filter` reads for a window."""
    if is_filtered_whole(sky, config):
        return sky.n_stars
    return int(sky.sizes(COARSEST_LEVEL)[halo_cells(*window, _halo_radius(config))].sum())


def stays_on_its_worker(n_halo_stars: int, is_family: bool, budget: Budget) -> bool:
    """Whether a window is too large for Dask to hold and pass on, so that one task must filter and search it."""
    n_bytes = n_halo_stars * _MOST_BYTES_A_STAR * (FAMILY_WINDOW if is_family else 1)
    return WINDOW_COPIES * budget.n_threads * n_bytes > WINDOWS_SHARE * budget.spare_bytes


def _halo_radius(config: Config) -> float:
    return float(np.radians(config.tube.half_length_deg + config.tube.max_reach_deg))


@lru_cache(maxsize=1)
def _largest_windows(sky: Sky, halo_radius: float) -> list[Cell]:
    """Small windows filter each star many times over, as part of their halos.

    No window can be smaller than the most crowded tile and its halo. So every window grows to about that load.
    """
    halos = {tile: halo_cells(TILE_LEVEL, tile, halo_radius) for tile in sky.occupied(TILE_LEVEL)}
    sizes = sky.sizes(COARSEST_LEVEL)

    def load(cell: Cell) -> int:
        parts = [halo for tile, halo in halos.items() if tile >> 2 * (TILE_LEVEL - cell.level) == cell.number]
        return int(sizes[np.unique(np.concatenate(parts))].sum()) + len(sky.rows(*cell))

    def split(level: int, numbers: range) -> Iterator[Cell]:
        for cell in (Cell(level, number) for number in numbers if sky.rows(level, number)):
            if load(cell) <= most:
                yield cell
            else:
                yield from split(level + 1, range(4 * cell.number, 4 * cell.number + 4))

    heaviest = max(load(Cell(TILE_LEVEL, tile)) for tile in halos)
    most = max(heaviest, min(_SLACK * heaviest, _MANY_STARS), FEW_STARS)
    return list(split(0, range(12)))
