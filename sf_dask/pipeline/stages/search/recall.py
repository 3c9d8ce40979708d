"""The tasks that turn a finished store's results back into checkpoints, so that only added SSPs are searched.

A tile whose stored results are damaged gets no checkpoint, and is searched again.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sf_dask.pipeline.context import Run
from sf_dask.pipeline.models import population_of, setup_of
from sf_dask.pipeline.partition.batches import Search, gaps
from sf_dask.pipeline.partition.null_sample import in_null_sample, null_ranges
from sf_dask.pipeline.partition.sky import N_TILES, TILE_LEVEL, pixels_of, sky_of
from sf_dask.pipeline.stages.field import field_stars
from sf_dask.pipeline.stages.search.scoring import RESULT, save_results
from sf_dask.pipeline.tiles import N_SEARCHED, as_searched
from sf_dask.populations.isochrone import SspKey, ssp_name
from sf_dask.search.filter import SSP_CUTS, filter_stars
from sf_dask.store.arrays import open_array
from sf_dask.store.inventory import DamagedStoreError
from sf_dask.store.manifest import Manifest
from sf_dask.store.schema import NULL_SCORES_PATH

_ROWS_AT_ONCE = 2**21


class Earlier(NamedTuple):
    """The grid that the store holds."""

    mh: list[float]
    age: list[float]
    names: list[str]  # of its SSPs

    @classmethod
    def of(cls, finished: Manifest) -> "Earlier":
        config, isochrones = finished["config"], finished["fingerprints"]["isochrones"]
        return cls(config["mh"] or [], config["age"] or [], list(isochrones))

    def places(self, run: Run) -> dict[SspKey, tuple[int, int]]:
        if not run.has_photometry:
            return {run.ssps[0]: (0, 0)}
        kept = (ssp for ssp in run.ssps if ssp_name(ssp) in self.names)
        return {(mh, age): (self.mh.index(mh), self.age.index(age)) for mh, age in kept}


def _stored_sizes(run: Run) -> np.ndarray:
    with suppress(DamagedStoreError):
        return N_SEARCHED.load(replace(run.storage, reused=frozenset([N_SEARCHED.name])))
    sizes = np.zeros(N_TILES, np.int64)  # format 1 did not keep them
    with suppress(DamagedStoreError):
        l, b = (open_array(run.storage, f"stars/{name}") for name in "lb")
        for start in range(0, l.shape[0], _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            sizes += np.bincount(pixels_of({"l": l[rows], "b": b[rows]}, TILE_LEVEL), minlength=N_TILES)
    return sizes


def stored_edges(run: Run) -> list[int]:
    """Where each tile starts among the store's stars, and one more."""
    return [0, *np.cumsum(_stored_sizes(run)).tolist()]


def _lacking(run: Run, tile: int, earlier: Earlier, null: bool) -> dict[SspKey, tuple[int, int]]:
    rows, places = sky_of(run).rows(TILE_LEVEL, tile), earlier.places(run)
    searches = {ssp: Search(ssp, null) for ssp in places}
    return {
        ssp: places[ssp]
        for ssp, each in searches.items()
        if any(gaps(rows, each.product.ranges(run.storage, each.name)))
    }


def recall_stars(run: Run, tile: int, earlier: Earlier, stored: slice) -> None:
    """Make a tile's checkpoints from `stars`. What does not fit today's stars and cuts is left to be searched again.

    Only a star's best orbit was kept. No other can become its best, so the score is all that they need.
    """
    if not (places := _lacking(run, tile, earlier, null=False)):
        return
    names = "source_id", "mh", "age", "score_by_ssp", *(RESULT.names or ())
    try:
        old = as_searched(run, tile, {name: open_array(run.storage, f"stars/{name}")[stored] for name in names})
    except DamagedStoreError:
        return
    _, _, stars, log_field, _ = field_stars(run, tile)
    for ssp, place in places.items():
        reached = filter_stars(stars, log_field, population_of(run, ssp), run.config, setup_of(run)).reached
        scores = old["score_by_ssp"][:, *place]
        searched = np.isfinite(scores)
        if not np.array_equal(stars["source_id"][reached == len(SSP_CUTS)], old["source_id"][searched]):
            continue
        results, is_best = np.full(len(scores), np.nan, RESULT), (old["mh"] == ssp[0]) & (old["age"] == ssp[1])
        is_best |= not run.has_photometry
        for name in RESULT.names or ():
            results[name][is_best] = old[name][is_best]
        results["score"] = scores
        save_results(run, Search(ssp), sky_of(run).rows(TILE_LEVEL, tile), results[searched], reached)


def recall_null(run: Run, tile: int, earlier: Earlier) -> None:
    """Make a tile's checkpoints from the stored scores of the scrambled sky, if they are of the same sample."""
    places = _lacking(run, tile, earlier, null=True)
    sky = sky_of(run)
    held, rows = null_ranges(sky, run.config), sky.rows(TILE_LEVEL, tile)
    try:
        array = open_array(run.storage, NULL_SCORES_PATH)
        if not places or array.shape[0] != sum(map(len, held.values())):
            return
        sample = array[held[tile].start : held[tile].stop]
    except DamagedStoreError:
        return
    chosen = in_null_sample(sky, run.config, np.arange(rows.start, rows.stop))
    for ssp, place in places.items():
        scores, reached = sample[:, *place], np.zeros(len(rows), np.int8)
        reached[chosen] = np.isfinite(scores) * len(SSP_CUTS)
        results = np.full(np.isfinite(scores).sum(), np.nan, RESULT)
        results["score"] = scores[np.isfinite(scores)]
        save_results(run, Search(ssp, null=True), rows, results, reached)
