"""The stage that bins the stars' scores into the all-sky `maps`."""

from collections import defaultdict

import numpy as np

from sf_dask.execution.jobs import Job
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.partition.sky import TILE_LEVEL, pixels_of
from sf_dask.pipeline.stage import Driver
from sf_dask.pipeline.stages.calibration import TAILS, calibration_of
from sf_dask.pipeline.stages.write import chunks
from sf_dask.pipeline.tiles import PUBLISHED_STARS, published_columns
from sf_dask.store.arrays import Receipts, declare, fill
from sf_dask.store.checkpoints import SKY
from sf_dask.store.publishing import staged
from sf_dask.store.schema import CELL_IDS, MAPS
from sf_dask.streams.significance import Calibration, sigma_of


def map_level(run: Run) -> int:
    """The HEALPix level of the maps."""
    return run.config.maps.nside.bit_length() - 1


def map_chunk_level(run: Run) -> int:
    """The level whose cells are the maps' chunks."""
    values = 4 ** map_level(run) * len(run.mh) * len(run.age)
    return next((level for level in range(TILE_LEVEL) if values // 4**level <= chunks.CHUNK_VALUES // 4), TILE_LEVEL)


def write_maps(run: Run, receipts: Receipts, chunk: int, tiles: list[int]) -> None:
    """Fill one chunk of every map, from the tiles inside it."""
    size = 4 ** (map_level(run) - map_chunk_level(run))
    place = ..., slice(chunk * size, (chunk + 1) * size)
    fill(run.storage, receipts, chunk, place, lambda: _maps(run, chunk, size, tiles))


def _significances(run: Run, calibration: Calibration, scores: np.ndarray) -> np.ndarray:
    """What a star of the tile would have with just that score in just that SSP."""
    sigmas = np.full_like(scores, np.nan)
    for ssp, tail in zip(run.ssps, calibration.by_ssp, strict=True):
        column = np.s_[:, *run.place_of(ssp)]
        sigmas[column] = sigma_of(calibration._replace(by_ssp=[tail]).minus_log_p(scores[column][:, None]))
    return sigmas


def _maps(run: Run, chunk: int, size: int, tiles: list[int]) -> list[tuple[str, np.ndarray]]:
    grid = len(run.mh), len(run.age)
    maps = {
        name: np.full(
            (size, *grid) if variable.dimensions else size, 0 if name == "n_stars" else np.nan, variable.dtype
        )
        for name, variable in MAPS.items()
    }
    of_best = [name.removeprefix("best_") for name in MAPS if name.startswith("best_")]
    for tile in tiles:
        stars = published_columns(run, tile, {"l", "b", "score_by_ssp", *of_best} - {"significance"})
        if not len(stars["score"]):
            continue
        calibration = calibration_of(run, tile)
        stars["significance"] = sigma_of(calibration.minus_log_p(stars["score_by_ssp"][:, *run.places]))
        cells = pixels_of(stars, map_level(run)) - chunk * size
        order = np.lexsort((-stars["score"], cells))
        present, starts = np.unique(cells[order], return_index=True)
        by_ssp = stars["score_by_ssp"][order]
        highest = np.fmax.reduceat(by_ssp, starts)
        for name, values in ("score", highest), ("significance", _significances(run, calibration, highest)):
            maps[name][present] = np.fmax(maps[name][present], values)
        maps["n_stars"][present] += np.add.reduceat(np.isfinite(by_ssp), starts, dtype=np.int32)
        better = ~(stars["score"][order[starts]] <= maps["best_score"][present])
        for name in of_best:
            maps[f"best_{name}"][present[better]] = stars[name][order[starts[better]]]
    return [(staged(f"maps/{name}"), np.moveaxis(values, 0, -1)) for name, values in maps.items()]


def declare_maps(run: Run) -> None:
    """Create the maps, with nothing in any cell, and write their axes."""
    level = map_level(run)
    cells, chunk_cells = {"cell": 12 * 4**level}, {"cell": 4 ** (level - map_chunk_level(run))}
    for name, variable in MAPS.items():
        sizes = (chunks.grid_sizes(run) if variable.dimensions else {}) | cells
        declare(run.storage, staged(f"maps/{name}"), variable, sizes, chunk_cells, coordinates="cell_ids")
    cell_ids = declare(run.storage, staged("maps/cell_ids"), CELL_IDS, cells, {})
    cell_ids[:] = np.arange(cells["cell"])
    cell_ids.attrs.put({"grid_name": "healpix", "level": level, "indexing_scheme": "nested"})  # xdggs refuses any more
    chunks.declare_grid(run, "maps/{}", "{}")


def _jobs(driver: Driver, receipts: Receipts) -> list[Job]:
    declare_maps(run := driver.run)
    tiles_of = defaultdict(list)
    for tile in driver.tiles:
        tiles_of[tile >> 2 * (TILE_LEVEL - map_chunk_level(run))].append(tile)
    return [
        driver.executor.job("stitch", f"map chunk {chunk}", write_maps, run, receipts, chunk, tiles)
        for chunk, tiles in tiles_of.items()
    ]


STAGES = (chunks.writer("maps", _jobs, (SKY, *PUBLISHED_STARS, TAILS), ["maps"], settings=("maps",)),)
