"""The stages that make the catalogue: link the tiles' fits, fit each stream once more, share out its stars, name it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sf_dask.execution.jobs import Job
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.stage import Driver, Stage
from sf_dask.pipeline.stages.calibration import PEAKS, TAILS
from sf_dask.pipeline.stages.candidates import CANDIDATES, STREAM_TAIL, listed_minus_log_p, promising_tiles
from sf_dask.pipeline.stages.corridors import FIT_INPUTS, sources_of
from sf_dask.store.products import Arrays, Kept, Product
from sf_dask.streams.fit.describe import Description, describe, share_out
from sf_dask.streams.fit.model import NO_ROWS, Model
from sf_dask.streams.fit.optimise import choose_ssp, follow
from sf_dask.streams.known.naming import name_of
from sf_dask.streams.known.tracks import KnownTrack
from sf_dask.streams.linking import link, without_repeats
from sf_dask.streams.rejected import describe_rejected


class Linked(NamedTuple):
    """The streams, the most significant first."""

    minus_log_p: np.ndarray
    detection_scores: np.ndarray
    models: list[Model]  # from which their final fits start
    members: np.ndarray  # the rows of all of them


class StreamFit(NamedTuple):
    model: Model
    score_by_ssp: np.ndarray
    description: Description


LINKED = Product("linked", Linked, Kept.AS_FILES, compressed=True)
REJECTED = Product("rejected", Arrays)
"""The variables of `rejected`."""
FITS = Product("fits", StreamFit, Kept.AS_FILES, compressed=True)
MEMBERS = Product("members", Arrays, Kept.AS_FILES, compressed=True)
"""The `row` of each star near any stream, and its variables of `stars`."""
NAMES = Product("names", np.ndarray, Kept.AS_FILES)


def link_streams(run: Run) -> None:
    """Join the tiles' fits, so that each stream has one, and list those that are no streams."""
    if LINKED.is_sound(run.storage) and REJECTED.is_sound(run.storage):
        return
    by_tile, sources = [CANDIDATES.load(run.storage, tile) for tile in promising_tiles(run)], sources_of(run)
    streams, ghosts = link(
        [found for fits in by_tile for found in fits.candidates], sources, partial(listed_minus_log_p, run)
    )
    rejected = without_repeats([*ghosts, *(found for fits in by_tile for found in fits.rejected)])
    REJECTED.save(run.storage, describe_rejected(rejected, sources.galaxy, np.array(run.ssps)))
    members = np.concatenate([NO_ROWS, *(stream.piece.members for stream in streams)])
    minus_log_p = np.array([stream.minus_log_p for stream in streams])
    scores = np.array([stream.piece.detection_score for stream in streams])
    LINKED.save(run.storage, Linked(minus_log_p, scores, [stream.piece.model for stream in streams], members))


def stream_numbers(run: Run) -> range:
    """The numbers of the run's streams."""
    return range(len(LINKED.part(run.storage, "minus_log_p")))


def final_fit(run: Run, stream: int) -> StreamFit:
    """Fit a stream in its best SSP, and draw its errors. It needs only what a finished store keeps."""
    # The field model took a rich stream partly for field, and so doubts its members.
    sources = sources_of(run, LINKED.part(run.storage, "members"))
    fit, score_by_ssp = choose_ssp(follow(LINKED.part(run.storage, f"models/{stream}"), sources, NO_ROWS))
    return StreamFit(fit.model, score_by_ssp, describe(fit, np.array(run.ssps), score_by_ssp))


def fit_stream(run: Run, stream: int) -> None:
    """Leave the checkpoint of a stream's final fit."""
    FITS.ensure(run.storage, lambda: final_fit(run, stream), stream)


def _fitting_jobs(driver: Driver) -> list[Job]:
    streams = stream_numbers(driver.run)
    return [driver.executor.job("streams", f"stream {stream}", fit_stream, driver.run, stream) for stream in streams]


def _descriptions(run: Run) -> list[Description]:
    return [FITS.part(run.storage, "description", stream) for stream in stream_numbers(run)]


def choose_members(run: Run) -> None:
    """Give each star near any stream to the likeliest."""

    def choose() -> Arrays:
        described = _descriptions(run)
        return (
            share_out(described, run.config.streams.min_membership)
            if described
            else {"row": NO_ROWS, "stream": NO_ROWS}
        )

    MEMBERS.ensure(run.storage, choose)


def name_streams(run: Run, known: list[KnownTrack]) -> None:
    """Name each stream after the known track that it follows, or else after its place."""

    def name() -> np.ndarray:
        return np.array([name_of(each.track, each.values["width_deg"], known) for each in _descriptions(run)], str)

    NAMES.ensure(run.storage, name)


STAGES = (
    Stage(
        "link streams",
        lambda driver: driver.once("streams", link_streams),
        inputs=(*FIT_INPUTS, TAILS, PEAKS, STREAM_TAIL, CANDIDATES),
        products=(LINKED, REJECTED),
    ),
    Stage("final fits", _fitting_jobs, inputs=(*FIT_INPUTS, LINKED), products=(FITS,)),
    Stage(
        "members",
        lambda driver: driver.once("streams", choose_members),
        inputs=(LINKED, FITS),
        settings=("streams.min_membership",),
        products=(MEMBERS,),
    ),
    Stage(
        "names",
        lambda driver: driver.once("streams", name_streams, driver.request.inputs.tracks),
        inputs=(LINKED, FITS),
        files=("known_tracks",),
        products=(NAMES,),
    ),
)
