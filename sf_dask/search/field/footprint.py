"""Where on the sky the catalogue has stars, and how much of an orbit lies there."""

from typing import Any

import healpy
import numpy as np

from sf_dask.jit import hot, hot_inline
from sf_dask.search.layout import DEGREES, Setup
from sf_dask.search.simd.lanes import WIDTH, Lanes, Mask
from sf_dask.search.simd.operations import (
    bits,
    clip,
    counting_from,
    cross,
    dot,
    floor,
    maximum,
    minimum,
    scaled,
    shifted,
    sqrt,
    where,
)
from sf_dask.search.simd.shuffles import gather
from sf_dask.search.tracks import ARC, DIRECTION, INVERSE_DISTANCE, PATH_ROWS

LEVEL = 8
NSIDE = 2**LEVEL
SAMPLES_PER_SEGMENT = 4

# An empty pixel is a hole where its neighbours hold this many stars: chance empties 1 in 3,000.
_TELLING_COUNT = 8
_FEW_STARS = 3
_DENSITY_STARS = 300  # the surface density is averaged over at least this many
_DENSITY_LEVEL = 6


def _summed(values: np.ndarray, level: int) -> np.ndarray:
    return values.reshape(12 * 4**level, -1).sum(axis=1)


def _with_neighbours(values: np.ndarray, level: int, pixels: np.ndarray) -> np.ndarray:
    """Nine rows: each pixel's value and its neighbours', with zero where a neighbour is missing."""
    around = np.vstack([pixels, healpy.get_all_neighbours(2**level, pixels, nest=True)])
    return np.where(around >= 0, values[around], 0)


def find_footprint(counts: np.ndarray) -> np.ndarray:
    """The covered pixels of a NESTED map of star counts, resolved as finely as the counts can tell."""
    covered, typical = np.ones(3, bool), np.full(3, 4.0 * _TELLING_COUNT * 4)
    for level in range(LEVEL + 1):
        here = _summed(counts, level)
        covered, typical = np.repeat(covered, 4), np.repeat(typical / 4, 4)
        pixels = np.flatnonzero(covered & (typical >= _TELLING_COUNT / 64))
        if not len(pixels):
            continue
        around = np.sort(_with_neighbours(here, level, pixels), axis=0)
        occupied = (around > 0).sum(axis=0)
        # The median of the occupied neighbours, which neither an edge nor a cluster sways.
        median = around[np.minimum(8 - (occupied - 1) // 2, 8), np.arange(len(pixels))]
        # Among a few stars that median says little, and the coarser level's figure stands.
        inherited = typical[pixels]
        expected = np.where(median >= _FEW_STARS, np.maximum(inherited, median), inherited)
        expected = np.where(occupied >= 5, np.minimum(expected, median), expected)
        typical[pixels] = expected
        empty_area = np.where(occupied == 0, 6, 1)  # nine pixels, less a margin for noise in `expected`
        covered[pixels] = (here[pixels] > 0) | (expected * empty_area < _TELLING_COUNT)
    return covered


def surface_density(counts: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """Stars a square degree of covered sky, as a smooth NESTED map at a coarser level."""
    centres = healpy.pix2ang(2**_DENSITY_LEVEL, np.arange(12 * 4**_DENSITY_LEVEL), nest=True)
    pixel_area = healpy.nside2pixarea(NSIDE, degrees=True)
    density = np.full(len(centres[0]), max(counts.sum(), 1) / (max(covered.sum(), 1) * pixel_area))
    for level in range(1, _DENSITY_LEVEL + 1):
        pixels = np.arange(12 * 4**level)
        stars, area = (
            healpy.get_interp_val(
                _with_neighbours(_summed(values, level), level, pixels).sum(axis=0), *centres, nest=True
            )
            for values in (counts, covered * pixel_area)
        )
        # Judged by the coarser estimate too, so that empty sky beside a rich patch is refined as well.
        enough = (np.maximum(stars, density * area) >= _DENSITY_STARS) & (stars > 0)
        density[enough] = stars[enough] / area[enough]
    return density


def ring_ordered(covered: np.ndarray) -> np.ndarray:
    """The form that the kernels read."""
    return healpy.reorder(covered.astype(np.uint8), n2r=True).astype(np.uint8)


@hot_inline
def _longitude_in_quarters(x: Lanes, y: Lanes) -> Lanes:
    """atan2 as a share of a right angle, from 0 to 4, good to 1e-5 radians."""
    t = minimum(abs(x), abs(y)) / maximum(maximum(abs(x), abs(y)), 1e-30)
    t2 = t * t
    angle = t * (0.9998660 + t2 * (-0.3302995 + t2 * (0.1801410 + t2 * (-0.0851330 + t2 * 0.0208351)))) * (2 / np.pi)
    angle = where(abs(y) > abs(x), 1.0 - angle, angle)
    angle = where(x < 0.0, 2.0 - angle, angle)
    return minimum(where(y < 0.0, 4.0 - angle, angle), 3.9999995)


@hot
def is_covered(footprint: np.ndarray, points: Any) -> Mask:
    """Look sixteen directions up in a RING map (Gorski et al. 2005, section 4.1). Float32 holds its pixels' numbers."""
    off_axis2 = points[0] * points[0] + points[1] * points[1]
    norm2 = off_axis2 + points[2] * points[2]
    z, turn = points[2] / sqrt(norm2), _longitude_in_quarters(points[0], points[1])

    rising, falling = floor((0.5 + turn - 0.75 * z) * NSIDE), floor((0.5 + turn + 0.75 * z) * NSIDE)
    ring = rising - falling + (NSIDE + 1)
    place = floor((rising + falling - (ring - 2.0 * floor(0.5 * ring)) + (2 - NSIDE)) * 0.5)
    place -= floor(place * (0.25 / NSIDE)) * (4 * NSIDE)
    in_belt = (ring - 1.0) * (4 * NSIDE) + place + 2 * NSIDE * (NSIDE - 1)

    depth, within_quarter = sqrt(3.0 * off_axis2 / (norm2 * (1.0 + abs(z)))) * NSIDE, turn - floor(turn)
    ring = floor(within_quarter * depth) + floor((1.0 - within_quarter) * depth) + 1.0
    in_cap = floor(turn * ring) + where(z > 0.0, 2.0 * ring * (ring - 1.0), 12 * NSIDE**2 - 2.0 * ring * (ring + 1.0))
    return gather(footprint, clip(where(abs(z) <= 2 / 3, in_belt, in_cap), 0.0, 12 * NSIDE**2 - 1)) > 0.0


@hot_inline
def _directions(path: np.ndarray, at: Lanes) -> Any:
    return gather(path, at + DIRECTION), gather(path, at + (DIRECTION + 1)), gather(path, at + (DIRECTION + 2))


@hot_inline
def _covered_samples(footprint: np.ndarray, path: np.ndarray, first: int, n_nodes: int, setup: Setup) -> Any:
    """A bit for each sample of the four segments from `first`: those in the footprint, and those with a flank there."""
    place = counting_from(0.5) * (1 / SAMPLES_PER_SEGMENT)
    share, at = place - floor(place), minimum(floor(place) + first, n_nodes - 2) * PATH_ROWS
    start, end = _directions(path, at), _directions(path, at + PATH_ROWS)
    points = shifted(scaled(start, 1.0 - share), end, share)
    inside = bits(is_covered(footprint, points))
    if inside == (1 << WIDTH) - 1:
        return inside, inside
    pole = cross(start, end)
    flank = minimum(gather(path, at + INVERSE_DISTANCE) * (0.5 * setup.reach_widths * setup.width), setup.max_reach)
    flank /= sqrt(dot(pole, pole)) + 1e-12
    beside = is_covered(footprint, shifted(points, pole, flank)) | is_covered(footprint, shifted(points, pole, -flank))
    return inside, inside | bits(beside)


@hot
def covered_length(footprint: np.ndarray, path: np.ndarray, n_nodes: int, setup: Setup, running: np.ndarray) -> float:
    """Degrees of the track in the footprint. `running` gets the arc and that length after each sample.

    Where only the tube's flank is covered it counts half: stars there can still match.
    """
    length, inside, touched = 0.0, 0, 0
    running[0, 0], running[0, 1] = path[0, ARC], 0.0
    for node in range(n_nodes - 1):
        if node % (WIDTH // SAMPLES_PER_SEGMENT) == 0:
            inside, touched = _covered_samples(footprint, path, node, n_nodes, setup)
        piece = (path[node + 1, ARC] - path[node, ARC]) / SAMPLES_PER_SEGMENT
        for sample in range(SAMPLES_PER_SEGMENT):
            length += ((inside & 1) + (touched & 1)) * (0.5 * DEGREES * piece)
            inside, touched, row = inside >> 1, touched >> 1, node * SAMPLES_PER_SEGMENT + sample + 1
            running[row, 0], running[row, 1] = path[node, ARC] + (sample + 1) * piece, length
    return length


@hot
def covered_share(running: np.ndarray, n_nodes: int, arc: float) -> float:
    """The share of the covered length that comes before `arc`."""
    low, high = 0, (n_nodes - 1) * SAMPLES_PER_SEGMENT
    whole = running[high, 1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if running[middle, 0] <= arc else (low, middle)
    share = (arc - running[low, 0]) / max(running[high, 0] - running[low, 0], 1e-12)
    return (running[low, 1] + min(max(share, 0.0), 1.0) * (running[high, 1] - running[low, 1])) / max(whole, 1e-12)
