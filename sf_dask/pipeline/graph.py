"""The stages of a run, as Dask tasks: ingest, field, filter, orbit, score and stitch."""

from collections import Counter, defaultdict
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

from distributed import Future

from sf_dask.catalogue.clean import ROWS_READ
from sf_dask.catalogue.sources import Part
from sf_dask.errors import InputError
from sf_dask.pipeline import ingest, scoring, writing
from sf_dask.pipeline.batches import Batch, plan_batches
from sf_dask.pipeline.context import Run, ssp_name
from sf_dask.pipeline.executor import Executor, Job
from sf_dask.pipeline.field import model_field
from sf_dask.pipeline.sky import TILE_LEVEL, describe, sky_of
from sf_dask.pipeline.stitch import SEARCHED, stitch_tile
from sf_dask.pipeline.window import filter_window


def _each_tile(executor: Executor, name: str, function: Any, run: Run, tiles: list[int]) -> list[Any]:
    return executor.run(
        name, [executor.job(name, f"tile {describe(TILE_LEVEL, tile)}", function, run, tile) for tile in tiles]
    )


def _nothing_left(names: str, counts: dict[str, int]) -> InputError:
    causes = ", ".join(f"{cause}: {n:,}" for cause, n in counts.items() if n)
    return InputError(f"{names}: no star is left to search ({causes}). Check the catalogue, --mag-limit and the cuts.")


def run_ingest(executor: Executor, run: Run, parts: list[Part], names: str) -> dict[str, int]:
    """Returns the rows read, and those dropped for each cause."""
    jobs = [
        executor.job("ingest", part.file.url, ingest.split_part, run, number, part) for number, part in enumerate(parts)
    ]
    counts: Counter[str] = Counter({ROWS_READ: 0})
    parts_of = defaultdict(list)
    for number, ingested in enumerate(executor.run("ingest", jobs)):
        counts.update(ingested.counts)
        for tile in ingested.tiles:
            parts_of[tile].append(number)
    if not parts_of:
        raise _nothing_left(names, counts)
    jobs = [
        executor.job("ingest", f"tile {describe(TILE_LEVEL, tile)}", ingest.gather_tile, run, tile, held)
        for tile, held in parts_of.items()
    ]
    counts[ingest.REPEATED] = sum(executor.run("partition", jobs))
    executor.run("footprint", [executor.job("field", "the footprint", ingest.map_sky, run, list(parts_of))])
    return dict(counts)


class _Chains:
    """Submits filter -> orbit -> score for each batch. Consecutive batches of a window share its filter."""

    def __init__(self, executor: Executor, run: Run) -> None:
        self._executor, self._run = executor, run
        self._filtered: dict[Any, Future] = {}

    def submit(self, batch: Batch) -> Future:
        submit, run, key = self._executor.submit, self._run, (batch.ssp, batch.level, batch.window)
        if key not in self._filtered:
            self._filtered = {key: submit("filter", partial(filter_window, run, *key))}
        orbits = submit("orbit", partial(scoring.search_batch, run, batch), self._filtered[key])
        return submit("score", partial(scoring.score_batch, run, batch), self._filtered[key], orbits)


def run_search(executor: Executor, run: Run) -> None:
    jobs = [executor.job("score", f"SSP {ssp_name(ssp)}", scoring.sound_ranges, run, ssp) for ssp in run.ssps]
    done = dict(zip(run.ssps, executor.run("checkpoints", jobs), strict=True))
    chains = _Chains(executor, run)
    jobs = [
        Job(
            f"window {describe(batch.level, batch.window)}, SSP {ssp_name(batch.ssp)}",
            partial(chains.submit, batch),
            batch.seconds,
        )
        for batch in plan_batches(sky_of(run), run.config, done, executor.n_threads)
    ]
    executor.run("search", jobs)


def run_writing(executor: Executor, run: Run, sizes: dict[int, int]) -> None:
    """`sizes` are the stars that each tile has to write."""
    held = dict(zip(sizes, (range(*pair) for pair in pairwise([0, *accumulate(sizes.values())])), strict=True))
    n_stars, step = sum(sizes.values()), writing.chunk_stars(run)
    writing.create_arrays(run, n_stars)
    jobs = []
    for start in range(0, n_stars, step):
        rows = range(start, min(start + step, n_stars))
        tiles = {tile: own for tile, own in held.items() if own.start < rows.stop and own.stop > rows.start}
        jobs.append(executor.job("stitch", f"stars from {start}", writing.write_stars, run, rows, tiles))
    tiles_of = defaultdict(list)
    for tile in sizes:
        tiles_of[tile >> 2 * (TILE_LEVEL - writing.map_chunk_level(run))].append(tile)
    jobs += [
        executor.job("stitch", f"map chunk {chunk}", writing.write_maps, run, chunk, own)
        for chunk, own in tiles_of.items()
    ]
    executor.run("write", jobs)


def run_graph(executor: Executor, run: Run, parts: list[Part], names: str) -> dict[str, Any]:
    """Run every stage; each keeps what an earlier run finished. Returns the counts of stars."""
    counts = run_ingest(executor, run, parts, names)
    tiles = sky_of(run).occupied(TILE_LEVEL)
    _each_tile(executor, "field", model_field, run, tiles)
    run_search(executor, run)
    stitched = _each_tile(executor, "stitch", stitch_tile, run, tiles)
    by_ssp: dict[str, Counter[str]] = defaultdict(Counter)
    for result in stitched:
        for ssp, tally in result.counts.items():
            by_ssp[ssp].update(tally)
    if not any(tally[SEARCHED] for tally in by_ssp.values()):
        raise _nothing_left(names, counts | next(iter(by_ssp.values())))
    run_writing(executor, run, {tile: result.n_stars for tile, result in zip(tiles, stitched, strict=True)})
    return {"catalogue": counts, "by_ssp": {ssp: dict(tally) for ssp, tally in by_ssp.items()}}
