"""The `stitch` tasks that write Zarr. Each chunk has one writer: two would silently lose data."""

from collections.abc import Iterator

import numpy as np

from sf_dask.pipeline.arrays import declare, fill
from sf_dask.pipeline.calibration import calibration_of
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.isochrones import stream_isochrones
from sf_dask.pipeline.schema import (
    CELL_IDS,
    GRID,
    GROUPS,
    MAPS,
    NULL_GROUP,
    NULL_SCORES,
    NULL_SCORES_PATH,
    STARS,
    STREAMS,
)
from sf_dask.pipeline.sky import TILE_LEVEL, pixels_of
from sf_dask.streams.significance import sigma_of

_CHUNK_VALUES = 2**25  # of the widest variable, which bounds a writer's memory
_NOT_A_MEMBER = {"stream": -1, "membership": 0}
_MOST_CHUNK_STARS = 2**20


def chunk_stars(run: Run) -> int:
    return int(np.clip(_CHUNK_VALUES // (len(run.mh) * len(run.age)), 1, _MOST_CHUNK_STARS))


def map_level(run: Run) -> int:
    return run.config.maps.nside.bit_length() - 1


def map_chunk_level(run: Run) -> int:
    """Each cell of this level is a chunk of the maps."""
    values = 4 ** map_level(run) * len(run.mh) * len(run.age)
    return next((level for level in range(TILE_LEVEL) if values // 4**level <= _CHUNK_VALUES // 4), TILE_LEVEL)


def create_arrays(run: Run, n_stars: int, n_null: int) -> None:
    """The groups themselves are declared last, by `manifest`, so half-written ones do not open."""
    storage, grid = run.storage, {"mh": len(run.mh), "age": len(run.age)}
    if not storage.is_sound("written/cleared"):  # of a smaller grid's arrays
        for group in *GROUPS, NULL_GROUP:
            storage.remove(group)
        storage.save("written/cleared", done=True)
    for column, (name, variable) in enumerate(STARS.items()):
        sizes = {"star": n_stars} | (grid if variable.dimensions else {})
        labels = {"coordinates": "mh_grid age_grid"} if variable.dimensions else {"column": column}
        declare(storage, f"stars/{name}", variable, sizes, {"star": chunk_stars(run)}, **labels)
    streams = run.storage.load("streams")
    streams |= stream_isochrones(run, streams["mh"], streams["age"])
    for column, (name, variable) in enumerate(STREAMS.items()):
        sizes = dict(zip(("stream", *variable.dimensions), streams[name].shape, strict=True))
        declare(storage, f"streams/{name}", variable, sizes, {}, column=column)[...] = streams[name]
    level = map_level(run)
    cells, chunk = {"cell": 12 * 4**level}, {"cell": 4 ** (level - map_chunk_level(run))}
    for name, variable in MAPS.items():
        sizes = (grid if variable.dimensions else {}) | cells
        declare(storage, f"maps/{name}", variable, sizes, chunk, coordinates="cell_ids")
    cell_ids = declare(storage, "maps/cell_ids", CELL_IDS, cells, {})
    cell_ids[:] = np.arange(cells["cell"])
    cell_ids.attrs.put({"grid_name": "healpix", "level": level, "indexing_scheme": "nested"})  # xdggs refuses any more
    for name, variable in GRID.items():
        own = f"{name}_grid"
        for path, dimension in (f"stars/{own}", name), (f"streams/{own}", own), (f"maps/{name}", name):
            declare(storage, path, variable, {dimension: grid[name]}, {})[:] = np.array(getattr(run, name))
    if n_null:
        declare(storage, NULL_SCORES_PATH, NULL_SCORES, {"null_star": n_null} | grid, {"null_star": chunk_stars(run)})


def star_columns(run: Run, tile: int, names: set[str]) -> dict[str, np.ndarray]:
    """Variables of one tile's stars, from the stages that made them."""
    columns = run.storage.load(f"stitched/{tile}", {*names, "row"}.__contains__)
    columns |= run.storage.load(f"calibrated/{tile}", names.__contains__)
    rows, members = columns.pop("row"), run.storage.load("members", {*names, "row"}.__contains__)
    _, here, there = np.intersect1d(rows, members.pop("row"), assume_unique=True, return_indices=True)
    for name, values in members.items():
        columns[name] = np.full(len(rows), _NOT_A_MEMBER.get(name, np.nan), STARS[name].dtype)
        columns[name][here] = values[there]
    return columns


def _wanted(rows: range, held: range) -> slice:
    return slice(max(rows.start - held.start, 0), rows.stop - held.start)


def write_stars(run: Run, rows: range, tiles: dict[int, range]) -> None:
    """One chunk of every variable, from the tiles whose own ranges of stars overlap it."""

    def columns() -> Iterator[tuple[str, np.ndarray]]:
        for names in set(STARS) - {"score_by_ssp"}, {"score_by_ssp"}:
            pieces: dict[str, list[np.ndarray]] = {name: [] for name in names}
            for tile, held in tiles.items():
                for name, values in star_columns(run, tile, names).items():
                    pieces[name].append(values[_wanted(rows, held)].astype(STARS[name].dtype))
            for name in names:
                yield f"stars/{name}", np.concatenate(pieces.pop(name))

    fill(run.storage, f"stars-{rows.start}", slice(rows.start, rows.stop), columns)


def write_null(run: Run, rows: range, tiles: dict[int, range]) -> None:
    def scores() -> Iterator[tuple[str, np.ndarray]]:
        pieces = [run.storage.load_one(f"null/{tile}", "scores")[_wanted(rows, held)] for tile, held in tiles.items()]
        on_grid = np.full((len(rows), len(run.mh), len(run.age)), np.nan, np.float32)
        on_grid[:, *np.array([run.place_of(ssp) for ssp in run.ssps]).T] = np.concatenate(pieces)
        yield NULL_SCORES_PATH, on_grid

    fill(run.storage, f"null-{rows.start}", slice(rows.start, rows.stop), scores)


def write_maps(run: Run, chunk: int, tiles: list[int]) -> None:
    size = 4 ** (map_level(run) - map_chunk_level(run))
    place = ..., slice(chunk * size, (chunk + 1) * size)
    # The receipt counts the variables, so that one from a release with fewer does not vouch for the rest.
    fill(run.storage, f"maps-{chunk}-of-{len(MAPS)}", place, lambda: _maps(run, chunk, size, tiles))


def _significances(run: Run, tile: int, scores: np.ndarray) -> np.ndarray:
    """What a star of the tile would have with just that score in just that SSP."""
    calibration, sigmas = calibration_of(run, tile), np.full_like(scores, np.nan)
    for ssp, tail in zip(run.ssps, calibration.by_ssp, strict=True):
        column = np.s_[:, *run.place_of(ssp)]
        sigmas[column] = sigma_of(calibration._replace(by_ssp=[tail]).surprise(scores[column][:, None]))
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
        stars = star_columns(run, tile, {"l", "b", "score_by_ssp", *of_best})
        if not len(stars["score"]):
            continue
        cells = pixels_of(stars, map_level(run)) - chunk * size
        order = np.lexsort((-stars["score"], cells))
        present, starts = np.unique(cells[order], return_index=True)
        by_ssp = stars["score_by_ssp"][order]
        highest = np.fmax.reduceat(by_ssp, starts)
        for name, values in ("score", highest), ("significance", _significances(run, tile, highest)):
            maps[name][present] = np.fmax(maps[name][present], values)
        maps["n_stars"][present] += np.add.reduceat(np.isfinite(by_ssp), starts, dtype=np.int32)
        better = ~(stars["score"][order[starts]] <= maps["best_score"][present])
        for name in of_best:
            maps[f"best_{name}"][present[better]] = stars[name][order[starts[better]]]
    return [(f"maps/{name}", np.moveaxis(values, 0, -1)) for name, values in maps.items()]
