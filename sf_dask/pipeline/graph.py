"""The stages of a run, as Dask tasks: ingest, field, filter, orbit, score, stitch and streams."""

from collections import Counter, defaultdict
from functools import partial
from statistics import median
from typing import Any

from sf_dask.catalogue.clean import ROWS_READ
from sf_dask.catalogue.sources import Part
from sf_dask.errors import InputError
from sf_dask.pipeline import calibration, candidates, catalogue, growth, ingest, masks, writing
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.executor import Executor
from sf_dask.pipeline.field import model_field
from sf_dask.pipeline.jobs import Job
from sf_dask.pipeline.manifest import unfinish
from sf_dask.pipeline.null import null_ranges
from sf_dask.pipeline.request import Request
from sf_dask.pipeline.searching import run_search
from sf_dask.pipeline.sky import TILE_LEVEL, describe, ranges_of, sky_of
from sf_dask.pipeline.stitch import SEARCHED, stitch_tile
from sf_dask.pipeline.window import compile_search
from sf_dask.streams.known_tracks import KnownTrack


def _tile_job(executor: Executor, name: str, function: Any, run: Run, tile: int, *arguments: Any) -> Job:
    job = executor.job(name, f"tile {describe(TILE_LEVEL, tile)}", function, run, tile, *arguments)
    return job._replace(cell=(TILE_LEVEL, tile))


def _each_tile(
    executor: Executor, name: str, stage: str, function: Any, run: Run, tiles: list[int], *arguments: Any
) -> list[Any]:
    return executor.run(stage, [_tile_job(executor, name, function, run, tile, *arguments) for tile in tiles])


def _once(executor: Executor, name: str, stage: str, function: Any, *arguments: Any) -> Any:
    return executor.run(stage, [executor.job(name, "the whole sky", function, *arguments)])[0]


def _nothing_left(names: str, counts: dict[str, int]) -> InputError:
    causes = ", ".join(f"{cause}: {n:,}" for cause, n in counts.items() if n)
    return InputError(f"{names}: no star is left to search ({causes}). Check the catalogue, --mag-limit and the cuts.")


def run_ingest(
    executor: Executor, run: Run, parts: list[Part], names: str
) -> tuple[dict[str, int], list[dict[str, Any]]]:
    """Returns the rows read and dropped for each cause, and the compact objects found."""
    named = ingest.labelled(parts)
    jobs = [executor.job("ingest", part.file.url, ingest.split_part, run, name, part) for name, part in named.items()]
    counts: Counter[str] = Counter({ROWS_READ: 0})
    parts_of = defaultdict(list)
    for name, ingested in zip(named, executor.run("ingest", jobs), strict=True):
        counts.update(ingested.counts)
        for tile in ingested.tiles:
            parts_of[tile].append(name)
    if not parts_of:
        raise _nothing_left(names, counts)
    jobs = [_tile_job(executor, "ingest", ingest.gather_tile, run, tile, held) for tile, held in parts_of.items()]
    counts[ingest.REPEATED] = sum(executor.run("partition", jobs))
    counts[masks.MASKED], objects = _run_masks(executor, run, sorted(parts_of))
    if not sky_of(run).n_stars:
        raise _nothing_left(names, counts)
    return dict(counts), objects


def _run_masks(executor: Executor, run: Run, tiles: list[int]) -> tuple[int, list[dict[str, Any]]]:
    _once(executor, "field", "footprint", ingest.map_sky, run, tiles, "unmasked_sky")
    objects = _each_tile(executor, "ingest", "clusters", masks.find_objects, run, tiles)
    n_masked = sum(_each_tile(executor, "ingest", "masks", masks.mask_tile, run, tiles))
    _once(executor, "field", "density", ingest.map_sky, run, tiles, "sky")
    return n_masked, [found for held in objects for found in held]


def run_recall(executor: Executor, run: Run, tiles: list[int], earlier: growth.Earlier) -> None:
    edges = _once(executor, "stitch", "locate", growth.stored_edges, run)
    jobs = [
        _tile_job(executor, "stitch", growth.recall_tile, run, tile, earlier, slice(*edges[tile : tile + 2]))
        for tile in tiles
    ]
    executor.run("recall", jobs)


def run_streams(
    executor: Executor, run: Run, tiles: list[int], n_stars: int, known: list[KnownTrack]
) -> dict[str, Any]:
    """Returns what the store's root says of the calibration."""
    if run.config.streams.calibration == "scrambled":
        _each_tile(executor, "streams", "outliers", calibration.find_outliers, run, tiles)
        run_search(executor, run, null=True)
    _each_tile(executor, "streams", "null sample", calibration.gather_null, run, tiles)
    calibrated = _each_tile(executor, "streams", "calibrate", calibration.calibrate_tile, run, tiles, n_stars)
    promising = [tile for tile, result in zip(tiles, calibrated, strict=True) if result.n_seeds]
    finished = _each_tile(executor, "streams", "fit streams", candidates.fit_tile, run, promising, n_stars)
    _once(executor, "streams", "link streams", catalogue.make_catalogue, run, promising, n_stars, known)
    measured = [result.measured_sigma for result in calibrated]
    return {
        "measured_to_sigma": {"least": min(measured), "median": median(measured)},
        "crowded_tiles": [
            describe(TILE_LEVEL, tile) for tile, done in zip(promising, finished, strict=True) if not done
        ],
    }


def _chunk_jobs(executor: Executor, run: Run, function: Any, held: dict[int, range]) -> list[Job]:
    jobs, n_rows, step = [], sum(map(len, held.values())), writing.chunk_stars(run)
    for start in range(0, n_rows, step):
        rows = range(start, min(start + step, n_rows))
        tiles = {tile: own for tile, own in held.items() if own.start < rows.stop and own.stop > rows.start}
        jobs.append(executor.job("stitch", f"the chunk from row {start}", function, run, rows, tiles))
    return jobs


def run_writing(executor: Executor, run: Run, sizes: dict[int, int]) -> None:
    """`sizes` are the stars that each tile has to write."""
    null = null_ranges(sky_of(run), run.config) if run.config.streams.calibration == "scrambled" else {}
    writing.create_arrays(run, sum(sizes.values()), sum(map(len, null.values())))
    jobs = _chunk_jobs(executor, run, writing.write_stars, ranges_of(sizes))
    jobs += _chunk_jobs(executor, run, writing.write_null, null)
    tiles_of = defaultdict(list)
    for tile in sizes:
        tiles_of[tile >> 2 * (TILE_LEVEL - writing.map_chunk_level(run))].append(tile)
    jobs += [
        executor.job("stitch", f"map chunk {chunk}", writing.write_maps, run, chunk, own)
        for chunk, own in tiles_of.items()
    ]
    executor.run("write", jobs)


def run_graph(
    executor: Executor, run: Run, parts: list[Part], request: Request, earlier: growth.Earlier | None = None
) -> dict[str, Any]:
    """Run every stage; each keeps what an earlier run finished. Returns what the store's root records."""
    compiling = executor.submit("compile", partial(compile_search, run))  # while the other workers read
    counts, objects = run_ingest(executor, run, parts, request.names)
    tiles = sky_of(run).occupied(TILE_LEVEL)
    _each_tile(executor, "field", "field", model_field, run, tiles)
    if earlier:
        run_recall(executor, run, tiles, earlier)
    run_search(executor, run)
    del compiling
    stitched = _each_tile(executor, "stitch", "stitch", stitch_tile, run, tiles)
    by_ssp: dict[str, Counter[str]] = defaultdict(Counter)
    for result in stitched:
        for ssp, tally in result.counts.items():
            by_ssp[ssp].update(tally)
    if not any(tally[SEARCHED] for tally in by_ssp.values()):
        raise _nothing_left(request.names, counts | next(iter(by_ssp.values())))
    calibrated = run_streams(executor, run, tiles, sum(result.n_stars for result in stitched), request.tracks)
    unfinish(run.storage, request.manifest)
    run_writing(executor, run, {tile: result.n_stars for tile, result in zip(tiles, stitched, strict=True)})
    all_counts = {"catalogue": counts, "by_ssp": {ssp: dict(tally) for ssp, tally in by_ssp.items()}}
    return {"counts": all_counts, "compact_objects": objects, "calibration": calibrated}
