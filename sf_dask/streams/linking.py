"""One row a stream: join the fits that tiles made on their own, and drop copies and ghosts."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from sf_dask.dynamics.frames import K
from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.sphere import dot
from sf_dask.streams.detection import detection_score
from sf_dask.streams.evaluation import Evaluation, ridge
from sf_dask.streams.fitting import follow, objective
from sf_dask.streams.model.parameters import Model, on_ridge
from sf_dask.streams.model.track import Track
from sf_dask.streams.rules import FITTING, GHOST, LINKING
from sf_dask.streams.sample import NO_ROWS, Sources
from sf_dask.streams.vetting import claimed_rows, evidence_shares

_RIDGE_POINTS = 21


@dataclass(frozen=True)
class Piece:
    """A fit, with enough about its members to compare it with others without reading any star."""

    model: Model
    evidence: float
    score: float  # that, less the cost of its departures
    detection_score: float
    width_deg: float
    rows: np.ndarray
    shares: np.ndarray  # of the evidence, that each of those rows gives
    odds: np.ndarray  # that each belongs
    log_field: np.ndarray  # against which, with any sheet
    members: np.ndarray
    claimed: np.ndarray
    unit_vector: np.ndarray  # along its ridge
    pm: np.ndarray  # there, as vectors

    @classmethod
    def of(cls, fit: Evaluation) -> "Piece":
        matter = fit.weights > LINKING.least_weight
        points = ridge(fit.track, fit.model, np.linspace(*fit.model.extent, _RIDGE_POINTS))
        tangential = points.velocity - points.unit_vector * dot(points.velocity, points.unit_vector)[:, None]
        stars = (
            fit.sample.near.rows[matter],
            evidence_shares(fit)[matter],
            fit.odds[matter],
            fit.sample.near.log_field[matter],
            fit.members,
            claimed_rows(fit),
        )
        return cls(
            fit.model,
            fit.evidence,
            objective(fit),
            detection_score(fit),
            fit.width_deg,
            *stars,
            points.unit_vector,
            tangential / (K * points.distance[:, None]),
        )

    def share_in(self, rows: np.ndarray) -> float:
        """The share of the evidence that comes from these rows."""
        return float(self.shares[np.isin(self.rows, rows)].sum())


@dataclass(frozen=True)
class Candidate:
    """A fit, and the star that started it."""

    piece: Piece
    tile: int
    seed_ssp: int
    seed_score: float
    minus_log_p: float
    reason: str = ""  # why it is not listed


def without_repeats(candidates: Iterable[Candidate]) -> list[Candidate]:
    """The best of each set of fits that hold the same stars, by falling score. Neighbouring tiles make such sets."""
    kept, holders = list[Candidate](), dict[int, int]()
    for found in sorted(candidates, key=lambda found: -found.piece.score):
        members = found.piece.members.tolist()
        shared = Counter(holders[row] for row in members if row in holders)
        if max(shared.values(), default=0) <= LINKING.copy_share * len(members):
            holders |= dict.fromkeys(members, len(kept))
            kept.append(found)
    return kept


def _place_along(stream: Piece, piece: Piece, galaxy: Galaxy) -> tuple[float, float] | None:
    """The arcs that a piece spans on the stream's orbit, if most of it lies on that orbit."""
    model, margin = stream.model, LINKING.longest_gap_deg + np.ptp(piece.model.extent)
    track = Track(galaxy, model.state, model.extent[0] - margin, model.extent[1] + margin)
    points = track.closest(piece.unit_vector, track.nearest_segments(piece.unit_vector))
    points = on_ridge(model, points)
    beyond = np.maximum(np.maximum(model.extent[0] - points.arc, points.arc - model.extent[1]), 0)
    slack = 1 + LINKING.drift_per_deg * beyond
    apart = np.degrees(np.linalg.norm(piece.unit_vector - points.unit_vector, axis=1))
    tangential = points.velocity - piece.unit_vector * dot(points.velocity, piece.unit_vector)[:, None]
    slip = np.linalg.norm(piece.pm * K * points.distance[:, None] - tangential, axis=1)
    agrees = apart < slack * max(LINKING.same_deg, LINKING.same_widths * stream.width_deg)
    agrees &= slip < slack * (LINKING.same_kms + 2 * model.dispersion_kms)
    if agrees.mean() > LINKING.agreeing_share and beyond.min() < LINKING.longest_gap_deg:
        return points.arc.min(), points.arc.max()
    return None


def _joined(stream: Piece, piece: Piece, sources: Sources, others_rows: np.ndarray) -> Piece | None:
    """The stream with a piece that lies along it; with one beyond its ends only if a joint fit explains both."""
    if (span := _place_along(stream, piece, sources.galaxy)) is None:
        return None
    extent = stream.model.extent
    low, high = min(span[0], extent[0]), max(span[1], extent[1])
    if high - low - np.ptp(extent) < min(LINKING.overhang_share * np.ptp(span), FITTING.look_ahead_deg):
        return stream
    members = np.concatenate([stream.members, piece.members])
    joint = follow(replace(stream.model, extent=(low, high)), sources, others_rows, forced=members)
    if joint.evidence < stream.evidence + LINKING.joint_gain_share * piece.evidence * (
        1 - piece.share_in(stream.claimed)
    ):
        return None
    whole = Piece.of(joint)
    return replace(whole, claimed=np.union1d(stream.claimed, whole.claimed))


def link(
    candidates: list[Candidate], sources: Sources, minus_log_p_at: Callable[[Candidate, float], float | None]
) -> tuple[list[Candidate], list[Candidate]]:
    """One candidate for each stream, the most significant first; and the ghosts.

    `minus_log_p_at` calibrates what is left of a candidate's score, and gives None if that is too little to list.
    """
    streams, ghosts = list[Candidate](), []
    for found in sorted(candidates, key=lambda found: (-found.piece.evidence, found.tile)):
        shares = [found.piece.share_in(stream.piece.claimed) for stream in streams]
        owner = int(np.argmax(shares)) if max(shares, default=0) > LINKING.copy_share else None
        for number, stream in enumerate(streams if owner is None else ()):
            others = np.concatenate([NO_ROWS, *(other.piece.claimed for other in streams if other is not stream)])
            if whole := _joined(stream.piece, found.piece, sources, others):
                owner, streams[number] = number, replace(stream, piece=whole)
                break
        if owner is not None:
            each = streams[owner].minus_log_p, found.minus_log_p, minus_log_p_at(streams[owner], 1) or 0
            streams[owner] = replace(streams[owner], minus_log_p=max(each))
        elif sum(shares) < LINKING.ghost_share and (left := minus_log_p_at(found, 1 - sum(shares))) is not None:
            streams.append(replace(found, minus_log_p=left))
        else:
            ghosts.append(replace(found, reason=GHOST))
    return sorted(streams, key=lambda stream: -stream.minus_log_p), ghosts
