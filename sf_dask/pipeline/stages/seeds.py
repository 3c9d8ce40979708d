"""A tile's significant stars, from which streams are fitted: those of the real sky, or of its scrambled copy."""

import sys
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from sf_dask.dynamics.frames import to_galactocentric
from sf_dask.paging import BoundedCache
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.models import galaxy_of, setup_of
from sf_dask.pipeline.partition.batches import Search
from sf_dask.pipeline.partition.null_sample import in_null_sample
from sf_dask.pipeline.partition.sky import TILE_LEVEL, sky_of
from sf_dask.pipeline.stages.calibration import calibration_of, is_listed, minus_log_p_of
from sf_dask.pipeline.stages.search.scoring import RESULT, load_results
from sf_dask.pipeline.stages.search.window import Window, filter_window, scene_of
from sf_dask.pipeline.tiles import searched_columns, tile_stars
from sf_dask.search.index.cells import without_stars
from sf_dask.search.layout import Setup
from sf_dask.search.orbits import find_orbits, judge_orbits, observed_orbits
from sf_dask.search.templates import LOWEST_TERM, TEMPLATES
from sf_dask.store.products import Arrays
from sf_dask.store.schema import ORBIT
from sf_dask.streams.model.parameters import Model, Profile
from sf_dask.streams.sample import NO_ROWS

Seed = dict[str, Any]

OWN_TUBE = -1
"""The `template` of a star that the search itself has scored."""

_SMALL_WINDOWS_BYTES = 60_000_000
_MOST_TEMPLATE_SSPS = 4
_TEMPLATE_COST = 3.0  # in score. Chance fills a dense tube more easily, and would start most of a tile's fits.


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


def template_ssps(run: Run) -> list[int]:
    """The numbers of the SSPs in which templates are tried: a few across the grid, or none."""
    streams = run.config.streams
    if streams.detection == "star" or run.config.statistic != "ratio" or not streams.template_effort:
        return []
    return np.unique(np.linspace(0, len(run.ssps) - 1, _MOST_TEMPLATE_SSPS).round().astype(int)).tolist()


def widest_query(run: Run) -> Setup:
    """The run's setup, with the lowest term that it or any template asks of an index."""
    setup = setup_of(run)
    return setup._replace(lowest_term=min(setup.lowest_term, LOWEST_TERM)) if template_ssps(run) else setup


def _search(run: Run, ssp: int, template: int, window: Window, chosen: np.ndarray) -> Arrays:
    """The best orbit of each star among the chosen seeds of a window, in a template or in the run's own tube."""
    scene = scene_of(run, run.ssps[ssp], window)
    if template != OWN_TUBE:
        chosen = chosen & TEMPLATES[template].suits(window.seeds)
        scene = scene._replace(setup=TEMPLATES[template].setup(scene.setup))
    orbits = find_orbits(scene, window.seeds[chosen], False)
    verdicts, rows = judge_orbits(scene, orbits), window.rows_of(orbits.seeds)
    l, b = window.positions[rows - window.first_row].T
    scores = verdicts["score"] - (template != OWN_TUBE) * _TEMPLATE_COST
    columns = {"row": rows, "l": l, "b": b, "score": scores, "width_pc": verdicts["width_pc"]}
    return columns | observed_orbits(orbits, l, b) | {"ssp": 0 * rows + ssp, "template": 0 * rows + template}


def template_stars(run: Run, ssp: int, window: Window, allowed: np.ndarray | bool = True) -> Arrays:
    """The orbits and scores of those of a window's `allowed` seeds that are in a template's sample."""
    rows, effort, tables = window.rows_of(window.seeds), run.config.streams.template_effort, []
    for number, template in enumerate(TEMPLATES):
        sample = template.samples(window.seeds, rows, ssp * len(TEMPLATES) + number, effort)
        tables.append(_search(run, ssp, number, window, sample & allowed))
    return _joined(tables)


def _joined(tables: list[Arrays]) -> Arrays:
    """The columns of the last table."""
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[-1]}


class Seeds:
    """The stars that start fits, best first. Once a stream is taken out, their scores are only upper limits."""

    def __init__(self, run: Run, tile: int, stars: Arrays, null: bool = False) -> None:
        self._run, self._calibration, self._null = run, calibration_of(run, tile), null
        self._filter = lambda ssp: filter_window(run, run.ssps[ssp], (TILE_LEVEL, tile), null, widest_query(run))
        self._small_windows = BoundedCache[Window](_SMALL_WINDOWS_BYTES, sys.getsizeof)
        self._last_window: dict[int, Window] = {}
        self._table = self._followed(stars | {"template": np.full(len(stars["minus_log_p"]), OWN_TUBE)})
        self._has_tried_templates, self.taken = False, NO_ROWS

    def _followed(self, stars: Arrays) -> Arrays:
        followed = is_followed(self._run, stars["minus_log_p"])
        return {name: values[followed] for name, values in stars.items()} | {"fresh": np.ones(followed.sum(), bool)}

    def take_out(self, rows: np.ndarray, may_have_lent: bool) -> None:
        """Leave out these stars. If they may have lent to the others' scores, those are searched again when due."""
        self.taken = np.append(self.taken, rows[~np.isin(rows, self.taken)])  # a union would sort a whole body again
        self._table["fresh"] &= not may_have_lent
        self._table["minus_log_p"][np.isin(self._table["row"], rows)] = 0

    def best(self) -> Seed | None:
        """The most significant star that is left."""
        if not self._has_tried_templates:  # only now, as the streams of other tiles have been taken out
            self._table = _joined([self._table, *map(self._try_templates, template_ssps(self._run))])
            self._has_tried_templates = True
        table = self._table
        while len(left := np.flatnonzero(is_followed(self._run, table["minus_log_p"]))):
            best = left[table["minus_log_p"][left].argmax()]
            if table["fresh"][best]:
                return {name: values[best] for name, values in table.items()}
            ssp, template = int(table["ssp"][best]), int(table["template"][best])
            left = left[~table["fresh"][left] & (table["ssp"][left] == ssp) & (table["template"][left] == template)]
            self._search_again(ssp, template, left)
        return None

    def _window(self, ssp: int) -> Window:
        """The tile and its halo, for an SSP. In crowded sky there is never more than one such."""
        if ssp not in self._last_window:
            self._last_window.clear()
            self._last_window[ssp] = self._small_windows.get(ssp, lambda: self._filter(ssp))
        return self._last_window[ssp]

    def _without_taken(self, ssp: int) -> Window:
        window = self._window(ssp)
        without_stars(window.index, np.flatnonzero(np.isin(window.rows, self.taken)))
        return window

    def _try_templates(self, ssp: int) -> Arrays:
        """A template's score is ranked as if it were a star's own."""
        run, window = self._run, self._without_taken(ssp)
        rows = window.rows_of(window.seeds)
        allowed = ~np.isin(rows, self.taken) & (in_null_sample(sky_of(run), run.config, rows) if self._null else True)
        stars = template_stars(run, ssp, window, allowed)
        return self._followed(stars | {"minus_log_p": self._calibration.minus_log_p_in(ssp, stars["score"])})

    def _search_again(self, ssp: int, template: int, places: np.ndarray) -> None:
        window, table = self._without_taken(ssp), self._table
        found = _search(self._run, ssp, template, window, np.isin(window.rows_of(window.seeds), table["row"][places]))
        found["score"] = np.minimum(table["score"][places], found["score"])
        for name, values in found.items():
            table[name][places] = values
        table["minus_log_p"][places] = self._calibration.minus_log_p_in(ssp, found["score"])
        table["fresh"][places] = True


def first_model(run: Run, seed: Seed) -> Model:
    """The model that a fit starts from: the seed's best orbit, in the tube that gave its score."""
    template = int(seed.get("template", OWN_TUBE))
    tube = run.config.tube if template == OWN_TUBE else TEMPLATES[template]
    state = to_galactocentric(galaxy_of(run), *(seed[name] for name in ORBIT))
    profile = Profile(max(float(seed["width_pc"]), tube.width_pc / 2) / 1000, tube.dispersion_kms)
    return Model(state, int(seed["ssp"]), profile, (-tube.half_length_deg, tube.half_length_deg))
