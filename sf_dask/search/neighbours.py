"""Find every entry that can match any of a set of orbits.

The orbits are wrapped in an envelope: sixteen slices along the star's direction of motion, each with a range
of cross-track offset, proper motion and distance modulus. The envelope errs only on the generous side.
"""

import math
from typing import Any, NamedTuple

import healpy
import numpy as np

from sf_dask.dynamics.frames import K
from sf_dask.jit import hot, hot_inline
from sf_dask.search import index as ix
from sf_dask.search.index import Index
from sf_dask.search.lanes import WIDTH, Lanes, Mask, aligned_zeros
from sf_dask.search.layout import (
    AXIS_X,
    CEILING,
    CEILING_SHARE,
    DM,
    DM_PER_LN,
    ENTRY_ROWS,
    PM_A,
    PM_B,
    STAR,
    VAR_A,
    VAR_B,
    VAR_DM,
    Setup,
    X,
    halo_radius,
)
from sf_dask.search.simd import (
    bits,
    clip,
    compress,
    count,
    counting_from,
    cross,
    dot,
    equal,
    greatest,
    least,
    load,
    log,
    lowest_bit,
    maximum,
    minimum,
    permute,
    prefetch,
    scaled,
    shifted,
    spread,
    sqrt,
    store,
    where,
    within,
)
from sf_dask.search.tracks import DIRECTION, MOTION, NEARNESS, node_vector, vector_at

# Each quantity has a row of minima and, after it, a row of maxima.
_OFFSET, _PM_ALONG, _PM_ACROSS, _NEARNESS = 0, 2, 4, 6
_FAR = 1e9
_WIDEST_CELL = 1.001 * float(healpy.max_pixrad(2**ix.COARSEST_LEVEL))
_PREFETCH_BLOCKS = 4


class Envelope(NamedTuple):
    frame: np.ndarray  # the star's direction, its direction of motion, and the pole of the two
    ranges: np.ndarray  # (row, slice)
    scratch: np.ndarray
    queue: np.ndarray  # the blocks that a query has to read


def empty_envelope(n_blocks: int) -> Envelope:
    return Envelope(
        np.zeros(9, np.float32),
        np.zeros((8, WIDTH), np.float32),
        np.zeros((10, WIDTH), np.float32),
        np.zeros(n_blocks, np.int32),
    )


@hot_inline
def _half_span(setup: Setup) -> float:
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
        envelope.frame[axis], envelope.frame[3 + axis], envelope.frame[6 + axis] = (
            seen[axis],
            along[axis],
            pole[axis],
        )
    for row in range(8):
        store(envelope.ranges, (row, 0), spread(-_FAR if row % 2 else _FAR))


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
    slice_width = 2 * _half_span(setup) / WIDTH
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
        slant = minimum(
            abs(aside) / (sqrt(ahead * ahead + aside * aside) + 1e-9) + abs(a[1]) + reach + setup.step, 1.0
        )
        sag = setup.step**2 / 4
        _store_range(scratch, _OFFSET, a[1], b[1], reach * 1.01 + sag)
        _store_range(scratch, _PM_ALONG, a[2], b[2], perspective - radial * reach * (1.0 - slant))
        _store_range(scratch, _PM_ACROSS, a[3], b[3], perspective)
        _store_range(scratch, _NEARNESS, near_a, near_b, near_a * 0.002)
        _store_range(scratch, 8, a[0], b[0], reach * slant + sag)
        while todo:
            lane = lowest_bit(todo)
            todo &= todo - 1
            touched = (slice_start <= scratch[9, lane]) & (slice_start + slice_width >= scratch[8, lane])
            for row in range(0, 8, 2):
                low, high = load(envelope.ranges, (row, 0)), load(envelope.ranges, (row + 1, 0))
                store(envelope.ranges, (row, 0), where(touched, minimum(low, scratch[row, lane]), low))
                store(
                    envelope.ranges, (row + 1, 0), where(touched, maximum(high, scratch[row + 1, lane]), high)
                )


@hot_inline
def _gap(low: Any, high: Any, value_low: Lanes, value_high: Lanes) -> Lanes:
    return maximum(maximum(low - value_high, value_low - high), 0.0)


@hot_inline
def _can_match(box: Any, bound: Any, limits: Any) -> Mask:
    """Whether the least possible chi-squared leaves a term above the cut."""
    along, across, radius, dm_low, dm_high, var_pm, var_dm, ceiling = bound
    max_chi2, lowest_term = limits
    pm_gap_1, pm_gap_2 = (
        _gap(box[0], box[1], along - radius, along + radius),
        _gap(box[2], box[3], across - radius, across + radius),
    )
    dm_gap = _gap(box[4], box[5], dm_low, dm_high)
    var_pm, var_dm = var_pm + box[6], var_dm + box[7]
    pm_part, dm_part = (pm_gap_1 * pm_gap_1 + pm_gap_2 * pm_gap_2) * var_dm, dm_gap * dm_gap * var_pm
    allowed = pm_part + dm_part <= var_pm * var_dm * max_chi2
    return allowed & (
        pm_part + (1 - CEILING_SHARE) * dm_part <= var_pm * var_dm * 2.0 * (ceiling - lowest_term)
    )


@hot_inline
def _unpack(rows: Any, frame: np.ndarray) -> Any:
    centre = rows[0], rows[1], rows[2]
    along, across = dot(centre, vector_at(frame, 3)), dot(centre, vector_at(frame, 6))
    return along, across, rows[3], rows[4], rows[5], rows[6], rows[7], rows[8]


@hot_inline
def _bounds_at(bounds: np.ndarray, at: int) -> Any:
    return (
        load(bounds, (ix.BALL_X, at)),
        load(bounds, (ix.BALL_X + 1, at)),
        load(bounds, (ix.BALL_X + 2, at)),
        load(bounds, (ix.BALL_RADIUS, at)),
        load(bounds, (ix.DM_LOW, at)),
        load(bounds, (ix.DM_HIGH, at)),
        load(bounds, (ix.MOST_VAR_PM, at)),
        load(bounds, (ix.MOST_VAR_DM, at)),
        load(bounds, (ix.MOST_CEILING, at)),
    )


@hot_inline
def pool_vector(pool: np.ndarray, row: int, at: int) -> Any:
    return load(pool, (row, at)), load(pool, (row + 1, at)), load(pool, (row + 2, at))


@hot_inline
def pm_vector(pool: np.ndarray, at: int) -> Any:
    axis_a = pool_vector(pool, AXIS_X, at)
    axis_b = cross(pool_vector(pool, X, at), axis_a)
    return shifted(scaled(axis_a, load(pool, (PM_A, at))), axis_b, load(pool, (PM_B, at)))


@hot_inline
def append(source: np.ndarray, at: int, chosen: Mask, target: np.ndarray, size: int) -> int:
    """Add the chosen lanes of every row of `source` to `target`. Returns the new size."""
    order = compress(chosen, counting_from(0.0))
    for row in range(len(source)):
        store(target, (row, size), permute(load(source, (row, at)), order))
    return size + count(chosen)


@hot_inline
def _entries_inside(
    block: np.ndarray, frame: np.ndarray, slices: Any, per_slice: float, in_halo: float, limits: Any
) -> Mask:
    offsets, box = slices
    along, pole = vector_at(frame, 3), vector_at(frame, 6)
    seen = pool_vector(block, X, 0)
    at = clip(dot(seen, along) * per_slice + WIDTH / 2, 0.0, WIDTH - 0.5)
    offset = dot(seen, pole)
    inside = (offset >= permute(offsets[0], at)) & (offset <= permute(offsets[1], at))
    inside &= (
        dot(seen, vector_at(frame, 0)) >= in_halo
    )  # what lies further is in some windows and not in others
    if not bits(inside):
        return inside
    pm, dm = pm_vector(block, 0), load(block, (DM, 0))
    var_pm = maximum(load(block, (VAR_A, 0)), load(block, (VAR_B, 0)))
    bound = (
        dot(pm, along),
        dot(pm, pole),
        0.0,
        dm,
        dm,
        var_pm,
        load(block, (VAR_DM, 0)),
        load(block, (CEILING, 0)),
    )
    pm_box = permute(box[0], at), permute(box[1], at), permute(box[2], at), permute(box[3], at)
    dm_box = permute(box[4], at), permute(box[5], at), permute(box[6], at), permute(box[7], at)
    return inside & _can_match(pm_box + dm_box, bound, limits)


@hot_inline
def _slices(ranges: np.ndarray, setup: Setup, slack: Any) -> Any:
    far, near = (
        clip(load(ranges, (_NEARNESS, 0)), 1e-4, 1e4),
        clip(load(ranges, (_NEARNESS + 1, 0)), 1e-4, 1e4),
    )
    tube_pm, tube_dm = near * (setup.dispersion / K), near * (setup.width * DM_PER_LN)
    box = (
        load(ranges, (_PM_ALONG, 0)),
        load(ranges, (_PM_ALONG + 1, 0)),
        load(ranges, (_PM_ACROSS, 0)),
        load(ranges, (_PM_ACROSS + 1, 0)),
        10.0 - DM_PER_LN * log(near),
        10.0 - DM_PER_LN * log(far),
        tube_pm * tube_pm + slack[0],
        tube_dm * tube_dm + slack[1],
    )
    return (load(ranges, (_OFFSET, 0)), load(ranges, (_OFFSET + 1, 0))), box


@hot_inline
def _union(box: Any, chosen: Mask) -> Any:
    return (
        least(where(chosen, box[0], _FAR)),
        greatest(where(chosen, box[1], -_FAR)),
        least(where(chosen, box[2], _FAR)),
        greatest(where(chosen, box[3], -_FAR)),
        least(where(chosen, box[4], _FAR)),
        greatest(where(chosen, box[5], -_FAR)),
        greatest(where(chosen, box[6], 0.0)),
        greatest(where(chosen, box[7], 0.0)),
    )


@hot_inline
def _queue_blocks(
    index: Index, cell: int, frame: np.ndarray, box: Any, limits: Any, queue: np.ndarray, size: int
) -> int:
    stop = index.first_group[cell + 1]
    for start in range(index.first_group[cell], stop, WIDTH):
        groups = bits(
            _can_match(box, _unpack(_bounds_at(index.groups, start), frame), limits) & within(start, stop)
        )
        while groups:
            group = start + lowest_bit(groups)
            groups &= groups - 1
            blocks = bits(_can_match(box, _unpack(_bounds_at(index.blocks[group], 0), frame), limits))
            while blocks:
                queue[size] = group * WIDTH + lowest_bit(blocks)
                blocks &= blocks - 1
                size += 1
    return size


@hot
def collect(
    index: Index, envelope: Envelope, setup: Setup, limits: Any, slack: Any, own_star: float, pool: np.ndarray
) -> int:
    """Copy to `pool` the entries of other stars that the envelope may hold. Returns how many.

    `limits` are the greatest chi-squared and the lowest term of interest. `slack` adds variance in proper
    motion and distance modulus, for orbits that are yet to be refined.
    """
    frame, size = envelope.frame, 0
    slices = _slices(envelope.ranges, setup, slack)
    offsets, box = slices
    per_slice = WIDTH / (2 * _half_span(setup))
    slice_middle = counting_from(0.5 - WIDTH / 2) / per_slice
    nearest = math.cos(halo_radius(setup) + _WIDEST_CELL)
    in_halo = math.cos(halo_radius(setup))
    queue, n_queued = envelope.queue, 0
    for cell in range(len(index.discs)):
        centre, radius = vector_at(index.discs[cell], 0), index.discs[cell, 3]
        if dot(centre, vector_at(frame, 0)) < nearest:
            continue
        offset = dot(centre, vector_at(frame, 6))
        touched = abs(slice_middle - dot(centre, vector_at(frame, 3))) <= radius + 0.5 / per_slice
        touched &= (offsets[0] <= offset + radius) & (offsets[1] >= offset - radius)
        if bits(touched):
            n_queued = _queue_blocks(index, cell, frame, _union(box, touched), limits, queue, n_queued)
    for place in range(n_queued):
        ahead = queue[min(place + _PREFETCH_BLOCKS, n_queued - 1)]
        for row in range(ENTRY_ROWS):
            prefetch(index.entries, (ahead, row, 0))
        block = index.entries[queue[place]]
        inside = _entries_inside(block, frame, slices, per_slice, in_halo, limits)
        if bits(inside):
            size = append(block, 0, inside & ~equal(load(block, (STAR, 0)), own_star), pool, size)
    return size


def empty_pool(capacity: int, rows: int = ENTRY_ROWS) -> np.ndarray:
    """Rows of an odd number of cache lines, so that they do not evict each other."""
    return aligned_zeros((rows, (capacity // WIDTH + 2 | 1) * WIDTH))
