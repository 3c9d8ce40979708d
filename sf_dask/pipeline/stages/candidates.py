"""The stages that find streams: each tile fits one from its best star, takes its stars out, and looks again."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

import healpy
import numpy as np

from sf_dask.dynamics.frames import to_galactocentric
from sf_dask.execution.jobs import Job
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.models import galaxy_of
from sf_dask.pipeline.partition.sky import TILE_LEVEL, describe
from sf_dask.pipeline.stage import Attributes, Driver, Stage
from sf_dask.pipeline.stages.calibration import PEAKS, TAILS, Peak, calibration_of, is_listed
from sf_dask.pipeline.stages.corridors import FIT_INPUTS, sources_of
from sf_dask.pipeline.stages.search.outliers import OUTLIERS
from sf_dask.pipeline.stages.seeds import Seed, Seeds, first_model, is_followed, real_stars, scrambled_stars
from sf_dask.store.checkpoints import NULL_SCORES
from sf_dask.store.products import Kept, Product
from sf_dask.store.schema import COMPLETENESS_GROUP
from sf_dask.store.snapshot import Sighting
from sf_dask.streams.alignment import LINKING
from sf_dask.streams.fitting import follow
from sf_dask.streams.linking import Candidate, Piece, without_repeats
from sf_dask.streams.model.track import Track
from sf_dask.streams.rules import BROAD, DETECTION, NOT_SIGNIFICANT
from sf_dask.streams.sample import NO_ROWS, Sources
from sf_dask.streams.significance import StreamTail, fit_stream_tail, sigma_of
from sf_dask.streams.vetting import vet

_TITLE = "fit streams"


class NullFits(NamedTuple):
    candidates: list[Candidate]  # those that passed vetting
    n_stars: int  # among which they were looked for


class TileFits(NamedTuple):
    candidates: list[Candidate]
    rejected: list[Candidate]
    is_finished: bool  # whether it got through all the stars that are significant by themselves


NULL_FITS = Product("null_fits", NullFits)
STREAM_TAIL = Product("stream_tail", StreamTail, Kept.AS_FILES)
"""Only where whole streams are detected, like NULL_FITS."""
CANDIDATES = Product("candidates", TileFits)


def _by_stream(run: Run) -> bool:
    return run.config.streams.detection == "stream"


def _fit_from(run: Run, seed: Seed, sources: Sources, taken: np.ndarray) -> tuple[Piece, str]:
    """A seed's fit, and why it is no stream. Its corridor is freed here, before any seed is searched again."""
    fit = follow(first_model(run, seed), sources, taken)
    reason, rows = vet(fit)
    return replace(Piece.of(fit), claimed=rows), reason


def fits_from(run: Run, tile: int, seeds: Seeds, sources: Sources) -> Iterator[Candidate]:
    """Fit and vet a stream from each seed that is left. The real sky and the scrambled one both go through this."""
    while seed := seeds.best():
        piece, reason = _fit_from(run, seed, sources, seeds.taken)
        has_lent = not _by_stream(run) or piece.evidence > DETECTION.ghost_score
        seeds.take_out(np.append(piece.claimed, seed["row"]), has_lent)
        yield Candidate(piece, tile, int(seed["ssp"]), float(seed["score"]), float(seed["minus_log_p"]), reason)


def fit_scrambled_tile(run: Run, tile: int) -> NullFits:
    """Follow up the seeds of a tile's scrambled copy."""

    def fit() -> NullFits:
        stars = scrambled_stars(run, tile)
        fits = fits_from(run, tile, Seeds(run, tile, stars, null=True), sources_of(run, null=True))
        passed = [found for found in islice(fits, DETECTION.most_null_fits) if not found.reason]
        return NullFits(passed, len(stars["row"]))

    NULL_FITS.ensure(run.storage, fit, tile)
    return NULL_FITS.load(run.storage, tile)


def _calibrate_streams(driver: Driver, by_tile: list[NullFits]) -> Attributes:
    if not by_tile:
        return {"calibration": {"streams": None}}
    distinct = without_repeats(found for fits in by_tile for found in fits.candidates)
    scores = np.array([found.piece.detection_score for found in distinct])
    tail = fit_stream_tail(scores, sum(fits.n_stars for fits in by_tile))
    STREAM_TAIL.save(driver.run.storage, tail)
    measured = {"null_fits": len(scores), "highest_null_score": float(scores.max(initial=0))}
    measured |= {"measured_to_score": tail.anchor_score, "measured_to_sigma": float(sigma_of(tail.anchor_minus_log_p))}
    return {
        "calibration": {
            "streams": {name: round(value, 2) for name, value in (measured | {"slope": tail.slope}).items()}
        }
    }


@lru_cache(maxsize=2)
def _stream_tail_of(run: Run) -> StreamTail:
    return STREAM_TAIL.load(run.storage)


def listed_minus_log_p(run: Run, found: Candidate, share: float = 1.0) -> float | None:
    """-ln p of a fit with this share of its evidence; None if that is too little to list it."""
    if _by_stream(run):
        minus_log_p = _stream_tail_of(run).minus_log_p(share * found.piece.detection_score)
    elif share == 1:
        minus_log_p = found.minus_log_p
    else:
        left = np.array([share * found.seed_score])
        minus_log_p = float(calibration_of(run, found.tile).minus_log_p_in(found.seed_ssp, left)[0])
    return minus_log_p if is_listed(run, minus_log_p) else None


def _fit_seeds(run: Run, tile: int, claimed: np.ndarray) -> TileFits:
    seeds, candidates, rejected = Seeds(run, tile, real_stars(run, tile)), [], []
    seeds.take_out(claimed, may_have_lent=bool(len(claimed)))
    for found in islice(fits_from(run, tile, seeds, sources_of(run)), run.config.streams.max_fits_per_tile):
        if not found.reason and (minus_log_p := listed_minus_log_p(run, found)) is not None:
            candidates.append(replace(found, minus_log_p=minus_log_p))
        else:
            rejected.append(replace(found, reason=found.reason or NOT_SIGNIFICANT))
    left = seeds.best()
    return TileFits(candidates, rejected, left is None or not is_listed(run, left["minus_log_p"]))


def fit_tile(run: Run, tile: int, claimed: np.ndarray) -> TileFits:
    """Fit the streams of a tile, other than those which have `claimed` their rows from another tile."""
    CANDIDATES.ensure(run.storage, lambda: _fit_seeds(run, tile, claimed), tile)
    return CANDIDATES.load(run.storage, tile)


def promising_tiles(run: Run) -> dict[int, Peak]:
    """The tiles that hold a star significant enough to start a stream, the most significant first."""
    peaks = sorted(PEAKS.load(run.storage).items(), key=lambda pair: -pair[1].minus_log_p)
    return {int(tile): peak for tile, peak in peaks if is_followed(run, peak.minus_log_p)}


def _passes_near(line: np.ndarray, tile: int, radius_deg: float) -> bool:
    return bool((line @ healpy.pix2vec(2**TILE_LEVEL, tile, nest=True)).max() > np.cos(np.radians(radius_deg)))


def _next_wave(run: Run, waiting: dict[int, Peak], claimed: np.ndarray) -> list[int]:
    """The tiles that no stronger star's orbit crosses, unless that star's stream has been fitted."""
    galaxy, wave, orbits = galaxy_of(run), [], list[np.ndarray]()
    for tile, peak in waiting.items():
        if any(_passes_near(orbit, tile, LINKING.lead_margin_deg) for orbit in orbits):
            continue
        wave.append(tile)
        if is_listed(run, peak.minus_log_p) and peak.row not in claimed:
            state = to_galactocentric(galaxy, *peak.orbit)
            orbits.append(Track(galaxy, state, -LINKING.lead_reach_deg, LINKING.lead_reach_deg).unit_vector[0])
    return wave


def _sightings(fits: TileFits) -> list[Sighting]:
    def sighting(found: Candidate) -> Sighting:
        (l,), (b,) = healpy.vec2ang(found.piece.middle, lonlat=True)
        return Sighting(
            place=(l, b), significance=float(sigma_of(found.minus_log_p)), n_members=len(found.piece.members)
        )

    return list(map(sighting, fits.candidates))


def _fit_in_waves(driver: Driver, _: list[Any]) -> Attributes:
    """A long stream is fitted by the tile of its best star, and the others that it crosses start without its stars."""
    waiting, pieces, crowded = promising_tiles(driver.run), list[Piece](), []

    def job(tile: int) -> Job:
        near = (piece for piece in pieces if _passes_near(piece.unit_vector, tile, LINKING.longest_gap_deg))
        return driver.tile_job("streams", fit_tile, tile, _claimed_by(near))._replace(sightings=_sightings)

    while waiting:
        wave = _next_wave(driver.run, waiting, _claimed_by(pieces))
        for tile, fits in zip(wave, driver.executor.run(_TITLE, list(map(job, wave))), strict=True):
            del waiting[tile]
            pieces += [found.piece for found in (*fits.candidates, *fits.rejected) if found.reason in ("", BROAD)]
            crowded += [] if fits.is_finished else [tile]
    return {"calibration": {"crowded_tiles": [describe(TILE_LEVEL, tile) for tile in sorted(crowded)]}}


def _claimed_by(pieces: Iterable[Piece]) -> np.ndarray:
    return np.concatenate([NO_ROWS, *(piece.claimed for piece in pieces)])


STAGES = (
    Stage(
        "null fits",
        lambda driver: driver.each_tile("streams", fit_scrambled_tile) if _by_stream(driver.run) else [],
        _calibrate_streams,
        inputs=(*FIT_INPUTS, TAILS, OUTLIERS, NULL_SCORES),
        settings=("streams.follow_above_sigma",),
        products=(NULL_FITS, STREAM_TAIL),
    ),
    Stage(
        _TITLE,
        conclude=_fit_in_waves,
        inputs=(*FIT_INPUTS, TAILS, PEAKS, STREAM_TAIL),
        settings=("streams.max_false_alarm", "streams.max_fits_per_tile"),
        products=(CANDIDATES,),
        arrays=(COMPLETENESS_GROUP,),  # it writes none, and so removes what no longer holds
    ),
)
