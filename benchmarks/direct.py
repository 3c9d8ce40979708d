"""The pipeline's own tasks without a scheduler, for benchmarks that look inside a run or make many."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import sf_dask
from sf_dask.config import load_config
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.order import reused_products, run_stages, stale_after, up_to, with_what_they_need
from sf_dask.pipeline.partition.sky import sky_of
from sf_dask.pipeline.reopening import reopen
from sf_dask.pipeline.request import make_request
from sf_dask.pipeline.resuming import begin, clear_work, course_for, finish
from sf_dask.pipeline.stage import Driver
from sf_dask.pipeline.stages.models import start_run
from sf_dask.pipeline.stages.search.window import scene_of, stars_in, window_of_cells
from sf_dask.planning.scratch import Stopwatch
from sf_dask.populations.isochrone import SspKey
from sf_dask.search.index.cells import COARSEST_LEVEL
from sf_dask.search.layout import STAR
from sf_dask.search.orbits import find_orbits, judge_orbits
from sf_dask.store.storage import Storage


class Field:
    """A whole catalogue as one window, for one SSP."""

    def __init__(self, run: Run, ssp: SspKey) -> None:
        self.cells = np.array(sky_of(run).occupied(COARSEST_LEVEL))
        window = window_of_cells(run, ssp, self.cells, range(sky_of(run).n_stars))
        self.stars = np.concatenate([part.stars for part in stars_in(run, self.cells)])
        self.scene, self.seeds = scene_of(run, ssp, window), window.seeds

    def ids_of(self, seeds: np.ndarray) -> np.ndarray:
        return self.stars["source_id"][seeds[:, STAR].astype(int)]

    def scores(self, source_ids: Any, exhaustive: bool = False) -> pd.Series:
        orbits = find_orbits(self.scene, self.seeds[np.isin(self.ids_of(self.seeds), source_ids)], exhaustive)
        return pd.Series(judge_orbits(self.scene, orbits)["score"], self.ids_of(orbits.seeds))


def ingested(catalogue: Any, settings: dict[str, Any], folder: str) -> Run:
    request = make_request(catalogue, load_config(settings))
    run = start_run(request, Storage.at(folder))
    run_stages(Driver(Stopwatch(), run, request), up_to("field"))
    return run


@contextmanager
def prepared(catalogue: Any, settings: dict[str, Any]) -> Iterator[Field]:
    with TemporaryDirectory() as folder:
        run = ingested(catalogue, settings, folder)
        yield Field(run, run.ssps[0])


def searched(catalogue: Any, settings: dict[str, Any], folder: Any, redo: str = "") -> tuple[sf_dask.Survey, Run]:
    """A finished store in `folder`. An interrupted benchmark resumes it, or finds it finished.

    `redo` names a setting whose stages are run again, as if it had changed.
    """
    request, storage = make_request(catalogue, load_config(settings)), Storage.at(folder)
    course = course_for(storage, request)
    if redo and not course.stages:
        course = replace(course, stages=with_what_they_need(stale_after([redo])))
    if course.stages:
        begin(storage, course, request)
        run = start_run(request, replace(storage, reused=reused_products(course.stages)))
        results = run_stages(Driver(Stopwatch(), run, request, course.finished, course.attributes), course.stages)
        finish(storage, course.wanted | results, course.stages)
        clear_work(storage)
    return sf_dask.open_survey(folder), reopen(folder)
