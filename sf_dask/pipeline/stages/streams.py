"""The stages that make the catalogue: link the tiles' fits, fit each stream once more, share out its stars, name it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sf_dask.dynamics.frames import to_galactocentric, to_observed
from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.execution.jobs import Job
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.models import LIBRARY, continuum_of
from sf_dask.pipeline.partition.sky import TILE_LEVEL, sky_of
from sf_dask.pipeline.stage import Driver, Stage
from sf_dask.pipeline.stages.calibration import PEAKS, TAILS
from sf_dask.pipeline.stages.candidates import CANDIDATES, STREAM_TAIL, listed_minus_log_p, promising_tiles
from sf_dask.pipeline.stages.corridors import FIT_INPUTS, REFITTED_FIELD, sources_of
from sf_dask.pipeline.tiles import n_searched, searched_column
from sf_dask.store.products import Arrays, Kept, Product
from sf_dask.streams.fit.model import NO_ROWS, Model
from sf_dask.streams.fit.optimise import choose_ssp, follow, objective
from sf_dask.streams.known.naming import name_of
from sf_dask.streams.known.tracks import KnownTrack
from sf_dask.streams.linking import Candidate, Piece, link, without_repeats
from sf_dask.streams.posterior.describe import Description, describe, share_out
from sf_dask.streams.posterior.sampling import NOTHING_KNOWN, Constraints, sample_posterior
from sf_dask.streams.rejected import describe_rejected, taken_rows
from sf_dask.streams.rivals import CLAIM, Rivals, claims_of
from sf_dask.streams.rules import COMPACT, VETTING
from sf_dask.streams.significance import false_alarm

_NO_STREAM = -1


class Linked(NamedTuple):
    """The streams, the most significant first."""

    minus_log_p: np.ndarray
    false_alarms: np.ndarray
    detection_scores: np.ndarray
    models: list[Model]  # from which their final fits start
    members: np.ndarray  # the rows of all of them
    claims: np.ndarray  # a CLAIM record for each star that any may hold


class StreamFit(NamedTuple):
    score_by_ssp: np.ndarray
    description: Description
    known: Constraints


LINKED = Product("linked", Linked, Kept.AS_FILES, compressed=True)
REJECTED = Product("rejected", Arrays)
"""The variables of `rejected`."""
TAKEN = Product("taken", Arrays, Kept.AS_FILES, compressed=True)
"""The `row` of each star that a rejected fit took, and the best such fit."""
FITS = Product("fits", StreamFit, Kept.AS_FILES, compressed=True)
MEMBERS = Product("members", Arrays, Kept.AS_FILES, compressed=True)
"""The `row` of each star near any stream, and its variables of `stars`."""
NAMES = Product("names", np.ndarray, Kept.AS_FILES)


def as_linked(streams: list[Candidate], n_trials: int, clusters: Sequence[Piece] = ()) -> Linked:
    """The product of some listed fits, each of which might have arisen in so many places.

    `clusters` claim their stars too, or the final fit of their tails would close on them.
    """
    minus_log_p, pieces = np.array([stream.minus_log_p for stream in streams]), [stream.piece for stream in streams]
    claims = [claims_of(piece, number) for number, piece in enumerate(pieces)]
    claims += [claims_of(piece, _NO_STREAM)[np.isin(piece.rows, piece.claimed)] for piece in clusters]
    return Linked(
        minus_log_p,
        false_alarm(minus_log_p, n_trials),
        np.array([piece.detection_score for piece in pieces]),
        [piece.model for piece in pieces],
        np.concatenate([NO_ROWS, *(piece.members for piece in pieces)]),
        np.concatenate([np.zeros(0, CLAIM), *claims]).view(np.ndarray),
    )


def link_streams(run: Run) -> None:
    """Join the tiles' fits, so that each stream has one, and list those that are no streams."""
    if all(product.is_sound(run.storage) for product in (LINKED, REJECTED, TAKEN)):
        return
    by_tile, sources = [CANDIDATES.load(run.storage, tile) for tile in promising_tiles(run)], sources_of(run)
    streams, ghosts = link(
        [found for fits in by_tile for found in fits.candidates], sources, partial(listed_minus_log_p, run)
    )
    rejected = without_repeats([*ghosts, *(found for fits in by_tile for found in fits.rejected)])
    REJECTED.save(run.storage, describe_rejected(rejected, sources.galaxy, np.array(run.ssps)))
    TAKEN.save(run.storage, taken_rows(rejected))
    clusters = [
        found.piece for found in rejected if found.reason == COMPACT and found.piece.evidence > VETTING.broad_score
    ]
    LINKED.save(run.storage, as_linked(streams, n_searched(run), clusters))


def stream_numbers(run: Run) -> range:
    """The numbers of the run's streams."""
    return range(len(LINKED.part(run.storage, "minus_log_p")))


def _searched_among(run: Run, rows: np.ndarray) -> np.ndarray:
    tiles = np.searchsorted(sky_of(run).edges(TILE_LEVEL), rows, side="right") - 1
    return np.isin(
        rows, np.concatenate([NO_ROWS, *(searched_column(run, tile, "row") for tile in np.unique(tiles).tolist())])
    )


def final_fit(
    run: Run, stream: int, known: Constraints = NOTHING_KNOWN, galaxy: Galaxy | None = None, shares_fields: bool = False
) -> StreamFit:
    """Fit a stream in each SSP of the grid, and draw its posterior. It needs only what a finished store keeps."""
    # The field model took a rich stream partly for field, and so doubts its members.
    sources = sources_of(run, LINKED.part(run.storage, "members"), is_whole=True, shares_fields=shares_fields)
    model, rivals = LINKED.part(run.storage, f"models/{stream}"), Rivals(LINKED.part(run.storage, "claims"), stream)
    sources = sources.with_denser_field(rivals.log_density)
    if galaxy:
        model = replace(model, state=to_galactocentric(galaxy, *to_observed(sources.galaxy, model.state)))
        sources = replace(sources, galaxy=galaxy)
    fit, score_by_ssp = choose_ssp(follow(model, sources, NO_ROWS))
    ssp = run.ssps[fit.model.ssp]
    continuum = continuum_of(run, ssp)
    posterior = sample_posterior(fit, sources.galaxy, continuum, known)
    known = known._replace(
        velocities=known.velocities[np.isin(known.velocities["source_id"], posterior.measured["source_id"])]
    )
    variables, stars = describe(posterior, continuum)
    given = known.velocities_of(posterior.measured["source_id"][np.isin(posterior.fit.sample.near.rows, stars["row"])])
    stars |= {f"refit_{name}": given[name] for name in ("radial_velocity", "radial_velocity_error")}
    stars["odds"] = stars["odds"] * (1 + rivals.odds(stars["row"]))  # against the field alone, as all streams' are
    is_searched = _searched_among(run, stars["row"])
    more = {"score": objective(fit), "grid_mh": ssp[0], "grid_age": ssp[1], "potential": sources.galaxy.name}
    more["n_cut_members"] = (stars["odds"][~is_searched] > 1).sum()
    variables |= {name: np.array(value) for name, value in more.items()}
    return StreamFit(
        score_by_ssp, Description(variables, {name: each[is_searched] for name, each in stars.items()}), known
    )


def fit_stream(run: Run, stream: int) -> None:
    """Leave the checkpoint of a stream's final fit."""
    FITS.ensure(run.storage, lambda: final_fit(run, stream, shares_fields=True), stream)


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
            share_out([each.stars for each in described], run.config.streams.min_membership)
            if described
            else {"row": NO_ROWS, "stream": NO_ROWS}
        )

    MEMBERS.ensure(run.storage, choose)


def name_streams(run: Run, known: list[KnownTrack]) -> None:
    """Name each stream after the known track that it follows, or else after its place."""

    def name() -> np.ndarray:
        return np.array(
            [name_of(each.track, float(each.variables["width_deg"]), known) for each in _descriptions(run)], str
        )

    NAMES.ensure(run.storage, name)


STAGES = (
    Stage(
        "link streams",
        lambda driver: driver.once("streams", link_streams),
        inputs=(*FIT_INPUTS, TAILS, PEAKS, STREAM_TAIL, CANDIDATES),
        products=(LINKED, REJECTED, TAKEN),
    ),
    Stage("final fits", _fitting_jobs, inputs=(*FIT_INPUTS, LIBRARY, LINKED), products=(FITS, REFITTED_FIELD)),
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
