"""Neighbours vote on the coarse grid, in a tube that is widened to cover what the grid steps over."""

import math
from typing import Any, NamedTuple

import numpy as np

from sf_dask.jit import hot, hot_inline
from sf_dask.search import layout as row
from sf_dask.search.fast import voters as vr
from sf_dask.search.fast.coarse import (
    KNOTS,
    MAX_DIRECTIONS,
    MODULUS,
    OFFSET,
    PM_ACROSS,
    PM_ALONG,
    VELOCITY,
    Grid,
    Spacing,
    empty_grid,
    lay_grid,
    turned,
)
from sf_dask.search.fast.voters import (
    NO_VOTE,
    SPEED_STEP,
    VOTER_ROWS,
    bound_knots,
    highest_term,
    quantities_of,
    register,
)
from sf_dask.search.index.envelope import N_QUANTITIES
from sf_dask.search.index.neighbours import Query, copy_out, list_entries
from sf_dask.search.index.pool import empty_pool
from sf_dask.search.scene import Scene, Workspace
from sf_dask.search.simd.lanes import WIDTH, Lanes, aligned_zeros, lazy_zeros
from sf_dask.search.simd.operations import (
    bits,
    clip,
    counting_from,
    equal,
    greatest,
    load,
    lowest_bit,
    maximum,
    spread,
    store,
    where,
)
from sf_dask.search.tracks import vector_at

_SPEEDS = 3  # the measured speed on the sky, and one step slower and faster
_SOFTNESS = 1.5  # a vote fades in over this much of the term, each side of zero
_LOWEST_TERM = 0.5
_MAX_CHI2 = 6.0
_HEARD_TERM = -1.5  # a voter that cannot reach this in any lane of a direction is passed over
_SUPPORTING_TERM = -3.0
MAX_SUPPORTERS = 1 << 16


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
        empty_pool(work.pool.shape[1], VOTER_ROWS),
        aligned_zeros((MAX_DIRECTIONS, _SPEEDS, WIDTH)),
        aligned_zeros((N_QUANTITIES, 2, WIDTH)),
        aligned_zeros((4, WIDTH)),
        lazy_zeros((MAX_DIRECTIONS, MAX_SUPPORTERS), np.int64),
        np.zeros(MAX_DIRECTIONS, np.int64),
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
    line = vector_at(ballot.grid.lines[direction], 0)
    speed_step = np.float32(SPEED_STEP * math.sqrt(spacing.var_along))
    bound_knots(knots, line, speed_step, ballot.boxes)
    slow = middle = fast = spread(0.0)
    supporters, n_supporters = ballot.supporters[direction], 0
    for at in range(0, size, WIDTH):
        x, y = turned((load(voters, (vr.X, at)), load(voters, (vr.Y, at))), cos, sin)
        pm = turned((load(voters, (vr.PM_X, at)), load(voters, (vr.PM_Y, at))), cos, sin)
        place = x * (KNOTS / spacing.length) + KNOTS
        values = quantities_of(y, pm, load(voters, (vr.DM, at)), line)
        highest = highest_term(voters, at, ballot.boxes, clip(place, 0.0, WIDTH - 1.0), values, line[2])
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
            dm = _misfit(knots, interval, share, MODULUS, voters[vr.DM, voter])
            term = voters[vr.PEAK, voter] - sky * sky * voters[vr.SKY_WEIGHT, voter]
            term -= across * across * voters[vr.ACROSS_WEIGHT, voter] + dm * dm * voters[vr.DM_WEIGHT, voter]
            if voters[vr.RV_WEIGHT, voter] > 1e-8:
                rv = _misfit(knots, interval, share, VELOCITY, voters[vr.RV, voter])
                term -= rv * rv * voters[vr.RV_WEIGHT, voter]
            along = _misfit(knots, interval, share, PM_ALONG, passing[1, lane])
            weight = voters[vr.ALONG_WEIGHT, voter]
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
    register(work, size, seed, spacing, setup, ballot.voters)
    expected_per_deg = 0.5 * math.exp(setup.log_search_density) if setup.ratio else 0.0
    for direction in range(spacing.n_directions):
        cost = load(grid.lengths, (direction, 0)) * expected_per_deg + grid.turns[direction, 2] / 2
        cost += abs(counting_from(0.5 - WIDTH / 2)) * 1e-3  # where nothing matches, prefer the slowest
        for speed, votes in enumerate(_tally(ballot, direction, size, spacing)):
            store(ballot.votes, (direction, speed, 0), votes - cost - ((speed - 1) * SPEED_STEP) ** 2 / 2)
    return spacing


@hot
def take_winner(ballot: Ballot, spacing: Spacing, trial: np.ndarray) -> tuple[float, int, int]:
    """Move the best trial to `trial`, and strike out those around it. Returns its vote and place."""
    votes, highest, direction, speed = ballot.votes, NO_VOTE, 0, 0
    for other_direction in range(spacing.n_directions):
        for other_speed in range(_SPEEDS):
            vote = greatest(load(votes, (other_direction, other_speed, 0)))
            if vote > highest:
                highest, direction, speed = vote, other_direction, other_speed
    lane = lowest_bit(bits(equal(load(votes, (direction, speed, 0)), highest)) | 1 << WIDTH - 1)
    for column in range(4):
        trial[column] = ballot.grid.trials[direction, column, lane]
    cos, sin = ballot.grid.turns[direction, 0], ballot.grid.turns[direction, 1]
    (a, b), change = spacing.along, (speed - 1) * SPEED_STEP * math.sqrt(spacing.var_along)
    trial[1] += change * (a * cos - b * sin)
    trial[2] += change * (b * cos + a * sin)
    close = abs(counting_from(0.0) - lane) < 2.5
    for other_direction in range(max(direction - 1, 0), min(direction + 2, spacing.n_directions)):
        for other_speed in range(_SPEEDS):
            place = other_direction, other_speed, 0
            store(votes, place, where(close, NO_VOTE, load(votes, place)))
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
