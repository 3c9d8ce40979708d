"""A tile's significant stars, from which streams are fitted: those of the real sky, or of its scrambled copy."""

import sys
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from sf_dask.dynamics.frames import to_galactocentric
from sf_dask.paging import BoundedCache
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.models import galaxy_of
from sf_dask.pipeline.partition.batches import Search
from sf_dask.pipeline.partition.sky import TILE_LEVEL, sky_of
from sf_dask.pipeline.stages.calibration import calibration_of, is_listed, minus_log_p_of
from sf_dask.pipeline.stages.search.scoring import RESULT, load_results
from sf_dask.pipeline.stages.search.window import Window, filter_window, scene_of
from sf_dask.pipeline.tiles import searched_columns, tile_stars
from sf_dask.search.index.cells import without_stars
from sf_dask.search.orbits import find_orbits, judge_orbits, observed_orbits
from sf_dask.store.products import Arrays
from sf_dask.store.schema import ORBIT
from sf_dask.streams.model.parameters import Model, Profile
from sf_dask.streams.sample import NO_ROWS

Seed = dict[str, Any]

_SMALL_WINDOWS_BYTES = 60_000_000


def is_followed(run: Run, minus_log_p: np.ndarray | float) -> np.ndarray:
    """Whether a star is significant enough to start a fit."""
    if run.config.streams.detection == "star":
        return is_listed(run, minus_log_p)
    return np.asarray(minus_log_p) > -log_ndtr(-run.config.streams.follow_above_sigma)


def real_stars(run: Run, tile: int) -> Arrays:
    """The best orbit, SSP and -ln p of each of a tile's searched stars."""
    columns = searched_columns(run, tile, {"row", "score", "mh", "age", "width_pc", *ORBIT})
    ssp = np.zeros(len(columns["row"]), int)
    for number, (mh, age) in enumerate(run.ssps):
        ssp[(columns["mh"] == mh) & (columns["age"] == age)] = number
    return columns | {"ssp": ssp, "minus_log_p": minus_log_p_of(run, tile)}


def scrambled_stars(run: Run, tile: int) -> Arrays:
    """The same of those stars of its scrambled copy that were searched."""
    rows = sky_of(run).rows(TILE_LEVEL, tile)
    best, ssp, scores = np.full(len(rows), np.nan, RESULT), np.zeros(len(rows), int), []
    for number, key in enumerate(run.ssps):
        results = load_results(run, Search(key, null=True), rows)[0]
        better = results["score"] > np.nan_to_num(best["score"], nan=-np.inf)
        best[better], ssp[better] = results[better], number
        scores.append(results["score"].copy())
    kept = np.flatnonzero(np.isfinite(best["score"]))
    places = tile_stars(run, tile, kept)
    columns = {name: best[name][kept] for name in RESULT.names or ()} | {"l": places["l"], "b": places["b"]}
    minus_log_p = calibration_of(run, tile).minus_log_p(np.column_stack(scores)[kept])
    return columns | {"row": rows.start + kept, "ssp": ssp[kept], "minus_log_p": minus_log_p}


class Seeds:
    """The stars that start fits, best first. Once a stream is taken out, their scores are only upper limits."""

    def __init__(self, run: Run, tile: int, stars: Arrays, null: bool = False) -> None:
        self._run, self._calibration = run, calibration_of(run, tile)
        self._filter = lambda ssp: filter_window(run, run.ssps[ssp], (TILE_LEVEL, tile), null)
        self._small_windows = BoundedCache[Window](_SMALL_WINDOWS_BYTES, sys.getsizeof)
        self._last_window: dict[int, Window] = {}
        followed = is_followed(run, stars["minus_log_p"])
        self._table = {name: values[followed] for name, values in stars.items()}
        self._fresh, self.taken = np.ones(followed.sum(), bool), NO_ROWS

    def take_out(self, rows: np.ndarray, may_have_lent: bool) -> None:
        """Leave out these stars. If they may have lent to the others' scores, those are searched again when due."""
        self.taken = np.append(self.taken, rows[~np.isin(rows, self.taken)])  # a union would sort a whole body again
        self._fresh &= not may_have_lent
        self._table["minus_log_p"][np.isin(self._table["row"], rows)] = 0

    def best(self) -> Seed | None:
        """The most significant star that is left."""
        table = self._table
        while len(left := np.flatnonzero(is_followed(self._run, table["minus_log_p"]))):
            left = left[np.argsort(-table["minus_log_p"][left], kind="stable")]
            if self._fresh[left[0]]:
                return {name: values[left[0]] for name, values in table.items()}
            ssp = int(table["ssp"][left[0]])
            self._search_again(ssp, np.sort(left[~self._fresh[left] & (table["ssp"][left] == ssp)]))
        return None

    def _window(self, ssp: int) -> Window:
        """The tile and its halo, for an SSP. In crowded sky there is never more than one such."""
        if ssp not in self._last_window:
            self._last_window.clear()
            self._last_window[ssp] = self._small_windows.get(ssp, lambda: self._filter(ssp))
        return self._last_window[ssp]

    def _search_again(self, ssp: int, places: np.ndarray) -> None:
        window, table = self._window(ssp), self._table
        scene = scene_of(self._run, self._run.ssps[ssp], window)
        without_stars(scene.index, np.flatnonzero(np.isin(window.rows, self.taken)))
        orbits = find_orbits(scene, window.seeds[np.isin(window.rows_of(window.seeds), table["row"][places])], False)
        verdicts = judge_orbits(scene, orbits)
        for name, values in observed_orbits(orbits, table["l"][places], table["b"][places]).items():
            table[name][places] = values
        table["score"][places] = np.minimum(table["score"][places], verdicts["score"])
        table["minus_log_p"][places] = self._calibration.minus_log_p_in(ssp, table["score"][places])
        table["width_pc"][places], self._fresh[places] = verdicts["width_pc"], True


def first_model(run: Run, seed: Seed) -> Model:
    """The model that a fit starts from: the seed's best orbit, in the tube that gave its score."""
    tube, state = run.config.tube, to_galactocentric(galaxy_of(run), *(seed[name] for name in ORBIT))
    profile = Profile(max(float(seed["width_pc"]), tube.width_pc / 2) / 1000, tube.dispersion_kms)
    return Model(state, int(seed["ssp"]), profile, (-tube.half_length_deg, tube.half_length_deg))
