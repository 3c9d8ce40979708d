"""An envelope around the tubes of a set of orbits. It errs only on the generous side.

It has sixteen slices along the star's direction of motion, each with a range of cross-track offset, proper
motion and distance.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sf_dask.dynamics.frames import K
from sf_dask.jit import hot, hot_inline
from sf_dask.search.lanes import WIDTH, Lanes
from sf_dask.search.layout import AXIS_X, DM_PER_LN, Setup, X, halo_radius
from sf_dask.search.simd import (
    bits,
    counting_from,
    cross,
    dot,
    greatest,
    least,
    load,
    lowest_bit,
    maximum,
    minimum,
    scaled,
    shifted,
    spread,
    sqrt,
    store,
    where,
)
from sf_dask.search.tracks import DIRECTION, MOTION, NEARNESS, node_vector, vector_at

# Each quantity has a row of minima and, after it, a row of maxima.
OFFSET, PM_ALONG, PM_ACROSS, NEARNESS_RANGE = 0, 2, 4, 6
_AHEAD = 8  # of the scratch rows only
FAR = 1e9


class Envelope(NamedTuple):
    frame: np.ndarray  # the star's direction, its direction of motion, and the pole of the two
    ranges: np.ndarray  # (row, slice)
    scratch: np.ndarray
    queue: np.ndarray  # the blocks that a query has to read
    found: np.ndarray  # and the entries that pass


def empty_envelope(n_blocks: int) -> Envelope:
    return Envelope(
        np.zeros(9, np.float32),
        np.zeros((8, WIDTH), np.float32),
        np.zeros((10, WIDTH), np.float32),
        np.zeros(n_blocks + WIDTH, np.int32),
        np.zeros((n_blocks + 1) * WIDTH, np.int32),
    )


@hot_inline
def half_span(setup: Setup) -> float:
    return math.sin(min(halo_radius(setup), math.pi / 2))


@hot
def open_envelope(envelope: Envelope, star: np.ndarray, trial: np.ndarray, setup: Setup) -> None:
    """Start an empty envelope, along the way that `trial` moves on the sky as seen from a Sun at rest."""
    seen, axis_a = vector_at(star, X), vector_at(star, AXIS_X)
    axis_b = cross(seen, axis_a)
    speed_per_pm = K * math.exp((trial[0] - 10) / DM_PER_LN)
    a = trial[1] * speed_per_pm + dot(setup.sun_velocity, axis_a) + 1e-6
    b = trial[2] * speed_per_pm + dot(setup.sun_velocity, axis_b)
    along = scaled(shifted(scaled(axis_a, a), axis_b, b), 1 / math.hypot(a, b))
    pole = cross(seen, along)
    for axis in range(3):
        envelope.frame[axis], envelope.frame[3 + axis], envelope.frame[6 + axis] = (seen[axis], along[axis], pole[axis])
    for row in range(8):
        store(envelope.ranges, (row, 0), spread(-FAR if row % 2 else FAR))


@hot_inline
def in_frame(frame: np.ndarray, nodes: np.ndarray, node: int) -> Any:
    """A node's position and proper motion along and across the frame, for every lane."""
    along, pole = vector_at(frame, 3), vector_at(frame, 6)
    seen, motion = node_vector(nodes, node, DIRECTION), node_vector(nodes, node, MOTION)
    pm = shifted(motion, seen, -dot(motion, seen))
    return dot(seen, along), dot(seen, pole), dot(pm, along), dot(pm, pole)


@hot_inline
def _store_range(scratch: np.ndarray, row: int, a: Lanes, b: Lanes, margin: Any) -> None:
    store(scratch, (row, 0), minimum(a, b) - margin)
    store(scratch, (row + 1, 0), maximum(a, b) + margin)


@hot
def enclose(envelope: Envelope, bundle: Any, chosen: int, setup: Setup) -> None:
    """Widen the envelope to hold the tubes of the bundle's lanes whose bits are set in `chosen`."""
    nodes, scratch = bundle.nodes, envelope.scratch
    first, last = load(bundle.ends, (0, 0)), load(bundle.ends, (1, 0))
    slice_width = 2 * half_span(setup) / WIDTH
    slice_start = counting_from(-WIDTH / 2) * slice_width
    for node in range(int(least(first)), int(greatest(last))):
        todo = bits((first <= node) & (last > node)) & chosen
        if not todo:
            continue
        a, b = in_frame(envelope.frame, nodes, node), in_frame(envelope.frame, nodes, node + 1)
        near_a, near_b = load(nodes, (node, NEARNESS, 0)), load(nodes, (node + 1, NEARNESS, 0))
        reach = minimum(maximum(near_a, near_b) * (setup.reach_widths * setup.width), setup.max_reach)
        seen, motion = node_vector(nodes, node, DIRECTION), node_vector(nodes, node, MOTION)
        change = shifted(node_vector(nodes, node + 1, MOTION), motion, -1.0)
        # A star beside the orbit sees some of its radial motion as proper motion.
        radial = abs(dot(motion, seen)) + sqrt(dot(change, change))
        bend = sqrt(dot(motion, motion)) * (reach + setup.step)
        perspective = (radial + bend) * reach + (sqrt(dot(change, change)) + bend) * (0.5 * setup.step)
        # The closest point lies square to the track, so little of the reach points along the frame.
        ahead, aside = b[0] - a[0], b[1] - a[1]
        slant = minimum(abs(aside) / (sqrt(ahead * ahead + aside * aside) + 1e-9) + abs(a[1]) + reach + setup.step, 1.0)
        slant = where(ahead > 0.0, slant, 1.0)  # except at the tip of a track that doubles back
        sag = setup.step**2 / 4 + 1e-4  # and the rounding of a probe
        _store_range(scratch, OFFSET, a[1], b[1], reach * 1.01 + sag)
        _store_range(scratch, PM_ALONG, a[2], b[2], perspective - radial * reach * (1.0 - slant))
        _store_range(scratch, PM_ACROSS, a[3], b[3], perspective)
        _store_range(scratch, NEARNESS_RANGE, near_a, near_b, near_a * 0.002)
        _store_range(scratch, _AHEAD, a[0], b[0], reach * slant + sag)
        while todo:
            lane = lowest_bit(todo)
            todo &= todo - 1
            touched = (slice_start <= scratch[_AHEAD + 1, lane]) & (slice_start + slice_width >= scratch[_AHEAD, lane])
            for row in range(0, 8, 2):
                low, high = load(envelope.ranges, (row, 0)), load(envelope.ranges, (row + 1, 0))
                store(envelope.ranges, (row, 0), where(touched, minimum(low, scratch[row, lane]), low))
                store(envelope.ranges, (row + 1, 0), where(touched, maximum(high, scratch[row + 1, lane]), high))
