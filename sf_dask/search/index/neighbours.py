"""Query the index for every entry that can match an orbit inside an envelope."""

import math
from typing import Any, NamedTuple

import healpy
import numpy as np

from sf_dask.dynamics.frames import K
from sf_dask.jit import hot, hot_inline
from sf_dask.search.index import cells as ix
from sf_dask.search.index import envelope as en
from sf_dask.search.index.cells import Index
from sf_dask.search.index.envelope import FAR, HIGH, LOW, Envelope, slice_edges
from sf_dask.search.index.pool import append, pool_vector
from sf_dask.search.layout import CEILING_SHARE, DM_PER_LN, ENTRY_ROWS, STAR, Setup, X, halo_radius
from sf_dask.search.simd.lanes import WIDTH, Lanes, Mask
from sf_dask.search.simd.operations import (
    bits,
    clip,
    count,
    dot,
    equal,
    greatest,
    least,
    load,
    load_halves,
    lowest_bit,
    maximum,
    minimum,
    prefetch,
    store,
    where,
    within,
)
from sf_dask.search.simd.shuffles import load_columns, permute, store_places
from sf_dask.search.tracks import vector_at

_WIDEST_CELL = 1.001 * float(healpy.max_pixrad(2**ix.COARSEST_LEVEL))
_PREFETCH_BLOCKS = 6


class Query(NamedTuple):
    max_chi2: float
    lowest_term: float
    var_pm: float  # these two add to an entry's own, as for orbits that are yet to be refined
    var_dm: float


@hot_inline
def _can_match(gaps: Any, var_pm: Lanes, var_dm: Lanes, ceiling: Lanes, slope: float, query: Query) -> Mask:
    """Whether the least chi-squared that the gaps to the envelope allow leaves a term above the cut."""
    on_line, off_line, dm, levelled = gaps
    var_pm, var_dm = var_pm + query.var_pm, (var_dm + query.var_dm) * (1 / (1 - CEILING_SHARE))
    room = minimum(2.0 * ceiling - 2 * query.lowest_term, query.max_chi2) * var_pm - off_line * off_line
    in_box = on_line * on_line * var_dm + dm * dm * var_pm <= room * var_dm
    return in_box & (levelled * levelled * var_pm <= room * (var_dm + slope * slope * var_pm))


@hot_inline
def _gap(limits: Any, low: Lanes, high: Lanes) -> Lanes:
    return maximum(maximum(limits[LOW] - high, low - limits[HIGH]), 0.0)


@hot_inline
def _bounds_can_match(bounds: np.ndarray, at: int, frame: np.ndarray, box: Any, query: Query) -> Mask:
    """Of sixteen groups, or blocks."""
    centre, radius = pool_vector(bounds, ix.BALL_X, at), load(bounds, (ix.BALL_RADIUS, at))
    on_line, off_line = dot(centre, vector_at(frame, en.LINE)), dot(centre, vector_at(frame, en.NORMAL))
    dm_low, dm_high, slope = load(bounds, (ix.DM_LOW, at)), load(bounds, (ix.DM_HIGH, at)), frame[en.SLOPE]
    gaps = (
        _gap(box[0], on_line - radius, on_line + radius),
        _gap(box[1], off_line - radius, off_line + radius),
        _gap(box[2], dm_low, dm_high),
        _gap(box[3], dm_low - slope * (on_line - radius), dm_high - slope * (on_line + radius)),
    )
    var_pm, var_dm, ceiling = pool_vector(bounds, ix.MOST_VAR_PM, at)
    return _can_match(gaps, var_pm, var_dm, ceiling, slope, query)


@hot_inline
def _queue_blocks(index: Index, cell: int, frame: np.ndarray, box: Any, query: Query, queue: np.ndarray) -> int:
    stop, size = index.first_group[cell + 1], 0
    for start in range(index.first_group[cell], stop, WIDTH):
        groups = bits(_bounds_can_match(index.groups, start, frame, box, query) & within(start, stop))
        while groups:
            group = start + lowest_bit(groups)
            groups &= groups - 1
            blocks = _bounds_can_match(index.blocks[group], 0, frame, box, query)
            store_places(queue, size, blocks, group * WIDTH)
            size += count(blocks)
    return size


@hot_inline
def _probe_vector(probes: np.ndarray, block: int, row: int) -> Any:
    return (
        load_halves(probes, (block, row, 0)),
        load_halves(probes, (block, row + 1, 0)),
        load_halves(probes, (block, row + 2, 0)),
    )


@hot_inline
def _range(ranges: np.ndarray, quantity: int) -> Any:
    return load(ranges, (quantity, LOW, 0)), load(ranges, (quantity, HIGH, 0))


@hot_inline
def _gap_in_slice(limits: Any, at: Lanes, value: Lanes) -> Lanes:
    return _gap((permute(limits[LOW], at), permute(limits[HIGH], at)), value, value)


@hot_inline
def _scan_blocks(index: Index, cell: int, n_queued: int, envelope: Envelope, query: Query, n_found: int) -> int:
    """Test each entry of the queued blocks against its own slice, and list those that pass."""
    probes, frame, ranges, queue = index.probes, envelope.frame, envelope.ranges, envelope.queue
    along, pole = vector_at(frame, en.ALONG), vector_at(frame, en.POLE)
    line, normal = vector_at(frame, en.LINE), vector_at(frame, en.NORMAL)
    offsets, on_lines, off_lines = _range(ranges, en.OFFSET), _range(ranges, en.PM_ON), _range(ranges, en.PM_OFF)
    moduli, levels = _range(ranges, en.MODULUS), _range(ranges, en.LEVELLED)
    centre, slope, per_slice = vector_at(index.centres[cell], 0), frame[en.SLOPE], 1 / frame[en.SLICE_WIDTH]
    centre_at, centre_y = (dot(centre, along) - frame[en.FIRST_EDGE]) * per_slice, dot(centre, pole)
    for place in range(n_queued):
        for row in range(0, ix.PROBE_ROWS, 2):
            prefetch(probes, (queue[min(place + _PREFETCH_BLOCKS, n_queued - 1)], row, 0))
        block = queue[place]
        seen, pm = _probe_vector(probes, block, ix.PROBE_X), _probe_vector(probes, block, ix.PROBE_PM_X)
        at, y = clip(dot(seen, along) * per_slice + centre_at, 0.0, WIDTH - 0.5), dot(seen, pole) + centre_y
        inside = (y >= permute(offsets[LOW], at)) & (y <= permute(offsets[HIGH], at))
        on_line, dm = dot(pm, line), load_halves(probes, (block, ix.PROBE_DM, 0)) + ix.PROBE_DM_ZERO
        gaps = (
            _gap_in_slice(on_lines, at, on_line),
            _gap_in_slice(off_lines, at, dot(pm, normal)),
            _gap_in_slice(moduli, at, dm),
            _gap_in_slice(levels, at, dm - slope * on_line),
        )
        ceiling, pm_error, dm_error = _probe_vector(probes, block, ix.PROBE_CEILING)
        inside &= _can_match(gaps, pm_error * pm_error, dm_error * dm_error, ceiling, slope, query)
        store_places(envelope.found, n_found, inside, block * WIDTH)
        n_found += count(inside)
    return n_found


@hot_inline
def _touched_slices(outline: np.ndarray, envelope: Envelope) -> Mask:
    corners = pool_vector(outline, 0, 0)
    x, y = dot(corners, vector_at(envelope.frame, en.ALONG)), dot(corners, vector_at(envelope.frame, en.POLE))
    (starts, ends), (low, high) = slice_edges(envelope.frame), _range(envelope.ranges, en.OFFSET)
    return (starts <= greatest(x)) & (ends >= least(x)) & (low <= greatest(y)) & (high >= least(y))


@hot_inline
def _union(ranges: np.ndarray, quantity: int, chosen: Mask) -> Any:
    low, high = _range(ranges, quantity)
    return least(where(chosen, low, FAR)), greatest(where(chosen, high, -FAR))


@hot
def list_entries(index: Index, envelope: Envelope, query: Query, setup: Setup, n_found: int) -> int:
    """Add to the `n_found` of `envelope.found` the entries that the envelope may hold. Returns the new count."""
    frame, ranges, nearest = envelope.frame, envelope.ranges, math.cos(halo_radius(setup) + _WIDEST_CELL)
    for cell in range(len(index.centres)):
        if dot(vector_at(index.centres[cell], 0), vector_at(frame, en.TOWARDS)) < nearest:
            continue
        touched = _touched_slices(index.outlines[cell], envelope)
        if not bits(touched):
            continue
        moduli, levels = _union(ranges, en.MODULUS, touched), _union(ranges, en.LEVELLED, touched)
        box = _union(ranges, en.PM_ON, touched), _union(ranges, en.PM_OFF, touched), moduli, levels
        inverse_distance_kpc = math.exp((10 - moduli[LOW]) / DM_PER_LN)
        tube_pm, tube_dm = (
            (inverse_distance_kpc * setup.dispersion / K) ** 2,
            (inverse_distance_kpc * setup.width * DM_PER_LN) ** 2,
        )
        widened = Query(query.max_chi2, query.lowest_term, query.var_pm + tube_pm, query.var_dm + tube_dm)
        n_queued = _queue_blocks(index, cell, frame, box, widened, envelope.queue)
        n_found = _scan_blocks(index, cell, n_queued, envelope, widened, n_found)
    return n_found


@hot
def copy_out(
    entries: np.ndarray, envelope: Envelope, n_found: int, own_star: float, setup: Setup, pool: np.ndarray
) -> int:
    """Copy the listed entries of other stars to `pool`. Returns how many.

    What lies beyond the halo is left out, as it is in some windows and not in others.
    """
    found, size = envelope.found, 0
    towards, in_halo = vector_at(envelope.frame, en.TOWARDS), math.cos(halo_radius(setup))
    for place in range(0, n_found, WIDTH):
        for ahead in range(place + WIDTH, min(place + 2 * WIDTH, n_found)):
            prefetch(entries, (found[ahead], 0))
            prefetch(entries, (found[ahead], ENTRY_ROWS - 1))
        for first_row in range(0, ENTRY_ROWS, 4):
            for row, values in enumerate(load_columns(entries, (place, first_row), found)):
                store(pool, (first_row + row, size), values)
        kept = within(place, n_found) & ~equal(load(pool, (STAR, size)), own_star)
        kept &= dot(pool_vector(pool, X, size), towards) >= in_halo
        size = size + WIDTH if count(kept) == WIDTH else append(pool, size, kept, pool, size)
    return size
