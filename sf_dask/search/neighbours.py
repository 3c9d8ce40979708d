"""Query the index for every entry that can match an orbit inside an envelope."""

import math
from typing import Any

import healpy
import numpy as np

from sf_dask.dynamics.frames import K
from sf_dask.jit import hot, hot_inline
from sf_dask.search import index as ix
from sf_dask.search.envelope import FAR, NEARNESS_RANGE, OFFSET, PM_ACROSS, PM_ALONG, Envelope, half_span
from sf_dask.search.index import Index
from sf_dask.search.lanes import WIDTH, Lanes, Mask
from sf_dask.search.layout import (
    CEILING,
    CEILING_SHARE,
    DM,
    DM_PER_LN,
    ENTRY_ROWS,
    STAR,
    VAR_A,
    VAR_B,
    VAR_DM,
    Setup,
    X,
    halo_radius,
)
from sf_dask.search.pool import append, pm_vector, pool_vector
from sf_dask.search.simd import (
    bits,
    clip,
    counting_from,
    dot,
    equal,
    greatest,
    least,
    load,
    log,
    lowest_bit,
    maximum,
    permute,
    prefetch,
    where,
    within,
)
from sf_dask.search.tracks import vector_at

_WIDEST_CELL = 1.001 * float(healpy.max_pixrad(2**ix.COARSEST_LEVEL))
_PREFETCH_BLOCKS = 4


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
    return allowed & (pm_part + (1 - CEILING_SHARE) * dm_part <= var_pm * var_dm * 2.0 * (ceiling - lowest_term))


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
def _entries_inside(
    block: np.ndarray, frame: np.ndarray, slices: Any, per_slice: float, in_halo: float, limits: Any
) -> Mask:
    offsets, box = slices
    along, pole = vector_at(frame, 3), vector_at(frame, 6)
    seen = pool_vector(block, X, 0)
    at = clip(dot(seen, along) * per_slice + WIDTH / 2, 0.0, WIDTH - 0.5)
    offset = dot(seen, pole)
    inside = (offset >= permute(offsets[0], at)) & (offset <= permute(offsets[1], at))
    # What lies beyond the halo is in some windows and not in others.
    inside &= dot(seen, vector_at(frame, 0)) >= in_halo
    if not bits(inside):
        return inside
    pm, dm = pm_vector(block, 0), load(block, (DM, 0))
    var_pm = maximum(load(block, (VAR_A, 0)), load(block, (VAR_B, 0)))
    bound = (dot(pm, along), dot(pm, pole), 0.0, dm, dm, var_pm, load(block, (VAR_DM, 0)), load(block, (CEILING, 0)))
    pm_box = permute(box[0], at), permute(box[1], at), permute(box[2], at), permute(box[3], at)
    dm_box = permute(box[4], at), permute(box[5], at), permute(box[6], at), permute(box[7], at)
    return inside & _can_match(pm_box + dm_box, bound, limits)


@hot_inline
def _slices(ranges: np.ndarray, setup: Setup, slack: Any) -> Any:
    far, near = (
        clip(load(ranges, (NEARNESS_RANGE, 0)), 1e-4, 1e4),
        clip(load(ranges, (NEARNESS_RANGE + 1, 0)), 1e-4, 1e4),
    )
    tube_pm, tube_dm = near * (setup.dispersion / K), near * (setup.width * DM_PER_LN)
    box = (
        load(ranges, (PM_ALONG, 0)),
        load(ranges, (PM_ALONG + 1, 0)),
        load(ranges, (PM_ACROSS, 0)),
        load(ranges, (PM_ACROSS + 1, 0)),
        10.0 - DM_PER_LN * log(near),
        10.0 - DM_PER_LN * log(far),
        tube_pm * tube_pm + slack[0],
        tube_dm * tube_dm + slack[1],
    )
    return (load(ranges, (OFFSET, 0)), load(ranges, (OFFSET + 1, 0))), box


@hot_inline
def _union(box: Any, chosen: Mask) -> Any:
    return (
        least(where(chosen, box[0], FAR)),
        greatest(where(chosen, box[1], -FAR)),
        least(where(chosen, box[2], FAR)),
        greatest(where(chosen, box[3], -FAR)),
        least(where(chosen, box[4], FAR)),
        greatest(where(chosen, box[5], -FAR)),
        greatest(where(chosen, box[6], 0.0)),
        greatest(where(chosen, box[7], 0.0)),
    )


@hot_inline
def _queue_blocks(
    index: Index, cell: int, frame: np.ndarray, box: Any, limits: Any, queue: np.ndarray, size: int
) -> int:
    stop = index.first_group[cell + 1]
    for start in range(index.first_group[cell], stop, WIDTH):
        groups = bits(_can_match(box, _unpack(_bounds_at(index.groups, start), frame), limits) & within(start, stop))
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
    per_slice = WIDTH / (2 * half_span(setup))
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
