"""The `streams` task of one tile: fit a stream from its best star, take its stars out, and look again."""

from dataclasses import fields
from functools import lru_cache
from typing import Any

import numpy as np

from sf_dask.dynamics.frames import to_galactocentric
from sf_dask.pipeline.calibration import calibration_of, is_listed
from sf_dask.pipeline.context import Run, galaxy_of
from sf_dask.pipeline.corridors import sources_of
from sf_dask.pipeline.sky import TILE_LEVEL
from sf_dask.pipeline.window import filter_window, scene_of
from sf_dask.search.index import without_stars
from sf_dask.search.orbits import find_orbits, judge_orbits, observed_orbits
from sf_dask.streams.fit import follow
from sf_dask.streams.linking import NO_ROWS, Candidate
from sf_dask.streams.model import Model, Profile
from sf_dask.streams.vetting import claimed_rows, clump_of, is_thin

_ORBIT = "l", "b", "distance", "pm_l_cosb", "pm_b", "radial_velocity"
_RESCORED_AT_ONCE = 200
_CLUMP_SHARE = 0.5
_FEWEST_MEMBERS = 5


class _Seeds:
    """A tile's significant stars, best first. Once stars are taken out, their scores are only upper limits."""

    def __init__(self, run: Run, tile: int, n_stars: int) -> None:
        self._run, self._n_stars, self.calibration = run, n_stars, calibration_of(run, tile)
        self._window = lru_cache(maxsize=1)(lambda ssp: filter_window(run, run.ssps[ssp], (TILE_LEVEL, tile)))
        columns = run.storage.load(f"stitched/{tile}", {"row", "score", "mh", "age", "width_pc", *_ORBIT}.__contains__)
        columns["surprise"] = run.storage.load_one(f"calibrated/{tile}", "surprise")
        self.table = {name: values[is_listed(run, columns["surprise"], n_stars)] for name, values in columns.items()}
        pairs = zip(self.table["mh"], self.table["age"], strict=True)
        self.table["ssp"] = np.array([run.ssps.index(pair) if run.has_photometry else 0 for pair in pairs])
        self._fresh, self.taken = np.ones(len(self.table["row"]), bool), NO_ROWS

    def take_out(self, rows: np.ndarray) -> None:
        self.taken, self._fresh[:] = np.union1d(self.taken, rows), False
        self.table["surprise"][np.isin(self.table["row"], rows)] = 0

    def best(self) -> int | None:
        while len(left := np.flatnonzero(is_listed(self._run, self.table["surprise"], self._n_stars))):
            left = left[np.argsort(-self.table["surprise"][left], kind="stable")]
            if self._fresh[left[0]]:
                return int(left[0])
            ssp = int(self.table["ssp"][left[0]])
            self._search_again(
                ssp, np.sort(left[~self._fresh[left] & (self.table["ssp"][left] == ssp)][:_RESCORED_AT_ONCE])
            )
        return None

    def _search_again(self, ssp: int, places: np.ndarray) -> None:
        window, table = self._window(ssp), self.table
        scene = scene_of(self._run, self._run.ssps[ssp], window)
        without_stars(scene.index, np.flatnonzero(np.isin(window.rows, self.taken)))
        orbits = find_orbits(scene, window.seeds[np.isin(window.rows_of(window.seeds), table["row"][places])], False)
        verdicts = judge_orbits(scene, orbits)
        for name, values in observed_orbits(orbits, table["l"][places], table["b"][places]).items():
            table[name][places] = values
        table["score"][places] = np.minimum(table["score"][places], verdicts["score"])
        table["surprise"][places] = self.calibration.surprise_in(ssp, table["score"][places])
        table["width_pc"][places], self._fresh[places] = verdicts["width_pc"], True


def _start(run: Run, seed: dict[str, Any]) -> Model:
    tube, state = run.config.tube, to_galactocentric(galaxy_of(run), *(seed[name] for name in _ORBIT))
    width = max(float(seed["width_pc"]), tube.width_pc / 2) / 1000
    return Model(
        state, int(seed["ssp"]), Profile(width, tube.dispersion_kms), (-tube.half_length_deg, tube.half_length_deg)
    )


def _fit_seeds(run: Run, tile: int, n_stars: int) -> tuple[list[Candidate], bool]:
    seeds, sources, found = _Seeds(run, tile, n_stars), sources_of(run), list[Candidate]()
    for _ in range(run.config.streams.max_fits_per_tile):
        if (place := seeds.best()) is None:
            break
        seed = {name: values[place] for name, values in seeds.table.items()}
        fit = follow(_start(run, seed), sources, seeds.taken)
        share, clump = clump_of(fit)
        if share > _CLUMP_SHARE:  # an object too faint to have been masked; its tails, if any, come next
            seeds.take_out(np.append(clump, seed["row"]))
            continue
        seeds.take_out(np.append(claimed_rows(fit), seed["row"]))
        if len(fit.members) >= _FEWEST_MEMBERS and is_thin(fit):
            found.append(Candidate.of(fit, tile, int(seed["ssp"]), float(seed["score"]), float(seed["surprise"])))
    return found, seeds.best() is None


def fit_tile(run: Run, tile: int, n_stars: int) -> bool:
    """Returns whether it got through all of the tile's significant stars."""
    name = f"candidates/{tile}"
    if not run.storage.is_sound(name):
        found, finished = _fit_seeds(run, tile, n_stars)
        with run.storage.saving(name) as add:
            add("finished", finished)
            for number, candidate in enumerate(found):
                for key, value in (vars(candidate) | vars(candidate.model)).items():
                    if key != "model":
                        add(f"{number}/{key}", value)
    return bool(run.storage.load_one(name, "finished"))


def load_candidates(run: Run, tile: int) -> list[Candidate]:
    arrays = run.storage.load(f"candidates/{tile}")

    def build(kind: Any, number: int, **given: Any) -> Any:
        values = {item.name: arrays[f"{number}/{item.name}"] for item in fields(kind) if item.name not in given}
        return kind(**{key: value if value.ndim else value.item() for key, value in values.items()}, **given)

    numbers = range(sum(key.endswith("/state") for key in arrays))
    models = [
        build(Model, n, extent=tuple(arrays[f"{n}/extent"]), profile=Profile(*arrays[f"{n}/profile"])) for n in numbers
    ]
    return [build(Candidate, number, model=model) for number, model in enumerate(models)]
