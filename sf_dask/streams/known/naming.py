"""Give a found stream the name of the published track that it follows."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from sf_dask.dynamics.frames import sky_basis
from sf_dask.dynamics.sphere import as_vectors, carried, dot, unit
from sf_dask.streams.known.tracks import KnownTrack
from sf_dask.streams.rules import NAMING

_STEP_DEG = 0.2


class _Curve(NamedTuple):
    """Vectors (n, 3) at even steps."""

    towards: np.ndarray
    along: np.ndarray
    motion: np.ndarray
    step_deg: float

    @property
    def length_deg(self) -> float:
        return self.step_deg * (len(self.towards) - 1)


def name_of(track: Mapping[str, np.ndarray], width_deg: float, known: Sequence[KnownTrack]) -> str:
    """The name of the known stream that a track follows, or else one from the Galactic position of its middle."""
    l, b, middle = track["l"], track["b"], len(track["l"]) // 2
    matched = match_name(l, b, track["pm_l_cosb"], track["pm_b"], width_deg, known)
    return matched or f"SF G{round(l[middle], 1) % 360:05.1f}{b[middle]:+05.1f}"


def match_name(
    l: ArrayLike, b: ArrayLike, pm_l_cosb: ArrayLike, pm_b: ArrayLike, width_deg: float, known: Sequence[KnownTrack]
) -> str | None:
    """The name of the known track that these points follow, if any. They are in order along the stream, either way."""
    found = _curve(l, b, pm_l_cosb, pm_b)
    if found is None:
        return None
    tolerance = float(np.hypot(NAMING.track_error_deg, NAMING.widths * np.nan_to_num(width_deg)))
    middle = found.towards[len(found.towards) // 2]
    matches = []
    for track in known:
        towards = sky_basis(track.l, track.b)[0]
        longest_step = _chord_deg(np.diff(towards, axis=0)).max(initial=0)
        if _chord_deg(towards - middle).min() > found.length_deg / 2 + longest_step + tolerance + _STEP_DEG:
            continue
        curve = _curve(track.l, track.b, track.pm_l_cosb, track.pm_b)
        if curve is not None and (merit := _merit(found, curve, tolerance)):
            matches.append((merit, track.name))
    return max(matches)[1] if matches else None


def _chord_deg(differences: np.ndarray) -> np.ndarray:
    return np.degrees(np.sqrt(dot(differences, differences)))


def _curve(l: ArrayLike, b: ArrayLike, pm_l_cosb: ArrayLike, pm_b: ArrayLike) -> _Curve | None:
    """None if the points span no length. Points without a position are padding."""
    towards, motion = as_vectors(np.atleast_1d(l), b, pm_l_cosb, pm_b)
    placed = np.isfinite(towards).all(axis=1)
    towards, motion = towards[placed], motion[placed]
    arc = np.concatenate([[0], np.cumsum(_chord_deg(np.diff(towards, axis=0)))])
    if not arc[-1] > 0:
        return None
    even = np.linspace(0, arc[-1], max(int(arc[-1] / _STEP_DEG), 4) + 1)
    towards, motion = (np.column_stack([np.interp(even, arc, axis) for axis in v.T]) for v in (towards, motion))
    towards = unit(towards)
    # Over a degree each way, so that a track's small wiggles do not count as turns.
    rows, reach = np.arange(len(even)), round(1 / _STEP_DEG)
    chord = towards[np.minimum(rows + reach, rows[-1])] - towards[np.maximum(rows - reach, 0)]
    along = unit(chord - dot(chord, towards)[:, None] * towards)
    return _Curve(towards, along, motion, float(_chord_deg(np.diff(towards, axis=0)).mean()))


def _merit(found: _Curve, known: _Curve, tolerance: float) -> tuple[bool, float] | None:
    """Whether motions confirm the match, and the length that agrees weighted by how well. None for no match."""
    nearest = KDTree(known.towards).query(found.towards)[1]
    there = known.towards[nearest]
    offset = found.towards - there
    ahead = np.degrees(dot(offset, known.along[nearest]))
    past_an_end = ((nearest == 0) & (ahead < 0)) | ((nearest == len(known.towards) - 1) & (ahead > 0))
    apart = _chord_deg(offset)
    overlap = ~past_an_end & (apart < max(NAMING.alongside_deg, 2 * tolerance))

    motion = carried(known.motion[nearest], there, found.towards)
    pm_tolerance2 = NAMING.pm_error**2 + NAMING.pm_share**2 * dot(motion, motion)
    pm_miss2 = dot(found.motion - motion, found.motion - motion) / pm_tolerance2
    parallel = np.abs(dot(found.along, known.along[nearest])) > np.cos(np.radians(NAMING.most_turn_deg))
    agrees = overlap & parallel & (apart < tolerance) & ~(pm_miss2 > 1)
    if not agrees.any() or agrees.sum() < NAMING.share_of_overlap * overlap.sum():
        return None

    confirmed = bool(np.isfinite(pm_miss2[agrees]).mean() >= 0.5)
    shorter = min(found.length_deg, known.length_deg)
    share = NAMING.confirmed_share if confirmed else NAMING.unconfirmed_share
    least_deg = NAMING.confirmed_deg if confirmed else NAMING.unconfirmed_deg
    needed = max(share * shorter, min(least_deg, NAMING.short_stream_share * found.length_deg))
    if agrees.sum() * found.step_deg < needed:
        return None
    closeness = np.exp(-((apart / tolerance) ** 2) - np.nan_to_num(pm_miss2))
    return confirmed, float(closeness[agrees].sum() * found.step_deg)
