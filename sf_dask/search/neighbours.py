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
from sf_dask.search.layout import CEILING_SHARE, DM_PER_LN, ENTRY_ROWS, STAR, Setup, halo_radius
from sf_dask.search.simd import (
    bits,
    clip,
    count,
    counting_from,
    dot,
    greatest,
    least,
    load,
    load_halves,
    log,
    lowest_bit,
    maximum,
    permute,
    prefetch,
    shifted,
    store_places,
    where,
    within,
)
from sf_dask.search.tracks import vector_at

_WIDEST_CELL = 1.001 * float(healpy.max_pixrad(2**ix.COARSEST_LEVEL))
_PREFETCH_BLOCKS = 6
_PREFETCH_ENTRIES = 12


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
def _probe_vector(probes: np.ndarray, block: int, row: int) -> Any:
    return (
        load_halves(probes, (block, row, 0)),
        load_halves(probes, (block, row + 1, 0)),
        load_halves(probes, (block, row + 2, 0)),
    )


@hot_inline
def _entries_inside(
    probes: np.ndarray, block: int, centre: Any, axes: Any, slices: Any, shape: Any, limits: Any
) -> Mask:
    (offsets, box), (towards, along, pole), (per_slice, in_halo) = slices, axes, shape
    seen = shifted(_probe_vector(probes, block, ix.PROBE_X), centre, np.float32(1))
    at, offset = clip(dot(seen, along) * per_slice + WIDTH / 2, 0.0, WIDTH - 0.5), dot(seen, pole)
    inside = (offset >= permute(offsets[0], at)) & (offset <= permute(offsets[1], at))
    inside &= dot(seen, towards) >= in_halo  # what lies beyond the halo is in some windows and not in others
    pm, dm = (
        _probe_vector(probes, block, ix.PROBE_PM_X),
        load_halves(probes, (block, ix.PROBE_DM, 0)) + ix.PROBE_DM_ZERO,
    )
    pm_along, pm_across = dot(pm, along), dot(pm, pole)
    pm_error, dm_error = (
        load_halves(probes, (block, ix.PROBE_PM_ERROR, 0)),
        load_halves(probes, (block, ix.PROBE_DM_ERROR, 0)),
    )
    rounding, ceiling = 1e-3 * (abs(pm_along) + abs(pm_across)), load_halves(probes, (block, ix.PROBE_CEILING, 0))
    bound = pm_along, pm_across, rounding, dm - 0.005, dm + 0.005, pm_error * pm_error, dm_error * dm_error, ceiling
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
def _queue_blocks(index: Index, cell: int, frame: np.ndarray, box: Any, limits: Any, queue: np.ndarray) -> int:
    stop, size = index.first_group[cell + 1], 0
    for start in range(index.first_group[cell], stop, WIDTH):
        groups = bits(_can_match(box, _unpack(_bounds_at(index.groups, start), frame), limits) & within(start, stop))
        while groups:
            group = start + lowest_bit(groups)
            groups &= groups - 1
            blocks = _can_match(box, _unpack(_bounds_at(index.blocks[group], 0), frame), limits)
            store_places(queue, size, blocks, group * WIDTH)
            size += count(blocks)
    return size


@hot_inline
def _copy_out(entries: np.ndarray, found: np.ndarray, n_found: int, own_star: float, pool: np.ndarray) -> int:
    size = 0
    for place in range(n_found):
        ahead = found[min(place + _PREFETCH_ENTRIES, n_found - 1)]
        prefetch(entries, (ahead, 0))
        prefetch(entries, (ahead, ENTRY_ROWS - 1))
        entry = found[place]
        for row in range(ENTRY_ROWS):
            pool[row, size] = entries[entry, row]
        size += entries[entry, STAR] != own_star
    return size


@hot
def collect(
    index: Index, envelope: Envelope, setup: Setup, limits: Any, slack: Any, own_star: float, pool: np.ndarray
) -> int:
    """Copy to `pool` the entries of other stars that the envelope may hold. Returns how many.

    `limits` are the greatest chi-squared and the lowest term of interest. `slack` adds variance in proper
    motion and distance modulus, for orbits that are yet to be refined.
    """
    frame, queue, found, n_found = envelope.frame, envelope.queue, envelope.found, 0
    axes = vector_at(frame, 0), vector_at(frame, 3), vector_at(frame, 6)
    slices = offsets, box = _slices(envelope.ranges, setup, slack)
    shape = per_slice, _ = WIDTH / (2 * half_span(setup)), math.cos(halo_radius(setup))
    slice_middle, nearest = counting_from(0.5 - WIDTH / 2) / per_slice, math.cos(halo_radius(setup) + _WIDEST_CELL)
    for cell in range(len(index.discs)):
        centre, radius = vector_at(index.discs[cell], 0), index.discs[cell, 3]
        if dot(centre, axes[0]) < nearest:
            continue
        offset = dot(centre, axes[2])
        touched = abs(slice_middle - dot(centre, axes[1])) <= radius + 0.5 / per_slice
        touched &= (offsets[0] <= offset + radius) & (offsets[1] >= offset - radius)
        if not bits(touched):
            continue
        n_queued = _queue_blocks(index, cell, frame, _union(box, touched), limits, queue)
        for place in range(n_queued):
            for row in range(0, ix.PROBE_ROWS, 2):
                prefetch(index.probes, (queue[min(place + _PREFETCH_BLOCKS, n_queued - 1)], row, 0))
            inside = _entries_inside(index.probes, queue[place], centre, axes, slices, shape, limits)
            store_places(found, n_found, inside, queue[place] * WIDTH)
            n_found += count(inside)
    return _copy_out(index.entries, found, n_found, own_star, pool)
