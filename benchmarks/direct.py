"""The pipeline's own tasks without a scheduler, for benchmarks that look inside a run or make many."""

from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import sf_dask
from sf_dask.config import load_config
from sf_dask.pipeline import graph
from sf_dask.pipeline.context import Run, SspKey
from sf_dask.pipeline.field import model_field
from sf_dask.pipeline.manifest import finish
from sf_dask.pipeline.request import make_request, stage
from sf_dask.pipeline.sky import TILE_LEVEL, sky_of
from sf_dask.pipeline.storage import Storage
from sf_dask.pipeline.window import scene_of, stars_in, window_of_cells
from sf_dask.planning.scratch import Stopwatch
from sf_dask.search.index import COARSEST_LEVEL
from sf_dask.search.layout import STAR
from sf_dask.search.orbits import find_orbits, judge_orbits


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
    run, parts = stage(make_request(catalogue, load_config(settings)), Storage.at(folder))
    graph.run_ingest(Stopwatch(), run, parts, "the catalogue")
    for tile in sky_of(run).occupied(TILE_LEVEL):
        model_field(run, tile)
    return run


@contextmanager
def prepared(catalogue: Any, settings: dict[str, Any]) -> Iterator[Field]:
    with TemporaryDirectory() as folder:
        run = ingested(catalogue, settings, folder)
        yield Field(run, run.ssps[0])


def searched(catalogue: Any, settings: dict[str, Any], folder: Any) -> tuple[sf_dask.Survey, Run]:
    """A finished store in `folder`, whose checkpoints are kept, so that an interrupted benchmark resumes."""
    request = make_request(catalogue, load_config(settings))
    run, parts = stage(request, Storage.at(folder))
    finish(run.storage, request.manifest | graph.run_graph(Stopwatch(), run, parts, request))
    return sf_dask.open_survey(folder), run
