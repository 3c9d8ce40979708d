"""The last `streams` task: link the tiles' fits into streams, share out their stars, and name them."""

import numpy as np

from sf_dask.pipeline.calibration import calibration_of, is_listed
from sf_dask.pipeline.candidates import load_candidates
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.corridors import sources_of
from sf_dask.pipeline.schema import ISOCHRONES, STARS, STREAMS
from sf_dask.streams.describe import N_POINTS, Description, describe, share_out
from sf_dask.streams.known_tracks import KnownTrack
from sf_dask.streams.linking import NO_ROWS, Candidate, link
from sf_dask.streams.naming import match_name
from sf_dask.streams.significance import false_alarm, sigma_of

_OF_MEMBERS = [name for name in STARS if name.startswith(("stream", "membership"))]


def _name(stream: Description, tracks: list[KnownTrack]) -> str:
    """That of the known stream it follows, or else one from the Galactic position of its middle."""
    l, b, pm_l_cosb, pm_b = (stream.track[name] for name in ("l", "b", "pm_l_cosb", "pm_b"))
    known = match_name(l, b, pm_l_cosb, pm_b, stream.values["width_deg"], tracks)
    return known or f"SF G{round(l[N_POINTS // 2], 1) % 360:05.1f}{b[N_POINTS // 2]:+05.1f}"


def make_catalogue(run: Run, tiles: list[int], n_stars: int, known: list[KnownTrack]) -> None:
    if run.storage.is_sound("streams") and run.storage.is_sound("members"):
        return

    def surprise_at(piece: Candidate, share: float) -> float | None:
        left = calibration_of(run, piece.tile).surprise_in(piece.seed_ssp, np.array([share * piece.seed_score]))[0]
        surprise = piece.surprise if share == 1 else float(left)
        return surprise if is_listed(run, surprise, n_stars) else None

    candidates = [candidate for tile in tiles for candidate in load_candidates(run, tile)]
    streams = link(candidates, sources_of(run), surprise_at) if candidates else []
    described = [describe(stream.fit, np.array(run.ssps), evidences) for stream, evidences in streams]
    members = (
        share_out(described, run.config.streams.min_membership)
        if described
        else dict.fromkeys(["row", *_OF_MEMBERS], NO_ROWS)
    )

    sizes = {"point": N_POINTS, "mh_grid": len(run.mh), "age_grid": len(run.age)}
    table = {
        name: np.full([len(streams), *map(sizes.__getitem__, variable.dimensions)], np.nan)
        for name, variable in STREAMS.items()
        if name not in ISOCHRONES  # added in writing, as an older run's checkpoint lacks them
    }
    for number, ((stream, evidences), description) in enumerate(zip(streams, described, strict=True)):
        values = description.values | {f"track_{name}": values for name, values in description.track.items()}
        values |= {"significance": sigma_of(stream.surprise), "false_alarm": false_alarm(stream.surprise, n_stars)}
        for name, value in values.items():
            table[name][number] = value
        for ssp, evidence in zip(run.ssps, evidences, strict=True):
            table["score_by_ssp"][number, *run.place_of(ssp)] = evidence
    table["stream"] = np.arange(len(streams))
    table["n_members"] = np.bincount(members["stream"][members["stream"] >= 0], minlength=len(streams))
    table["name"] = np.array([_name(description, known) for description in described], str)
    run.storage.save("members", **members)
    run.storage.save("streams", **table)
