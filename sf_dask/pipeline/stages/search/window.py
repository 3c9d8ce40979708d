"""The `filter` task: the stars of a window and its halo, as an index of distance solutions for one SSP."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sf_dask.errors import RunError
from sf_dask.paging import joined, large_copy, large_zeros
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.models import galaxy_of, population_of, setup_of
from sf_dask.pipeline.partition.sky import TILE_LEVEL, halo_cells, pixels_of, sky_of
from sf_dask.pipeline.partition.windows import FEW_STARS, stays_on_its_worker
from sf_dask.pipeline.stages.field import TileStars, field_stars
from sf_dask.pipeline.stages.search.outliers import left_out_of_null
from sf_dask.populations.isochrone import SspKey
from sf_dask.populations.luminosity import NO_LUMINOSITY
from sf_dask.search.filter import Filtered, astrometry, filter_rows
from sf_dask.search.index.cells import COARSEST_LEVEL, FINEST_LEVEL, Index, build_index
from sf_dask.search.layout import CEILING, ENTRY_ROWS, STAR, Setup, halo_radius
from sf_dask.search.orbits import compile_kernels
from sf_dask.search.scene import Scene
from sf_dask.search.simd.lanes import aligned_zeros

MOST_STARS = 2**24  # kernels number the stars in float32
TOO_MANY = "a window and its halo hold over 16 million stars. Raise --window-nside, or lower --mag-limit"
_STARS_A_PIECE = 200_000


class Prepared(NamedTuple):
    """Some stars of a tile, with what `filter` needs of them in every SSP."""

    part: TileStars
    astrometry: np.ndarray
    pixels: np.ndarray  # at FINEST_LEVEL


Piece = tuple[Prepared, Filtered]


@dataclass(frozen=True)
class Window:
    index: Index
    rows: np.ndarray  # of each star that `index` and `seeds` number
    seeds: np.ndarray  # of the window's own stars
    first_row: int  # of the window, among all stars
    positions: np.ndarray  # l and b of each own star
    reached: np.ndarray  # how many of the SSP's cuts each own star passed

    def rows_of(self, seeds: np.ndarray) -> np.ndarray:
        return self.rows[seeds[:, STAR].astype(np.intp)]

    def __sizeof__(self) -> int:
        """Dask weighs this when it chooses between moving a window and waiting for its worker."""
        return sum(array.nbytes for array in (*self.index, self.seeds, self.positions))


def stars_in(run: Run, cells: np.ndarray, null: bool = False) -> Iterator[TileStars]:
    """The stars of sorted index cells, or their scrambled copy: tile by tile, and cell by cell where it is crowded."""
    sky, tiles = sky_of(run), cells >> 2 * (COARSEST_LEVEL - TILE_LEVEL)
    for tile in np.unique(tiles).tolist():
        spans = [sky.rows(COARSEST_LEVEL, cell) for cell in cells[tiles == tile]]
        for together in [spans] if sum(map(len, spans)) <= _STARS_A_PIECE else [[span] for span in spans]:
            if len(rows := np.concatenate([np.arange(span.start, span.stop) for span in together])):
                yield field_stars(run, tile, null, rows)


def prepare(part: TileStars) -> Prepared:
    return Prepared(part, np.ascontiguousarray(astrometry(part.stars)), pixels_of(part.stars, FINEST_LEVEL))


@lru_cache(maxsize=1)
def _kept_prepared(run: Run, cells: tuple[int, ...], null: bool) -> list[Prepared]:
    return [
        Prepared(TileStars(part.tile, *map(large_copy, part[1:])), *map(large_copy, arrays))
        for part, *arrays in map(prepare, stars_in(run, np.array(cells), null))
    ]


def is_small(run: Run, cells: np.ndarray) -> bool:
    """Whether a window of these cells is so slight beside the budget that it needs no paging, and may be kept."""
    n_stars = int(sky_of(run).sizes(COARSEST_LEVEL)[cells].sum())
    return n_stars <= FEW_STARS and not stays_on_its_worker(n_stars, True, run.budget)


def prepared_in(run: Run, cells: np.ndarray, null: bool = False) -> Iterable[Prepared]:
    """`stars_in`, ready for any SSP. A small window's are kept for the next SSP."""
    if len(run.ssps) > 1 and is_small(run, cells):
        return _kept_prepared(run, tuple(cells.tolist()), null)
    return map(prepare, stars_in(run, cells, null))


def extent_of(run: Run, window: tuple[int, int] | None) -> tuple[np.ndarray, range]:
    """The index cells of a window with its halo, and the window's own rows. None stands for all the stars."""
    sky = sky_of(run)
    if window is None:
        return np.array(sky.occupied(COARSEST_LEVEL)), range(sky.n_stars)
    return halo_cells(*window, halo_radius(setup_of(run))), sky.rows(*window)


def filter_window(
    run: Run, ssp: SspKey, window: tuple[int, int] | None, null: bool = False, queried_by: Setup | None = None
) -> Window:
    return window_of_cells(run, ssp, *extent_of(run, window), null, queried_by)


def window_of_cells(
    run: Run, ssp: SspKey, cells: np.ndarray, own: range, null: bool = False, queried_by: Setup | None = None
) -> Window:
    """Its index holds the entries that the run's own search could find, or else one with the setup `queried_by`."""

    def filtered(prepared: Prepared) -> Piece:
        part = prepared.part
        absent = left_out_of_null(run, part.tile, ssp, part.donors) if null else None
        given = prepared.astrometry, part.stars, part.log_field
        return prepared, filter_rows(*given, population_of(run, ssp), run.config, setup_of(run), absent)

    return assemble(
        map(filtered, prepared_in(run, cells, null)), own, queried_by or setup_of(run), is_small(run, cells)
    )


def _may_count(entries: np.ndarray, setup: Setup) -> np.ndarray:
    """The entries that any query could find. In crowded sky they are a quarter of all."""
    least = min(setup.lowest_term, -setup.log_search_density, setup.search_above)
    return entries[entries[:, CEILING] > least]


def assemble(
    pieces: Iterable[Piece], own: range, setup: Setup, on_heap: bool = False, numbers_all: bool = False
) -> Window:
    """The window of some filtered pieces. Unless it `numbers_all`, it numbers only the stars that it holds.

    Arrays `on_heap` reuse the last window's memory. Fresh pages cost more than the filter itself.
    """
    keep: Callable[[np.ndarray], np.ndarray] = np.asarray if on_heap else large_copy
    join: Callable[[list[np.ndarray]], np.ndarray] = np.concatenate if on_heap else joined
    indexed, seeds, positions, reached, all_rows, n_stars = [], [], [], [], [], 0
    for ((_, rows, stars, _, _), _, pixels), found in pieces:
        is_own, entries = (rows >= own.start) & (rows < own.stop), _may_count(found.entries, setup)
        of_entries, of_seeds = entries[:, STAR].astype(np.intp), found.seeds[:, STAR].astype(np.intp)
        is_numbered = is_own | numbers_all
        is_numbered[of_entries] = True
        numbers = n_stars + np.cumsum(is_numbered) - 1
        if (n_stars := n_stars + int(is_numbered.sum())) > MOST_STARS:
            raise RunError(TOO_MANY)
        own_seeds = found.seeds if is_own.all() else found.seeds.compress(is_own[of_seeds], axis=0)
        entries[:, STAR], own_seeds[:, STAR] = numbers[of_entries], numbers[of_seeds[is_own[of_seeds]]]
        indexed.append((keep(entries), keep(pixels[of_entries])))
        seeds.append(keep(own_seeds))
        positions.append(keep(np.column_stack([stars["l"], stars["b"]])[is_own]))
        reached.append(found.reached[is_own])
        all_rows.append(keep(rows[is_numbered]))
    index = build_index(indexed, aligned_zeros if on_heap else large_zeros)
    return Window(index, join(all_rows), join(seeds), own.start, join(positions), join(reached))


def scene_of(run: Run, ssp: SspKey, window: Window) -> Scene:
    population = population_of(run, ssp)
    luminosity = population.luminosity if population else NO_LUMINOSITY
    footprint, forces = sky_of(run).footprint, galaxy_of(run).forces
    return Scene(window.index, len(window.rows), forces, footprint, luminosity, run.config.mag_limit, setup_of(run))


def compile_search(run: Run) -> None:
    """Have numba compile the kernels, or load them, by searching an empty sky."""
    index = build_index([(np.zeros((0, ENTRY_ROWS), np.float32), np.zeros(0, np.int64))])
    scene = Scene(
        index, 0, galaxy_of(run).forces, np.zeros(0, np.uint8), NO_LUMINOSITY, run.config.mag_limit, setup_of(run)
    )
    compile_kernels(scene, run.config.search == "exhaustive")
