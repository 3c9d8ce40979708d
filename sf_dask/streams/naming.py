"""Give a found stream the name of the published track that it follows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from sf_dask.dynamics.frames import sky_basis
from sf_dask.streams.known_tracks import KnownTrack
from sf_dask.streams.sphere import as_vectors, carried, dot, unit

_STEP_DEG = 0.2
_TRACK_ERROR_DEG = 0.8  # published tracks of one stream differ by about this much
_WIDTHS = 2.0
_MOST_TURN_DEG = 20.0
_PM_ERROR, _PM_SHARE = 0.6, 0.1  # in mas/yr, and as a share of the motion
_ALONGSIDE_DEG = 10.0
_SHARE_OF_OVERLAP = 0.6
# With no motion to confirm it, a chance alignment is far likelier, so more of the shorter track must agree.
_SHARE_OF_SHORTER = {True: 0.25, False: 0.5}
_LEAST_DEG = {True: 1.0, False: 3.0}


class _Curve(NamedTuple):
    """Vectors (n, 3) at even steps."""

    towards: np.ndarray
    along: np.ndarray
    motion: np.ndarray
    step_deg: float

    @property
    def length_deg(self) -> float:
        return self.step_deg * (len(self.towards) - 1)


def match_name(
    l: ArrayLike, b: ArrayLike, pm_l_cosb: ArrayLike, pm_b: ArrayLike, width_deg: float, known: Sequence[KnownTrack]
) -> str | None:
    """The points are in order along the stream, either way. `width_deg` is its Gaussian sigma."""
    found = _curve(l, b, pm_l_cosb, pm_b)
    if found is None:
        return None
    tolerance = float(np.hypot(_TRACK_ERROR_DEG, _WIDTHS * np.nan_to_num(width_deg)))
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
    overlap = ~past_an_end & (apart < max(_ALONGSIDE_DEG, 2 * tolerance))

    motion = carried(known.motion[nearest], there, found.towards)
    pm_tolerance2 = _PM_ERROR**2 + _PM_SHARE**2 * dot(motion, motion)
    pm_miss2 = dot(found.motion - motion, found.motion - motion) / pm_tolerance2
    parallel = np.abs(dot(found.along, known.along[nearest])) > np.cos(np.radians(_MOST_TURN_DEG))
    agrees = overlap & parallel & (apart < tolerance) & ~(pm_miss2 > 1)
    if not agrees.any() or agrees.sum() < _SHARE_OF_OVERLAP * overlap.sum():
        return None

    confirmed = bool(np.isfinite(pm_miss2[agrees]).mean() >= 0.5)
    shorter = min(found.length_deg, known.length_deg)
    needed = max(_SHARE_OF_SHORTER[confirmed] * shorter, min(_LEAST_DEG[confirmed], 0.7 * found.length_deg))
    if agrees.sum() * found.step_deg < needed:
        return None
    closeness = np.exp(-((apart / tolerance) ** 2) - np.nan_to_num(pm_miss2))
    return confirmed, float(closeness[agrees].sum() * found.step_deg)
