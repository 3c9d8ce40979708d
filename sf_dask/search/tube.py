"""The hypertube: how far stars lie from an orbit (eq. 2), and what each adds to its score (eq. 3)."""

import math
from typing import Any, NamedTuple

import numpy as np

from sf_dask.dynamics.frames import K
from sf_dask.jit import hot, hot_inline
from sf_dask.search.index.pool import pool_vector
from sf_dask.search.layout import (
    AMPLITUDE,
    AXIS_X,
    DEGREES,
    DM,
    DM_PER_LN,
    PARALLAX,
    PARALLAX_WEIGHT,
    PM_A,
    PM_B,
    RV,
    VAR_A,
    VAR_B,
    VAR_DM,
    VAR_RV,
    Setup,
    X,
)
from sf_dask.search.simd.lanes import Lanes, Mask
from sf_dask.search.simd.operations import (
    bits,
    clip,
    cross,
    dot,
    equal,
    least,
    load,
    log,
    minimum,
    scaled,
    shifted,
    spread,
    sqrt,
    where,
)
from sf_dask.search.tracks import ARC, CHORD, DIRECTION, INVERSE_CHORD2, INVERSE_DISTANCE, MOTION, vector_at

N_OBSERVABLES = 6


class Match(NamedTuple):
    """Sixteen entries, each against its closest point on an orbit."""

    residuals: Any  # signed offset on the sky, two proper motions, distance modulus, parallax, velocity
    inverse_distance_kpc: Lanes
    arc: Lanes
    beside: Mask  # false beyond the ends of the track


@hot_inline
def _closest_segment(path: np.ndarray, n_nodes: int, seen: Any) -> Any:
    """Eq. 2, with unit vectors and projected on each segment."""
    best, segment, share, number = spread(1e9), spread(0.0), spread(0.0), spread(0.0)
    for node in range(n_nodes - 1):
        offset, chord = shifted(seen, vector_at(path[node], DIRECTION), -1.0), vector_at(path[node], CHORD)
        along = clip(dot(offset, chord) * path[node, INVERSE_CHORD2], 0.0, 1.0)
        offset = shifted(offset, chord, -along)
        distance2 = dot(offset, offset)
        closer = distance2 < best
        best, segment, share = minimum(distance2, best), where(closer, number, segment), where(closer, along, share)
        number += 1.0
    return segment, share


@hot_inline
def _blend(path: np.ndarray, node: int, row: int, share: Lanes, here: Mask, other: Lanes) -> Lanes:
    return where(here, path[node, row] + share * (path[node + 1, row] - path[node, row]), other)


@hot_inline
def _blend_vector(path: np.ndarray, node: int, row: int, share: Lanes, here: Mask, other: Any) -> Any:
    return (
        _blend(path, node, row, share, here, other[0]),
        _blend(path, node, row + 1, share, here, other[1]),
        _blend(path, node, row + 2, share, here, other[2]),
    )


@hot_inline
def match(path: np.ndarray, n_nodes: int, pool: np.ndarray, at: int) -> Match:
    seen = pool_vector(pool, X, at)
    segment, share = _closest_segment(path, n_nodes, seen)
    point = motion = seen
    inverse_distance_kpc = arc = side = share
    todo = segment >= 0.0
    while bits(todo):  # neighbours in a pool share a few segments, so this beats a gather
        node = int(least(where(todo, segment, 1e9)))
        here = equal(segment, node)
        todo &= ~here
        point = _blend_vector(path, node, DIRECTION, share, here, point)
        motion = _blend_vector(path, node, MOTION, share, here, motion)
        inverse_distance_kpc = _blend(path, node, INVERSE_DISTANCE, share, here, inverse_distance_kpc)
        arc = _blend(path, node, ARC, share, here, arc)
        pole = cross(vector_at(path[node], DIRECTION), vector_at(path[node + 1], DIRECTION))
        side = where(here, dot(shifted(seen, point, -1.0), pole), side)
    norm = 1.0 / sqrt(dot(point, point))
    offset, motion, inverse_distance_kpc = (
        shifted(seen, point, -norm),
        scaled(motion, norm),
        inverse_distance_kpc * norm,
    )
    angle = sqrt(dot(offset, offset))
    axis_a = pool_vector(pool, AXIS_X, at)
    residuals = (
        where(side < 0.0, -angle, angle),
        load(pool, (PM_A, at)) - dot(motion, axis_a),
        load(pool, (PM_B, at)) - dot(motion, cross(seen, axis_a)),
        load(pool, (DM, at)) - (10.0 - DM_PER_LN * log(inverse_distance_kpc)),
        load(pool, (PARALLAX, at)) - inverse_distance_kpc,
        load(pool, (RV, at)) - K * dot(motion, seen) / inverse_distance_kpc,
    )
    place = segment + share
    return Match(residuals, inverse_distance_kpc, arc, (place > 0.0) & (place < n_nodes - 1))


@hot_inline
def precisions(pool: np.ndarray, at: int, inverse_distance_kpc: Lanes, width: float, dispersion: float) -> Any:
    """1 / variance of each observable: the tube's own spread, convolved with the star's error."""
    sky, pm = inverse_distance_kpc * width, inverse_distance_kpc * (dispersion / K)
    return (
        1.0 / (sky * sky),
        1.0 / (load(pool, (VAR_A, at)) + pm * pm),
        1.0 / (load(pool, (VAR_B, at)) + pm * pm),
        1.0 / (load(pool, (VAR_DM, at)) + sky * sky * DM_PER_LN**2),
        load(pool, (PARALLAX_WEIGHT, at)),
        1.0 / (load(pool, (VAR_RV, at)) + dispersion * dispersion),
    )


@hot_inline
def chi_squared(residuals: Any, precision: Any) -> Lanes:
    chi2 = spread(0.0)
    for observable in range(N_OBSERVABLES):
        chi2 += residuals[observable] * residuals[observable] * precision[observable]
    return chi2


@hot_inline
def peak_term(pool: np.ndarray, at: int, precision: Any) -> Lanes:
    """Eq. 3 at the tube's centre, less the floor: or, for `ratio`, less the field's log density."""
    volume = precision[0] * DEGREES**-2 * precision[1] * precision[2] * precision[3] * precision[5]
    return load(pool, (AMPLITUDE, at)) + 0.5 * log(volume)


@hot_inline
def is_in_reach(found: Match, setup: Setup, scale: float) -> Mask:
    reach = minimum(found.inverse_distance_kpc * (setup.width * scale * setup.reach_widths), setup.max_reach)
    return found.beside & (abs(found.residuals[0]) <= reach)


@hot_inline
def terms(found: Match, pool: np.ndarray, at: int, setup: Setup, scale: float) -> Any:
    """Eq. 3 in a tube of `scale` times the full width, and which entries lie inside that tube."""
    width = setup.width * scale
    precision = precisions(pool, at, found.inverse_distance_kpc, width, setup.dispersion * math.sqrt(scale))
    chi2 = chi_squared(found.residuals, precision)
    inside = is_in_reach(found, setup, scale) & (chi2 <= setup.max_chi2)
    return peak_term(pool, at, precision) - 0.5 * chi2, inside


@hot_inline
def own_variances(star: np.ndarray, dm: float, setup: Setup, scale: float) -> Any:
    """The variances of a star about its own trial orbit, in the order of a trial."""
    inverse_distance_kpc = math.exp((10 - dm) / DM_PER_LN)
    pm = (inverse_distance_kpc * setup.dispersion / K) ** 2 * scale
    depth = (inverse_distance_kpc * setup.width * scale * DM_PER_LN) ** 2
    return star[VAR_DM] + depth, star[VAR_A] + pm, star[VAR_B] + pm, star[VAR_RV] + setup.dispersion**2 * scale


@hot
def own_fit(star: np.ndarray, trial: np.ndarray, setup: Setup, scale: float) -> tuple[float, float]:
    """Eq. 3 for a star on its own trial orbit, and its chi-squared."""
    variances = own_variances(star, trial[0], setup, scale)
    inverse_distance_kpc = math.exp((10 - trial[0]) / DM_PER_LN)
    measured = star[DM], star[PM_A], star[PM_B], star[RV]
    chi2 = (star[PARALLAX] - inverse_distance_kpc) ** 2 * star[PARALLAX_WEIGHT]
    volume = (inverse_distance_kpc * setup.width * scale * DEGREES) ** 2
    for column in range(4):
        chi2 += (measured[column] - trial[column]) ** 2 / variances[column]
        volume *= variances[column]
    return star[AMPLITUDE] - (math.log(volume) + chi2) / 2, chi2


@hot_inline
def own_term(star: np.ndarray, trial: np.ndarray, setup: Setup) -> float:
    """What the star itself adds to the score of its trial orbit.

    For `paper` it is eq. 3, as for any star. For `ratio` it is only the star's misfit: that a star lies on
    an orbit drawn through it is no evidence of a stream, however rare the star.
    """
    term, chi2 = own_fit(star, trial, setup, 1.0)
    return -chi2 / 2 if setup.ratio else max(term, 0.0)
