"""An envelope around the tubes of a set of orbits. It errs only on the generous side.

It has sixteen slices along a direction on the sky, each with a range of five quantities. An orbit that comes nearer
moves faster on the sky, so orbits spread along one line in proper motion and distance. The quantities lie along and
across that line, which makes a box around them thin.
"""

from typing import Any, NamedTuple

import numpy as np

from sf_dask.jit import hot, hot_inline
from sf_dask.search.layout import DM_PER_LN, Setup
from sf_dask.search.simd.lanes import WIDTH, Lanes, Mask, lazy_zeros
from sf_dask.search.simd.operations import (
    bits,
    clip,
    counting_from,
    cross,
    dot,
    greatest,
    least,
    load,
    log,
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
from sf_dask.search.tracks import DIRECTION, INVERSE_DISTANCE, MOTION, node_vector, vector_at

# The rows of a frame: the star's direction, the slices' direction and the pole of the two; the line in proper motion
# and its normal; the change of distance modulus for each mas/yr along that line, at most 0; and where the slices lie.
TOWARDS, ALONG, POLE, LINE, NORMAL, SLOPE, FIRST_EDGE, SLICE_WIDTH = 0, 3, 6, 9, 12, 15, 16, 17

# The quantities: offset on the sky; proper motion on the line and off it; distance modulus, and what the slope
# leaves of it. Segments also have the position along the frame.
OFFSET, PM_ON, PM_OFF, MODULUS, LEVELLED, _AHEAD = range(6)
N_QUANTITIES = 5
LOW, HIGH = range(2)
_START, _CHANGE, _MARGIN = range(3)
FAR = 1e9

_PROBE_ROUNDING_RAD, _PROBE_ROUNDING_MAG, _PROBE_ROUNDING_SHARE = 1e-4, 0.005, 1e-3


class Envelope(NamedTuple):
    frame: np.ndarray
    ranges: np.ndarray  # (quantity, low and high, slice)
    segments: np.ndarray  # scratch: (quantity, start and change and margin, lane)
    queue: np.ndarray  # the blocks that a query has to read
    found: np.ndarray  # and the entries that pass
    listed: np.ndarray  # scratch: a bit for each of those


def empty_envelope(n_blocks: int) -> Envelope:
    return Envelope(
        np.zeros(SLICE_WIDTH + 1, np.float32),
        lazy_zeros((N_QUANTITIES, 2, WIDTH)),
        lazy_zeros((N_QUANTITIES + 1, 3, WIDTH)),
        lazy_zeros((n_blocks + WIDTH,), np.int32),
        lazy_zeros(((2 * n_blocks + 1) * WIDTH,), np.int32),
        lazy_zeros((n_blocks,), np.uint16),
    )


@hot_inline
def slice_edges(frame: np.ndarray) -> tuple[Lanes, Lanes]:
    """The outer two slices are open-ended."""
    number = counting_from(0.0)
    start = number * frame[SLICE_WIDTH] + frame[FIRST_EDGE]
    return where(number > 0.0, start, -2.0), where(number < WIDTH - 1, start + frame[SLICE_WIDTH], 2.0)


@hot_inline
def open_envelope(envelope: Envelope, seen: Any, along: Any, line: Any, slope: float, low: float, high: float) -> None:
    """Start an empty envelope, whose inner slices run from `low` to `high`. Any choice is safe; a good one is thin."""
    frame, width = envelope.frame, (high - low) / (WIDTH - 2)
    frame[SLOPE], frame[FIRST_EDGE], frame[SLICE_WIDTH] = slope, low - width, width
    pole, normal = cross(seen, along), cross(seen, line)
    for axis in range(3):
        frame[TOWARDS + axis], frame[ALONG + axis], frame[POLE + axis] = seen[axis], along[axis], pole[axis]
        frame[LINE + axis], frame[NORMAL + axis] = line[axis], normal[axis]
    for quantity in range(N_QUANTITIES):
        store(envelope.ranges, (quantity, LOW, 0), spread(FAR))
        store(envelope.ranges, (quantity, HIGH, 0), spread(-FAR))


@hot_inline
def proper_motion(nodes: np.ndarray, node: int) -> Any:
    seen, motion = node_vector(nodes, node, DIRECTION), node_vector(nodes, node, MOTION)
    return shifted(motion, seen, -dot(motion, seen))


@hot_inline
def _quantities(frame: np.ndarray, nodes: np.ndarray, node: int) -> Any:
    seen, pm = node_vector(nodes, node, DIRECTION), proper_motion(nodes, node)
    on_line, dm = dot(pm, vector_at(frame, LINE)), 10.0 - DM_PER_LN * log(load(nodes, (node, INVERSE_DISTANCE, 0)))
    return (
        dot(seen, vector_at(frame, POLE)),
        on_line,
        dot(pm, vector_at(frame, NORMAL)),
        dm,
        dm - frame[SLOPE] * on_line,
        dot(seen, vector_at(frame, ALONG)),
    )


@hot_inline
def _length(vector: Any) -> Lanes:
    return sqrt(dot(vector, vector))


@hot_inline
def _sideways(nodes: np.ndarray, node: int) -> Any:
    """The unit vector square to the segment after a node, and that segment's length."""
    seen = node_vector(nodes, node, DIRECTION)
    pole = cross(seen, shifted(node_vector(nodes, node + 1, DIRECTION), seen, -1.0))
    length = _length(pole)
    return scaled(pole, 1.0 / (length + 1e-12)), length


@hot_inline
def _share_on(frame: np.ndarray, row: int, side: Any, turn: Lanes) -> Lanes:
    """The most of a star's offset from the track that can lie along one of the frame's axes."""
    return minimum(abs(dot(side, vector_at(frame, row))) + turn, 1.0)


@hot_inline
def _perspective(frame: np.ndarray, nodes: np.ndarray, node: int, segment: Any, reach: Lanes) -> Any:
    """A star beside the orbit sees some of its radial motion as proper motion, and the reverse: at most this much."""
    (side, length, turn), seen, motion = segment, node_vector(nodes, node, DIRECTION), node_vector(nodes, node, MOTION)
    change = _length(shifted(node_vector(nodes, node + 1, MOTION), motion, -1.0))
    speed = _length(motion) + change
    radial = abs(dot(motion, seen)) + change + speed * length
    lateral = minimum(abs(dot(motion, side)) + change + speed * turn, speed)
    from_star = _length(shifted(seen, vector_at(frame, TOWARDS), -1.0)) + length
    curvature = 0.5 * change * length + speed * (0.7 * length * length + 1.5 * reach * reach + _PROBE_ROUNDING_SHARE)
    either = lateral * reach * from_star + curvature
    return (
        radial * reach * _share_on(frame, LINE, side, turn) + either,
        radial * reach * _share_on(frame, NORMAL, side, turn) + either,
    )


@hot_inline
def _margins(
    frame: np.ndarray, nodes: np.ndarray, node: int, is_first: Mask, dm_change: Lanes, exact: bool, setup: Setup
) -> Any:
    """How far what the segment after a node predicts for a star in its tube can differ from a line between its ends."""
    nearest = maximum(load(nodes, (node, INVERSE_DISTANCE, 0)), load(nodes, (node + 1, INVERSE_DISTANCE, 0)))
    reach = minimum(nearest * (setup.reach_widths * setup.width), setup.max_reach) * 1.01
    side, length = _sideways(nodes, node)
    # A star's offset is square to the segment; or, outside a corner, within the angle of that corner.
    turn = where(is_first, 0.0, _length(shifted(side, _sideways(nodes, max(node - 1, 0))[0], -1.0))) + 0.01
    sag = 0.25 * length * length + _PROBE_ROUNDING_RAD
    on_line = off_line = spread(0.0)
    if exact:
        on_line, off_line = _perspective(frame, nodes, node, (side, length, turn), reach)
    dm = dm_change * dm_change * (1 / (8 * DM_PER_LN)) + DM_PER_LN * sag + _PROBE_ROUNDING_MAG
    ahead = reach * (_share_on(frame, ALONG, side, turn) + 0.5 * reach) + sag
    return reach + sag, on_line, off_line, dm, dm + abs(frame[SLOPE]) * on_line, ahead


@hot_inline
def _widen(ranges: np.ndarray, segments: np.ndarray, lane: int, edges: Any) -> None:
    """Let each slice hold the part of one lane's segment that a star in that slice can be closest to."""
    start, change, margin = vector_at(segments[_AHEAD, :, lane], _START)
    before, beyond = edges[LOW] - (start + margin), edges[HIGH] - (start - margin)
    touched = (before <= max(change, 0.0)) & (beyond >= min(change, 0.0))
    per_length = 1 / change if abs(change) > 1e-9 else 1e9
    enters, leaves = clip(before * per_length, 0.0, 1.0), clip(beyond * per_length, 0.0, 1.0)
    for quantity in range(N_QUANTITIES):
        start, change, margin = vector_at(segments[quantity, :, lane], _START)
        a, b = start + enters * change, start + leaves * change
        low, high = load(ranges, (quantity, LOW, 0)), load(ranges, (quantity, HIGH, 0))
        store(ranges, (quantity, LOW, 0), where(touched, minimum(minimum(a, b) - margin, low), low))
        store(ranges, (quantity, HIGH, 0), where(touched, maximum(maximum(a, b) + margin, high), high))


@hot
def enclose(
    envelope: Envelope, bundle: Any, chosen: int, from_node: int, to_node: int, exact: bool, setup: Setup
) -> None:
    """Widen the envelope to hold the tubes, between two nodes, of the lanes whose bits are set in `chosen`.

    Unless `exact`, it leaves out the perspective of stars beside the tracks.
    """
    nodes, frame, segments = bundle.nodes, envelope.frame, envelope.segments
    first, last = load(bundle.ends, (0, 0)), load(bundle.ends, (1, 0))
    edges = slice_edges(frame)
    for node in range(max(int(least(first)), from_node), min(int(greatest(last)), to_node)):
        todo = bits((first <= node) & (last > node)) & chosen
        if not todo:
            continue
        start, end = _quantities(frame, nodes, node), _quantities(frame, nodes, node + 1)
        margins = _margins(frame, nodes, node, first >= node, end[MODULUS] - start[MODULUS], exact, setup)
        for quantity in range(len(segments)):
            store(segments, (quantity, _START, 0), start[quantity])
            store(segments, (quantity, _CHANGE, 0), end[quantity] - start[quantity])
            store(segments, (quantity, _MARGIN, 0), margins[quantity])
        while todo:
            _widen(envelope.ranges, segments, lowest_bit(todo), edges)
            todo &= todo - 1
