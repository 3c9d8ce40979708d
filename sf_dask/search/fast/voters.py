"""The neighbours that vote on a seed's coarse grid, and a quick bound on what each can give a direction."""

import math
from typing import Any

import numpy as np

from sf_dask.dynamics.frames import K
from sf_dask.jit import hot, hot_inline
from sf_dask.search import layout as row
from sf_dask.search.fast.coarse import KNOTS, MODULUS, OFFSET, PM_ACROSS, PM_ALONG, WIDTH_SHARE, Spacing, turned
from sf_dask.search.index import envelope as en
from sf_dask.search.index.envelope import ALONG, HIGH, LOW, N_QUANTITIES, POLE
from sf_dask.search.index.pool import pm_vector, pool_vector
from sf_dask.search.layout import DEGREES, DM_PER_LN, SEED_DM, Setup
from sf_dask.search.scene import Workspace
from sf_dask.search.simd.lanes import WIDTH, Lanes
from sf_dask.search.simd.operations import (
    dot,
    greatest,
    least,
    load,
    log,
    maximum,
    minimum,
    spread,
    store,
    where,
    within,
)
from sf_dask.search.simd.shuffles import permute
from sf_dask.search.tracks import vector_at

SPEED_STEP = 1.3  # in errors of the star's proper motion
NO_VOTE = -1e9

# The rows of a voter. Weights are half the precision.
X, Y, PM_X, PM_Y, DM, RV, SKY_WEIGHT, ALONG_WEIGHT, ACROSS_WEIGHT, DM_WEIGHT, RV_WEIGHT, PEAK = range(12)
VOTER_ROWS = 12


@hot
def register(work: Workspace, size: int, seed: np.ndarray, spacing: Spacing, setup: Setup, voters: np.ndarray) -> None:
    """Put the pool in the seed's frame, with its errors widened to the grid."""
    pool, along, pole = work.pool, vector_at(work.envelope.frame, ALONG), vector_at(work.envelope.frame, POLE)
    inverse_distance_kpc = math.exp((10 - seed[SEED_DM]) / DM_PER_LN)
    tube_sky, tube_pm = (
        (WIDTH_SHARE * setup.width * inverse_distance_kpc) ** 2,
        (setup.dispersion * inverse_distance_kpc / K) ** 2,
    )
    for at in range(0, size, WIDTH):
        seen, pm = pool_vector(pool, row.X, at), pm_vector(pool, at)
        x, y = dot(seen, along), dot(seen, pole)
        angle2 = x * x + y * y
        # A wrong radial velocity shows as a gradient of proper motion and distance along the track.
        gradient = angle2 * ((spacing.velocity_step * inverse_distance_kpc / K) ** 2 / 12)
        var_pm = 0.5 * (load(pool, (row.VAR_A, at)) + load(pool, (row.VAR_B, at))) + tube_pm
        var_sky = tube_sky + angle2 * (spacing.turn_step**2 / 12)
        var_along = var_pm + 4.0 * gradient + spacing.var_along * SPEED_STEP**2 / 12
        var_across = var_pm + gradient + 0.7 * spacing.var_across
        var_dm = load(pool, (row.VAR_DM, at)) + (0.7 * spacing.var_dm + tube_sky * DM_PER_LN**2) + 0.2 * angle2
        var_rv = load(pool, (row.VAR_RV, at)) + (setup.dispersion**2 + spacing.velocity_step**2 / 12)
        weight, misfit = load(pool, (row.PARALLAX_WEIGHT, at)), load(pool, (row.PARALLAX, at)) - inverse_distance_kpc
        peak = load(pool, (row.AMPLITUDE, at)) + setup.log_search_density
        peak -= 0.5 * log(var_sky * DEGREES**2 * var_along * var_across * var_dm * var_rv)
        peak -= 0.5 * misfit * misfit * weight / (1.0 + weight * (0.2 * inverse_distance_kpc) ** 2)
        values = x, y, dot(pm, along), dot(pm, pole), load(pool, (row.DM, at)), load(pool, (row.RV, at))
        for place, value in enumerate(values):
            store(voters, (place, at), value)
        for place, variance in enumerate((var_sky, var_along, var_across, var_dm, var_rv)):
            store(voters, (SKY_WEIGHT + place, at), 0.5 / variance)
        store(voters, (PEAK, at), where(within(at, size), peak, NO_VOTE))


@hot_inline
def quantities_of(y: Lanes, pm: Any, dm: Lanes, line: Any) -> Any:
    """Those of an envelope, in which a box around a direction's lanes is thin."""
    on_line, off_line = turned(pm, line[0], line[1])
    return y, on_line, off_line, dm, dm - line[2] * on_line


@hot_inline
def _knot_quantities(knots: np.ndarray, knot: int, line: Any) -> Any:
    pm = load(knots, (knot, PM_ALONG, 0)), load(knots, (knot, PM_ACROSS, 0))
    return quantities_of(load(knots, (knot, OFFSET, 0)), pm, load(knots, (knot, MODULUS, 0)), line)


@hot_inline
def bound_knots(knots: np.ndarray, line: Any, speed_step: float, boxes: np.ndarray) -> None:
    """The range, over all lanes and speeds, of each quantity between each pair of knots."""
    margins = quantities_of(spread(0.0), (spread(speed_step), spread(0.0)), spread(0.0), line)
    for interval in range(2 * KNOTS):
        start, end = _knot_quantities(knots, interval, line), _knot_quantities(knots, interval + 1, line)
        reached = maximum(start[0], end[0]) < 1.0
        for quantity in range(N_QUANTITIES):
            a, b, margin = start[quantity], end[quantity], abs(margins[quantity])
            boxes[quantity, LOW, interval] = least(where(reached, minimum(a, b) - margin, 1e3))
            boxes[quantity, HIGH, interval] = greatest(where(reached, maximum(a, b) + margin, -1e3))


@hot_inline
def _squared_gap(boxes: np.ndarray, quantity: int, interval: Lanes, values: Any) -> Lanes:
    low, high = permute(load(boxes, (quantity, LOW, 0)), interval), permute(load(boxes, (quantity, HIGH, 0)), interval)
    gap = maximum(maximum(low - values[quantity], values[quantity] - high), 0.0)
    return gap * gap


@hot_inline
def highest_term(voters: np.ndarray, at: int, boxes: np.ndarray, interval: Lanes, values: Any, slope: float) -> Lanes:
    """The most that sixteen voters can give any trial of a direction."""
    sky, dm = _squared_gap(boxes, en.OFFSET, interval, values), _squared_gap(boxes, en.MODULUS, interval, values)
    on_line = _squared_gap(boxes, en.PM_ON, interval, values)
    off_line = _squared_gap(boxes, en.PM_OFF, interval, values)
    levelled = _squared_gap(boxes, en.LEVELLED, interval, values)
    pm_weight = minimum(load(voters, (ALONG_WEIGHT, at)), load(voters, (ACROSS_WEIGHT, at)))
    dm_weight = load(voters, (DM_WEIGHT, at))
    levelled_weight = pm_weight * dm_weight / (pm_weight + slope * slope * dm_weight)
    misfit = sky * load(voters, (SKY_WEIGHT, at)) + off_line * pm_weight
    return load(voters, (PEAK, at)) - misfit - maximum(on_line * pm_weight + dm * dm_weight, levelled * levelled_weight)
