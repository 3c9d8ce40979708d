"""The stage that finds streams: each tile fits one from its best star, takes its stars out, and looks again."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import healpy
import numpy as np

from sf_dask.dynamics.frames import to_galactocentric
from sf_dask.execution.jobs import Job
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.models import galaxy_of
from sf_dask.pipeline.partition.sky import TILE_LEVEL, describe
from sf_dask.pipeline.stage import Attributes, Driver, Stage
from sf_dask.pipeline.stages.calibration import PEAKS, TAILS, Peak, calibration_of, is_listed, minus_log_p_of
from sf_dask.pipeline.stages.corridors import FIT_INPUTS, sources_of
from sf_dask.pipeline.stages.search.window import filter_window, scene_of
from sf_dask.pipeline.tiles import searched_columns
from sf_dask.search.index.cells import without_stars
from sf_dask.search.orbits import find_orbits, judge_orbits, observed_orbits
from sf_dask.store.products import Product
from sf_dask.store.schema import ORBIT
from sf_dask.streams.fit.model import NO_ROWS, Model, Profile
from sf_dask.streams.fit.optimise import follow
from sf_dask.streams.fit.track import Track
from sf_dask.streams.linking import Candidate, Piece
from sf_dask.streams.rules import LINKING, VETTING
from sf_dask.streams.vetting import claimed_rows, clump_of, is_thin

_TITLE = "fit streams"
_RESCORED_AT_ONCE = 200


class TileFits(NamedTuple):
    candidates: list[Candidate]
    is_finished: bool  # whether it got through all of the tile's significant stars


CANDIDATES = Product("candidates", TileFits)


class _Seeds:
    """A tile's significant stars, best first. Once stars are taken out, their scores are only upper limits."""

    def __init__(self, run: Run, tile: int) -> None:
        self._run, self.calibration = run, calibration_of(run, tile)
        self._window = lru_cache(maxsize=1)(lambda ssp: filter_window(run, run.ssps[ssp], (TILE_LEVEL, tile)))
        columns = searched_columns(run, tile, {"row", "score", "mh", "age", "width_pc", *ORBIT})
        columns["minus_log_p"] = minus_log_p_of(run, tile)
        self.table = {name: values[is_listed(run, columns["minus_log_p"])] for name, values in columns.items()}
        pairs = zip(self.table["mh"], self.table["age"], strict=True)
        self.table["ssp"] = np.array([run.ssps.index(pair) if run.has_photometry else 0 for pair in pairs])
        self._fresh, self.taken = np.ones(len(self.table["row"]), bool), NO_ROWS

    def take_out(self, rows: np.ndarray) -> None:
        self.taken, self._fresh[:] = np.union1d(self.taken, rows), False
        self.table["minus_log_p"][np.isin(self.table["row"], rows)] = 0

    def best(self) -> int | None:
        while len(left := np.flatnonzero(is_listed(self._run, self.table["minus_log_p"]))):
            left = left[np.argsort(-self.table["minus_log_p"][left], kind="stable")]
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
        table["minus_log_p"][places] = self.calibration.minus_log_p_in(ssp, table["score"][places])
        table["width_pc"][places], self._fresh[places] = verdicts["width_pc"], True


def _start(run: Run, seed: dict[str, Any]) -> Model:
    tube, state = run.config.tube, to_galactocentric(galaxy_of(run), *(seed[name] for name in ORBIT))
    width = max(float(seed["width_pc"]), tube.width_pc / 2) / 1000
    return Model(
        state, int(seed["ssp"]), Profile(width, tube.dispersion_kms), (-tube.half_length_deg, tube.half_length_deg)
    )


def _fit_seeds(run: Run, tile: int, claimed: np.ndarray) -> TileFits:
    seeds, sources, found = _Seeds(run, tile), sources_of(run), list[Candidate]()
    if len(claimed):
        seeds.take_out(claimed)
    for _ in range(run.config.streams.max_fits_per_tile):
        if (place := seeds.best()) is None:
            break
        seed = {name: values[place] for name, values in seeds.table.items()}
        fit = follow(_start(run, seed), sources, seeds.taken)
        share, clump = clump_of(fit)
        if share > VETTING.clump_share:  # its tails, if any, come next
            seeds.take_out(np.append(clump, seed["row"]))
            continue
        seeds.take_out(np.append(claimed_rows(fit), seed["row"]))
        if len(fit.members) >= VETTING.fewest_members and is_thin(fit):
            found.append(
                Candidate(Piece.of(fit), tile, int(seed["ssp"]), float(seed["score"]), float(seed["minus_log_p"]))
            )
    return TileFits(found, seeds.best() is None)


def fit_tile(run: Run, tile: int, claimed: np.ndarray) -> TileFits:
    """Fit the streams of a tile, other than those which have `claimed` their rows from another tile."""
    CANDIDATES.ensure(run.storage, lambda: _fit_seeds(run, tile, claimed), tile)
    return CANDIDATES.load(run.storage, tile)


def promising_tiles(run: Run) -> dict[int, Peak]:
    """The tiles that hold a star significant enough to start a stream, the most significant first."""
    peaks = sorted(PEAKS.load(run.storage).items(), key=lambda pair: -pair[1].minus_log_p)
    return {int(tile): peak for tile, peak in peaks if is_listed(run, peak.minus_log_p)}


def _passes_near(line: np.ndarray, tile: int, radius_deg: float) -> bool:
    return bool((line @ healpy.pix2vec(2**TILE_LEVEL, tile, nest=True)).max() > np.cos(np.radians(radius_deg)))


def _next_wave(run: Run, waiting: dict[int, Peak], claimed: np.ndarray) -> list[int]:
    """The tiles that no stronger star's orbit crosses, unless that star's stream has been fitted."""
    galaxy, wave, orbits = galaxy_of(run), [], list[np.ndarray]()
    for tile, peak in waiting.items():
        if any(_passes_near(orbit, tile, LINKING.lead_margin_deg) for orbit in orbits):
            continue
        wave.append(tile)
        if peak.row not in claimed:
            state = to_galactocentric(galaxy, *peak.orbit)
            orbits.append(Track(galaxy, state, -LINKING.lead_reach_deg, LINKING.lead_reach_deg).unit_vector[0])
    return wave


def _fit_in_waves(driver: Driver, _: list[Any]) -> Attributes:
    """A long stream is fitted by the tile of its best star, and the others that it crosses start without its stars."""
    waiting, pieces, crowded = promising_tiles(driver.run), list[Piece](), []

    def job(tile: int) -> Job:
        near = (piece for piece in pieces if _passes_near(piece.unit_vector, tile, LINKING.longest_gap_deg))
        return driver.tile_job("streams", fit_tile, tile, _claimed_by(near))

    while waiting:
        wave = _next_wave(driver.run, waiting, _claimed_by(pieces))
        for tile, fits in zip(wave, driver.executor.run(_TITLE, list(map(job, wave))), strict=True):
            del waiting[tile]
            pieces += [found.piece for found in fits.candidates]
            crowded += [] if fits.is_finished else [tile]
    return {"calibration": {"crowded_tiles": [describe(TILE_LEVEL, tile) for tile in sorted(crowded)]}}


def _claimed_by(pieces: Iterable[Piece]) -> np.ndarray:
    return np.concatenate([NO_ROWS, *(piece.claimed for piece in pieces)])


STAGES = (
    Stage(
        _TITLE,
        conclude=_fit_in_waves,
        inputs=(*FIT_INPUTS, TAILS, PEAKS),
        settings=("streams.max_false_alarm", "streams.max_fits_per_tile"),
        products=(CANDIDATES,),
    ),
)
