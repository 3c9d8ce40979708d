"""The `filter` task: the stars of a window and its halo, as an index of distance solutions for one SSP."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sf_dask.errors import RunError
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.models import galaxy_of, population_of, setup_of
from sf_dask.pipeline.partition.sky import TILE_LEVEL, halo_cells, pixels_of, sky_of
from sf_dask.pipeline.stages.field import TileStars, field_stars
from sf_dask.pipeline.stages.search.outliers import left_out_of_null
from sf_dask.populations.isochrone import SspKey
from sf_dask.populations.luminosity import LuminosityFunction
from sf_dask.search.filter import Filtered, astrometry, filter_rows
from sf_dask.search.index.cells import COARSEST_LEVEL, FINEST_LEVEL, Index, build_index
from sf_dask.search.layout import ENTRY_ROWS, STAR, halo_radius
from sf_dask.search.orbits import compile_kernels
from sf_dask.search.scene import Scene
from sf_dask.search.simd.lanes import on_own_pages

Piece = tuple[TileStars, Filtered]

MOST_STARS = 2**24  # kernels number the stars in float32
TOO_MANY = "a window and its halo hold over 16 million stars. Raise --window-nside, or lower --mag-limit"
_NO_LUMINOSITY = LuminosityFunction(0.0, 1.0, np.ones(2))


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
    """Tile by tile, the stars of sorted index cells; or their scrambled copy."""
    sky, tiles = sky_of(run), cells >> 2 * (COARSEST_LEVEL - TILE_LEVEL)
    for tile in np.unique(tiles).tolist():
        spans = [sky.rows(COARSEST_LEVEL, cell) for cell in cells[tiles == tile]]
        rows = np.concatenate([np.arange(span.start, span.stop) for span in spans])
        if len(rows):
            yield field_stars(run, tile, null, rows)


def finest_pixels(stars: np.ndarray) -> np.ndarray:
    return pixels_of(stars, FINEST_LEVEL)


def extent_of(run: Run, window: tuple[int, int] | None) -> tuple[np.ndarray, range]:
    """The index cells of a window with its halo, and the window's own rows. None stands for all the stars."""
    sky = sky_of(run)
    if window is None:
        return np.array(sky.occupied(COARSEST_LEVEL)), range(sky.n_stars)
    return halo_cells(*window, halo_radius(setup_of(run))), sky.rows(*window)


def filter_window(run: Run, ssp: SspKey, window: tuple[int, int] | None, null: bool = False) -> Window:
    return window_of_cells(run, ssp, *extent_of(run, window), null)


def window_of_cells(run: Run, ssp: SspKey, cells: np.ndarray, own: range, null: bool = False) -> Window:
    def filtered(part: TileStars) -> Piece:
        absent = left_out_of_null(run, part.tile, ssp, part.donors) if null else None
        given = astrometry(part.stars), part.stars, part.log_field
        return part, filter_rows(*given, population_of(run, ssp), run.config, setup_of(run), absent)

    return assemble(map(filtered, stars_in(run, cells, null)), own)


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    """It empties `pieces` as it goes."""
    whole, start = np.empty((sum(map(len, pieces)), *pieces[0].shape[1:]), pieces[0].dtype), 0
    while pieces:
        stop = start + len(pieces[0])
        whole[start:stop], start = pieces.pop(0), stop
    return whole


def assemble(pieces: Iterable[Piece], own: range) -> Window:
    indexed, seeds, positions, reached, all_rows, n_stars = [], [], [], [], [], 0
    for (_, rows, stars, _, _), found in pieces:
        if n_stars + len(stars) > MOST_STARS:
            raise RunError(TOO_MANY)
        is_own = (rows >= own.start) & (rows < own.stop)
        indexed.append((on_own_pages(found.entries), finest_pixels(stars)[found.entries[:, STAR].astype(np.intp)]))
        seeds.append(on_own_pages(found.seeds[is_own[found.seeds[:, STAR].astype(np.intp)]]))
        indexed[-1][0][:, STAR] += n_stars
        seeds[-1][:, STAR] += n_stars
        positions.append(np.column_stack([stars["l"], stars["b"]])[is_own])
        reached.append(found.reached[is_own])
        all_rows.append(rows)
        n_stars += len(stars)
    return Window(
        build_index(indexed), _joined(all_rows), _joined(seeds), own.start, _joined(positions), _joined(reached)
    )


def scene_of(run: Run, ssp: SspKey, window: Window) -> Scene:
    population = population_of(run, ssp)
    luminosity = population.luminosity if population else _NO_LUMINOSITY
    footprint, forces = sky_of(run).footprint, galaxy_of(run).forces
    return Scene(window.index, len(window.rows), forces, footprint, luminosity, run.config.mag_limit, setup_of(run))


def compile_search(run: Run) -> None:
    """Have numba compile the kernels, or load them, by searching an empty sky."""
    index = build_index([(np.zeros((0, ENTRY_ROWS), np.float32), np.zeros(0, np.int64))])
    scene = Scene(
        index, 0, galaxy_of(run).forces, np.zeros(0, np.uint8), _NO_LUMINOSITY, run.config.mag_limit, setup_of(run)
    )
    compile_kernels(scene, run.config.search == "exhaustive")
