"""Find the neighbours of a track leg by leg.

One orbit in six hooks back on the sky, or runs nearly along the line of sight. A single envelope around such a track
holds hundreds of times the stars that its tube does, while a short and straight leg's stays thin.
"""

import math
from typing import Any

import numpy as np

from sf_dask.jit import hot, hot_inline
from sf_dask.search.index.cells import Index
from sf_dask.search.index.envelope import Envelope, enclose, open_envelope
from sf_dask.search.index.neighbours import Query, list_entries
from sf_dask.search.layout import DM_PER_LN, Setup
from sf_dask.search.simd.lanes import WIDTH
from sf_dask.search.simd.operations import cross, dot, scaled, shifted
from sf_dask.search.tracks import DIRECTION, INVERSE_DISTANCE, MAX_STEPS, MOTION, Bundle, vector_at

_DEPTH = 1.45  # a leg ends once its distance has changed by this factor
_STRAIGHT = math.cos(math.radians(35))  # or it has turned so far on the sky


@hot_inline
def _at(nodes: np.ndarray, node: int, row: int) -> Any:
    """The first lane sets the legs. They only share out the nodes, so they lose nothing of the other lanes."""
    return vector_at(nodes[node, :, 0], row)


@hot_inline
def _change(nodes: np.ndarray, start: int, stop: int, row: int) -> Any:
    return shifted(_at(nodes, stop, row), _at(nodes, start, row), np.float32(-1))


@hot_inline
def _end_of_leg(nodes: np.ndarray, start: int, last: int) -> int:
    setting_out = _change(nodes, start, start + 1, DIRECTION)
    for node in range(start + 1, last):
        step = _change(nodes, node, node + 1, DIRECTION)
        nearer = nodes[node + 1, INVERSE_DISTANCE, 0] / nodes[start, INVERSE_DISTANCE, 0]
        has_turned = dot(step, setting_out) < _STRAIGHT * math.sqrt(dot(step, step) * dot(setting_out, setting_out))
        if has_turned or not 1 / _DEPTH < nearer < _DEPTH:
            return node
    return last


@hot_inline
def _unit_across(vector: Any, towards: Any) -> Any:
    """The direction of a vector on the sky at `towards`; any direction there, if it has none."""
    pole = cross(towards, vector)
    if not dot(pole, pole) > 1e-20:
        pole = cross(towards, (np.float32(towards[2] ** 2 > 0.5), np.float32(0), np.float32(towards[2] ** 2 <= 0.5)))
    across = cross(pole, towards)
    return scaled(across, 1 / math.sqrt(dot(across, across)))


@hot_inline
def _proper_motion(nodes: np.ndarray, node: int) -> Any:
    seen, motion = _at(nodes, node, DIRECTION), _at(nodes, node, MOTION)
    return shifted(motion, seen, -dot(motion, seen))


@hot
def _open_along(envelope: Envelope, nodes: np.ndarray, start: int, stop: int, setup: Setup) -> None:
    """Start an envelope on the lines that join a leg's ends."""
    towards = _at(nodes, MAX_STEPS, DIRECTION)
    along = _unit_across(_change(nodes, start, stop, DIRECTION), towards)
    dm_change = DM_PER_LN * math.log(nodes[start, INVERSE_DISTANCE, 0] / nodes[stop, INVERSE_DISTANCE, 0])
    far, near = (start, stop) if dm_change < 0 else (stop, start)
    pm_change = shifted(_proper_motion(nodes, near), _proper_motion(nodes, far), np.float32(-1))
    line = _unit_across(pm_change, towards)
    slope = -min(abs(dm_change) / (abs(dot(pm_change, line)) + 1e-6), DM_PER_LN)
    beyond = 0.5 * min(nodes[near, INVERSE_DISTANCE, 0] * setup.reach_widths * setup.width, setup.max_reach)
    low, high = dot(_at(nodes, start, DIRECTION), along), dot(_at(nodes, stop, DIRECTION), along)
    open_envelope(envelope, towards, along, line, slope, low - beyond, max(low, high) + beyond)


@hot_inline
def _keep_new(found: np.ndarray, start: int, stop: int, listed: np.ndarray) -> int:
    for entry in found[start:stop]:
        block, bit = entry // WIDTH, 1 << entry % WIDTH
        found[start] = entry
        start += not listed[block] & bit
        listed[block] |= bit
    return start


@hot
def list_near_tracks(index: Index, envelope: Envelope, bundle: Bundle, chosen: int, query: Query, setup: Setup) -> int:
    """Put in `envelope.found`, once each, the entries that can match the chosen lanes. Returns how many."""
    first, last, n_found = int(bundle.ends[0, 0]), int(bundle.ends[1, 0]), 0
    start = first
    while start < last:
        stop = _end_of_leg(bundle.nodes, start, last)
        _open_along(envelope, bundle.nodes, start, stop, setup)
        # Other lanes may run on beyond the ends of the first.
        from_node, to_node = start if start > first else 0, stop if stop < last else 2 * MAX_STEPS
        enclose(envelope, bundle, chosen, from_node, to_node, True, setup)
        n_listed = list_entries(index, envelope, query, setup, n_found)
        start, n_found = stop, _keep_new(envelope.found, n_found, n_listed, envelope.listed)
    for entry in envelope.found[:n_found]:
        envelope.listed[entry // WIDTH] = 0
    return n_found
