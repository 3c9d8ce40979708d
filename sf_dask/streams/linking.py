"""One row a stream: join the fits that tiles made on their own, and drop copies and ghosts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sf_dask.dynamics.frames import K
from sf_dask.streams.evaluation import LOOK_AHEAD_DEG, Evaluation, ridge
from sf_dask.streams.fit import choose_ssp, follow
from sf_dask.streams.model import Model, Sources, basis, displaced
from sf_dask.streams.track import Track, dot
from sf_dask.streams.vetting import claimed_rows, evidence_shares, width_deg

NO_ROWS = np.zeros(0, np.int64)

_COPY_SHARE = 0.7
_GHOST_SHARE = 0.4
_LONGEST_GAP_DEG = 30.0
_SAME_DEG, _SAME_KMS = 1.5, 25.0  # how close a piece must lie to a stream that it belongs to
_DRIFT_PER_DEG = 0.05  # and how those grow beyond the stream's end


@dataclass(frozen=True)
class Candidate:
    """A fit, the star that started it, and enough about its members to compare it without reading them."""

    model: Model
    evidence: float
    tile: int
    seed_ssp: int
    seed_score: float
    surprise: float
    rows: np.ndarray
    shares: np.ndarray
    members: np.ndarray
    seen: np.ndarray  # along its ridge
    pm: np.ndarray  # there, as vectors

    @classmethod
    def of(cls, fit: Evaluation, tile: int, seed_ssp: int, seed_score: float, surprise: float) -> "Candidate":
        rows, matter = fit.sample.near.rows, fit.weights > 0.01
        points = ridge(fit.track, fit.model, np.linspace(*fit.model.extent, 21))
        pm = (points.velocity - points.seen * dot(points.velocity, points.seen)[:, None]) / (
            K * points.distance[:, None]
        )
        shares, members = evidence_shares(fit)[matter], fit.members
        return cls(
            fit.model,
            fit.evidence,
            tile,
            seed_ssp,
            seed_score,
            surprise,
            rows[matter],
            shares,
            members,
            points.seen,
            pm,
        )

    def share_in(self, rows: np.ndarray) -> float:
        return float(self.shares[np.isin(self.rows, rows)].sum())


@dataclass
class Stream:
    fit: Evaluation
    surprise: float
    claimed: np.ndarray


def _place_along(stream: Stream, piece: Candidate) -> tuple[float, float] | None:
    """The arcs that a piece spans on the stream's orbit, if most of it lies on that orbit."""
    model, margin = stream.fit.model, _LONGEST_GAP_DEG + np.ptp(piece.model.extent)
    track = Track(stream.fit.sources.galaxy, model.state, model.extent[0] - margin, model.extent[1] + margin)
    points = track.closest(piece.seen, track.nearest_segments(piece.seen))
    points = displaced(points, basis(points.arc) @ model.departures.T)
    beyond = np.maximum(np.maximum(model.extent[0] - points.arc, points.arc - model.extent[1]), 0)
    slack = 1 + _DRIFT_PER_DEG * beyond
    apart = np.degrees(np.linalg.norm(piece.seen - points.seen, axis=1))
    tangential = points.velocity - piece.seen * dot(points.velocity, piece.seen)[:, None]
    slip = np.linalg.norm(piece.pm * K * points.distance[:, None] - tangential, axis=1)
    agrees = (apart < slack * max(_SAME_DEG, 4 * width_deg(stream.fit))) & (
        slip < slack * (_SAME_KMS + 2 * model.dispersion)
    )
    return (points.arc.min(), points.arc.max()) if agrees.mean() > 0.7 and beyond.min() < _LONGEST_GAP_DEG else None


def _absorbs(stream: Stream, piece: Candidate, others_rows: np.ndarray) -> bool:
    """Take a piece that lies along the stream; one beyond its ends only if a joint fit explains both."""
    span, old = _place_along(stream, piece), stream.fit
    if span is None:
        return False
    low, high = min(span[0], old.model.extent[0]), max(span[1], old.model.extent[1])
    if high - low - np.ptp(old.model.extent) < min(0.3 * np.ptp(span), LOOK_AHEAD_DEG):
        return True
    members = np.concatenate([old.members, piece.members])
    joint = follow(replace(old.model, extent=(low, high)), old.sources, others_rows, forced=members)
    if joint.evidence < old.evidence + 0.3 * piece.evidence * (1 - piece.share_in(stream.claimed)):
        return False
    stream.fit, stream.claimed = joint, np.union1d(stream.claimed, claimed_rows(joint))
    return True


def link(
    candidates: list[Candidate], sources: Sources, surprise_at: Callable[[Candidate, float], float | None]
) -> list[tuple[Stream, np.ndarray]]:
    """The streams, strongest first, each with its evidence in every SSP.

    `surprise_at` calibrates what is left of a candidate's score, and gives None if that is too little to list.
    """
    streams: list[Stream] = []
    for piece in sorted(candidates, key=lambda piece: (-piece.evidence, piece.tile)):
        shares = [piece.share_in(stream.claimed) for stream in streams]
        owner = streams[int(np.argmax(shares))] if max(shares, default=0) > _COPY_SHARE else None
        for stream in streams:
            others = np.concatenate([NO_ROWS, *(other.claimed for other in streams if other is not stream)])
            if owner is None and _absorbs(stream, piece, others):
                owner = stream
        if owner is not None:
            owner.surprise = max(owner.surprise, piece.surprise)
        elif sum(shares) < _GHOST_SHARE and (surprise := surprise_at(piece, 1 - sum(shares))) is not None:
            fit = follow(piece.model, sources, NO_ROWS)
            streams.append(Stream(fit, surprise, claimed_rows(fit)))
    # The field model took a rich stream partly for field, and so doubts its members.
    cleaner = sources.without(np.concatenate([NO_ROWS, *(stream.fit.members for stream in streams)]))
    chosen = [choose_ssp(follow(stream.fit.model, cleaner, NO_ROWS)) for stream in streams]
    finished = [(replace(stream, fit=fit), by_ssp) for stream, (fit, by_ssp) in zip(streams, chosen, strict=True)]
    return sorted(finished, key=lambda pair: -pair[0].surprise)
