"""Neighbours vote on the coarse grid, in a tube that is widened to cover what the grid steps over."""

import math
from typing import Any, NamedTuple

import numpy as np

from sf_dask.dynamics.frames import K
from sf_dask.jit import hot, hot_inline
from sf_dask.search import layout as row
from sf_dask.search.coarse import (
    KNOTS,
    MAX_DIRECTIONS,
    MODULUS,
    OFFSET,
    PM_ACROSS,
    PM_ALONG,
    VELOCITY,
    WIDTH_SHARE,
    Grid,
    Spacing,
    empty_grid,
    lay_grid,
    turned,
)
from sf_dask.search.envelope import ALONG, HIGH, LOW, N_QUANTITIES, POLE
from sf_dask.search.lanes import WIDTH, Lanes, aligned_zeros, lazy_zeros
from sf_dask.search.layout import DEGREES, DM_PER_LN, SEED_DM, Setup
from sf_dask.search.neighbours import Query, copy_out, list_entries
from sf_dask.search.pool import empty_pool, pm_vector, pool_vector
from sf_dask.search.scene import Scene, Workspace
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
    minimum,
    permute,
    spread,
    store,
    where,
    within,
)
from sf_dask.search.tracks import vector_at

_SPEEDS = 3  # the measured speed on the sky, and one step slower and faster
_SPEED_STEP = 1.3  # in errors of the star's proper motion
_SOFTNESS = 1.5  # a vote fades in over this much of the term, each side of zero
_LOWEST_TERM = 0.5
_MAX_CHI2 = 6.0
_NO_VOTE = -1e9
_HEARD_TERM = -1.5  # a voter that cannot reach this in any lane of a direction is passed over
_SUPPORTING_TERM = -3.0
MAX_SUPPORTERS = 1 << 16

# The rows of a voter. Weights are half the precision.
_X, _Y, _PM_X, _PM_Y, _DM, _RV, _SKY_WEIGHT, _ALONG_WEIGHT, _ACROSS_WEIGHT, _DM_WEIGHT, _RV_WEIGHT, _PEAK = range(12)


class Ballot(NamedTuple):
    grid: Grid
    voters: np.ndarray
    votes: np.ndarray  # (direction, speed, lane)
    boxes: np.ndarray  # (quantity of an envelope, low and high, interval)
    passing: np.ndarray  # scratch: sixteen voters in one direction's frame
    supporters: np.ndarray  # (direction, place): a voter's place in the pool, and a bit a lane it suits
    n_supporters: np.ndarray


def make_ballot(work: Workspace) -> Ballot:
    return Ballot(
        empty_grid(),
        empty_pool(work.pool.shape[1], 12),
        aligned_zeros((MAX_DIRECTIONS, _SPEEDS, WIDTH)),
        aligned_zeros((N_QUANTITIES, 2, WIDTH)),
        aligned_zeros((4, WIDTH)),
        lazy_zeros((MAX_DIRECTIONS, MAX_SUPPORTERS), np.int64),
        np.zeros(MAX_DIRECTIONS, np.int64),
    )


@hot
def _register(work: Workspace, size: int, seed: np.ndarray, spacing: Spacing, setup: Setup, voters: np.ndarray) -> None:
    """Put the pool in the seed's frame, with its errors widened to the grid."""
    pool, along, pole = work.pool, vector_at(work.envelope.frame, ALONG), vector_at(work.envelope.frame, POLE)
    nearness = math.exp((10 - seed[SEED_DM]) / DM_PER_LN)
    tube_sky, tube_pm = (WIDTH_SHARE * setup.width * nearness) ** 2, (setup.dispersion * nearness / K) ** 2
    for at in range(0, size, WIDTH):
        seen, pm = pool_vector(pool, row.X, at), pm_vector(pool, at)
        x, y = dot(seen, along), dot(seen, pole)
        angle2 = x * x + y * y
        # A wrong radial velocity shows as a gradient of proper motion and distance along the track.
        gradient = angle2 * ((spacing.velocity_step * nearness / K) ** 2 / 12)
        var_pm = 0.5 * (load(pool, (row.VAR_A, at)) + load(pool, (row.VAR_B, at))) + tube_pm
        var_sky = tube_sky + angle2 * (spacing.turn_step**2 / 12)
        var_along = var_pm + 4.0 * gradient + spacing.var_along * _SPEED_STEP**2 / 12
        var_across = var_pm + gradient + 0.7 * spacing.var_across
        var_dm = load(pool, (row.VAR_DM, at)) + (0.7 * spacing.var_dm + tube_sky * DM_PER_LN**2) + 0.2 * angle2
        var_rv = load(pool, (row.VAR_RV, at)) + (setup.dispersion**2 + spacing.velocity_step**2 / 12)
        weight, misfit = load(pool, (row.PARALLAX_WEIGHT, at)), load(pool, (row.PARALLAX, at)) - nearness
        peak = load(pool, (row.AMPLITUDE, at)) + setup.log_search_density
        peak -= 0.5 * log(var_sky * DEGREES**2 * var_along * var_across * var_dm * var_rv)
        peak -= 0.5 * misfit * misfit * weight / (1.0 + weight * (0.2 * nearness) ** 2)
        values = x, y, dot(pm, along), dot(pm, pole), load(pool, (row.DM, at)), load(pool, (row.RV, at))
        for place, value in enumerate(values):
            store(voters, (place, at), value)
        for place, variance in enumerate((var_sky, var_along, var_across, var_dm, var_rv)):
            store(voters, (_SKY_WEIGHT + place, at), 0.5 / variance)
        store(voters, (_PEAK, at), where(within(at, size), peak, _NO_VOTE))


@hot_inline
def _quantities(y: Lanes, pm: Any, dm: Lanes, line: Any) -> Any:
    """Those of an envelope, in which a box around a direction's lanes is thin."""
    on_line, off_line = turned(pm, line[0], line[1])
    return y, on_line, off_line, dm, dm - line[2] * on_line


@hot_inline
def _knot_quantities(knots: np.ndarray, knot: int, line: Any) -> Any:
    pm = load(knots, (knot, PM_ALONG, 0)), load(knots, (knot, PM_ACROSS, 0))
    return _quantities(load(knots, (knot, OFFSET, 0)), pm, load(knots, (knot, MODULUS, 0)), line)


@hot_inline
def _bound_knots(knots: np.ndarray, line: Any, speed_step: float, boxes: np.ndarray) -> None:
    """The range, over all lanes and speeds, of each quantity between each pair of knots."""
    margins = _quantities(spread(0.0), (spread(speed_step), spread(0.0)), spread(0.0), line)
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
def _highest_term(voters: np.ndarray, at: int, boxes: np.ndarray, interval: Lanes, values: Any, slope: float) -> Lanes:
    """The most that sixteen voters can give any trial of a direction."""
    sky, on_line, off_line = (
        _squared_gap(boxes, 0, interval, values),
        _squared_gap(boxes, 1, interval, values),
        _squared_gap(boxes, 2, interval, values),
    )
    dm, levelled = _squared_gap(boxes, 3, interval, values), _squared_gap(boxes, 4, interval, values)
    pm_weight = minimum(load(voters, (_ALONG_WEIGHT, at)), load(voters, (_ACROSS_WEIGHT, at)))
    dm_weight = load(voters, (_DM_WEIGHT, at))
    levelled_weight = pm_weight * dm_weight / (pm_weight + slope * slope * dm_weight)
    misfit = sky * load(voters, (_SKY_WEIGHT, at)) + off_line * pm_weight
    return (
        load(voters, (_PEAK, at)) - misfit - maximum(on_line * pm_weight + dm * dm_weight, levelled * levelled_weight)
    )


@hot_inline
def _misfit(knots: np.ndarray, interval: int, share: float, quantity: int, value: float) -> Lanes:
    start = load(knots, (interval, quantity, 0))
    return start + share * (load(knots, (interval + 1, quantity, 0)) - start) - value


@hot_inline
def _soft_hinge(term: Lanes) -> Lanes:
    """Close to ln(1 + e^term), in four operations."""
    ramp = clip(term + _SOFTNESS, 0.0, 2 * _SOFTNESS)
    return maximum(ramp * ramp * (0.25 / _SOFTNESS), term)


@hot
def _tally(ballot: Ballot, direction: int, size: int, spacing: Spacing) -> Any:
    """The votes for each lane of one direction, at each speed."""
    voters, passing, knots = ballot.voters, ballot.passing, ballot.grid.knots[direction]
    cos, sin = ballot.grid.turns[direction, 0], ballot.grid.turns[direction, 1]
    line, speed_step = (
        vector_at(ballot.grid.lines[direction], 0),
        np.float32(_SPEED_STEP * math.sqrt(spacing.var_along)),
    )
    _bound_knots(knots, line, speed_step, ballot.boxes)
    slow = middle = fast = spread(0.0)
    supporters, n_supporters = ballot.supporters[direction], 0
    for at in range(0, size, WIDTH):
        x, y = turned((load(voters, (_X, at)), load(voters, (_Y, at))), cos, sin)
        pm = turned((load(voters, (_PM_X, at)), load(voters, (_PM_Y, at))), cos, sin)
        place = x * (KNOTS / spacing.length) + KNOTS
        values = _quantities(y, pm, load(voters, (_DM, at)), line)
        highest = _highest_term(voters, at, ballot.boxes, clip(place, 0.0, WIDTH - 1.0), values, line[2])
        todo = bits((highest > _HEARD_TERM) & (place >= 0.0) & (place < 2 * KNOTS))
        for quantity, value in enumerate((y, pm[0], pm[1], place)):
            store(passing, (quantity, 0), value)
        while todo:
            lane = lowest_bit(todo)
            todo &= todo - 1
            voter, interval = at + lane, int(passing[3, lane])
            share = passing[3, lane] - np.float32(interval)
            sky = _misfit(knots, interval, share, OFFSET, passing[0, lane])
            across = _misfit(knots, interval, share, PM_ACROSS, passing[2, lane])
            dm = _misfit(knots, interval, share, MODULUS, voters[_DM, voter])
            term = voters[_PEAK, voter] - sky * sky * voters[_SKY_WEIGHT, voter]
            term -= across * across * voters[_ACROSS_WEIGHT, voter] + dm * dm * voters[_DM_WEIGHT, voter]
            if voters[_RV_WEIGHT, voter] > 1e-8:
                rv = _misfit(knots, interval, share, VELOCITY, voters[_RV, voter])
                term -= rv * rv * voters[_RV_WEIGHT, voter]
            along, weight = (_misfit(knots, interval, share, PM_ALONG, passing[1, lane]), voters[_ALONG_WEIGHT, voter])
            slower, faster = along - speed_step, along + speed_step
            slow += _soft_hinge(term - slower * slower * weight)
            fast += _soft_hinge(term - faster * faster * weight)
            term -= along * along * weight
            middle += _soft_hinge(term)
            supporters[n_supporters] = voter << WIDTH | bits(term > _SUPPORTING_TERM)
            n_supporters = min(n_supporters + 1, MAX_SUPPORTERS - 1)
    ballot.n_supporters[direction] = n_supporters
    return slow, middle, fast


@hot
def hold_vote(scene: Scene, work: Workspace, ballot: Ballot, seed: np.ndarray) -> Spacing:
    """Fill `ballot.votes` and `work.pool`. Returns the grid's spacing."""
    setup, grid = scene.setup, ballot.grid
    spacing = lay_grid(scene, work, grid, seed)
    query = Query(_MAX_CHI2, _LOWEST_TERM - setup.log_search_density, spacing.var_along, spacing.var_dm)
    n_found = list_entries(scene.index, work.envelope, query, setup, 0)
    size = copy_out(scene.index.entries, work.envelope, n_found, seed[row.STAR], setup, work.pool)
    _register(work, size, seed, spacing, setup, ballot.voters)
    expected_per_deg = 0.5 * math.exp(setup.log_search_density) if setup.ratio else 0.0
    for direction in range(spacing.n_directions):
        cost = load(grid.lengths, (direction, 0)) * expected_per_deg + grid.turns[direction, 2] / 2
        cost += abs(counting_from(0.5 - WIDTH / 2)) * 1e-3  # where nothing matches, prefer the slowest
        for speed, votes in enumerate(_tally(ballot, direction, size, spacing)):
            store(ballot.votes, (direction, speed, 0), votes - cost - ((speed - 1) * _SPEED_STEP) ** 2 / 2)
    return spacing


@hot
def take_winner(ballot: Ballot, spacing: Spacing, trial: np.ndarray) -> tuple[float, int, int]:
    """Move the best trial to `trial`, and strike out those around it. Returns its vote and place."""
    votes, highest, direction, speed = ballot.votes, _NO_VOTE, 0, 0
    for other_direction in range(spacing.n_directions):
        for other_speed in range(_SPEEDS):
            vote = greatest(load(votes, (other_direction, other_speed, 0)))
            if vote > highest:
                highest, direction, speed = vote, other_direction, other_speed
    lane = lowest_bit(bits(equal(load(votes, (direction, speed, 0)), highest)) | 1 << WIDTH - 1)
    for column in range(4):
        trial[column] = ballot.grid.trials[direction, column, lane]
    cos, sin = ballot.grid.turns[direction, 0], ballot.grid.turns[direction, 1]
    (a, b), change = spacing.along, (speed - 1) * _SPEED_STEP * math.sqrt(spacing.var_along)
    trial[1] += change * (a * cos - b * sin)
    trial[2] += change * (b * cos + a * sin)
    close = abs(counting_from(0.0) - lane) < 2.5
    for other_direction in range(max(direction - 1, 0), min(direction + 2, spacing.n_directions)):
        for other_speed in range(_SPEEDS):
            place = other_direction, other_speed, 0
            store(votes, place, where(close, _NO_VOTE, load(votes, place)))
    return highest, direction, lane


@hot
def copy_supporters(ballot: Ballot, direction: int, lane: int, pool: np.ndarray, target: np.ndarray) -> int:
    """Copy the entries that voted for a lane or the two beside it. Returns how many."""
    size, lanes = 0, (0b111 << lane >> 1) & (1 << WIDTH) - 1
    for supporter in ballot.supporters[direction, : ballot.n_supporters[direction]]:
        if supporter & lanes and size < target.shape[1] - WIDTH:
            for entry_row in range(len(pool)):
                target[entry_row, size] = pool[entry_row, supporter >> WIDTH]
            size += 1
    return size
