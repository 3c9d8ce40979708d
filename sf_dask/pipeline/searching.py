"""The stages that search: batches of `filter`, `orbit` and `score`, first of families and then of each SSP."""

from functools import partial
from typing import Any

from distributed import Future

from sf_dask.pipeline import scoring, screening
from sf_dask.pipeline.batches import Batch, Search, gaps, plan_batches
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.executor import Executor
from sf_dask.pipeline.families import searches_of
from sf_dask.pipeline.jobs import Job
from sf_dask.pipeline.loading import handing_on, opening
from sf_dask.pipeline.sky import describe, sky_of
from sf_dask.pipeline.tiling import is_filtered_whole

_SSP_STEPS: tuple[Any, ...] = scoring.filter_ssp, scoring.search_batch, scoring.score_batch
_FAMILY_STEPS: tuple[Any, ...] = screening.filter_family, screening.search_family, screening.score_family


class _Chains:
    """Submits filter -> orbit -> score for each batch. Consecutive batches of a window share its filter."""

    def __init__(self, executor: Executor, run: Run) -> None:
        self._executor, self._run = executor, run
        self._filtered: dict[Any, Future] = {}

    def submit(self, batch: Batch) -> Future:
        submit, run, search = self._executor.submit, self._run, batch.search
        window = None if is_filtered_whole(sky_of(run), run.config) else (batch.level, batch.window)
        filtering, searching, judging = _FAMILY_STEPS if search.screens else _SSP_STEPS
        filtered = self._filtered.get((search, window))
        if filtered is None or filtered.status in ("error", "cancelled"):
            filtered = submit("filter", partial(handing_on, partial(filtering, run, search, window)))
            self._filtered = {(search, window): filtered}
        orbits = submit("orbit", partial(handing_on, partial(searching, run, batch)), filtered)
        return submit("score", partial(opening, partial(judging, run, batch)), filtered, orbits)


def _saved(executor: Executor, run: Run, searches: list[Search]) -> dict[Search, list[range]]:
    jobs = [executor.job("score", f"SSP {search.name}", scoring.sound_ranges, run, search) for search in searches]
    return dict(zip(searches, executor.run("checkpoints", jobs), strict=True))


def _run_batches(executor: Executor, run: Run, stage: str, done: dict[Search, list[range]]) -> None:
    chains = _Chains(executor, run)
    jobs = [
        Job(
            f"window {describe(batch.level, batch.window)}, SSP {batch.search.name}",
            partial(chains.submit, batch),
            batch.seconds,
            (batch.level, batch.window),
            len(batch.rows) * (len(batch.search.family) if batch.search.screens else 1),
        )
        for batch in plan_batches(sky_of(run), run.config, done, executor.n_threads)
    ]
    executor.run(stage, jobs)


def run_search(executor: Executor, run: Run, null: bool = False) -> None:
    prefix, everything = "null " if null else "", range(sky_of(run).n_stars)
    done = _saved(executor, run, searches_of(run, null))
    unfinished = (search for search, ranges in done.items() if any(gaps(everything, ranges)))
    if screenings := list(dict.fromkeys(search.screening for search in unfinished if search.family)):
        _run_batches(executor, run, f"{prefix}screen", _saved(executor, run, screenings))
    _run_batches(executor, run, f"{prefix}search", done)
