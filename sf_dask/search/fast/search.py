"""The `fast` search: vote on a coarse grid, refine its peaks, and spend more on promising stars."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from sf_dask.jit import hot, hot_inline, kernel
from sf_dask.search.fast.refine import (
    TRIALS_PER_BUNDLE,
    Fitter,
    choose_active,
    make_fitter,
    refine,
    set_nudged,
    solve_transposed,
)
from sf_dask.search.fast.vote import Ballot, copy_supporters, hold_vote, make_ballot, take_winner
from sf_dask.search.scene import Scene, Workspace
from sf_dask.search.score import judge, set_trial, shoot_and_collect
from sf_dask.search.simd.lanes import WIDTH
from sf_dask.search.tracks import shoot
from sf_dask.search.trials import confine, trial_limits

_RUNNER_UP_GAP = 2.5  # a peak this far below the best vote is not refined
_MAX_ROUNDS = 4
_POLISH_RADII = (2.0, 1.4, 1.0, 0.7, 0.5)  # in errors of the fitted orbit


class Tools(NamedTuple):
    ballot: Ballot
    fitter: Fitter
    pattern: np.ndarray  # (round, lane, 4): fixed, evenly spread steps for polishing
    trials: np.ndarray  # scratch: a candidate and a step
    peaks: np.ndarray  # the direction and lane of each peak that is being refined


def make_tools(work: Workspace) -> Tools:
    points = np.arange(1, 1 + len(_POLISH_RADII) * WIDTH)[:, None] * np.sqrt([2, 3, 5, 7]) % 1
    return Tools(
        make_ballot(work),
        make_fitter(),
        ndtri(points).reshape(-1, WIDTH, 4),
        np.zeros((2, 4)),
        np.zeros((TRIALS_PER_BUNDLE, 2), np.int64),
    )


@hot_inline
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for column in range(4):
        target[column] = source[column]


@hot
def _first_guess(scene: Scene, work: Workspace, tools: Tools, seed: np.ndarray, best: np.ndarray) -> float:
    """Vote, and refine the peaks once. Returns the best expected score, or -inf if no trial won enough votes."""
    setup, candidate = scene.setup, tools.trials[0]
    spacing = hold_vote(scene, work, tools.ballot, seed)
    trial_limits(seed, setup, tools.fitter.limits)
    n_peaks, highest, best_vote = 0, -math.inf, -math.inf
    while n_peaks < TRIALS_PER_BUNDLE:
        vote, direction, lane = take_winner(tools.ballot, spacing, candidate)
        best_vote = max(best_vote, vote)
        if best_vote < setup.refine_votes_above:
            return -math.inf
        if n_peaks and vote < max(0.85 * best_vote - _RUNNER_UP_GAP, 1.0):
            break
        confine(candidate, seed, tools.fitter.limits, setup)
        set_nudged(work.bundle.trials, n_peaks, candidate)
        tools.peaks[n_peaks, 0], tools.peaks[n_peaks, 1] = direction, lane
        n_peaks += 1
    shoot(work.bundle, seed, scene.forces, setup, setup.half_length, False)
    for slot in range(n_peaks):
        n = copy_supporters(tools.ballot, tools.peaks[slot, 0], tools.peaks[slot, 1], work.pool, tools.fitter.active)
        value = refine(scene, work, tools.fitter, seed, slot, n, candidate)
        if value > highest:
            highest = value
            _copy(candidate, best)
    return highest


@hot
def _converge(scene: Scene, work: Workspace, tools: Tools, seed: np.ndarray, best: np.ndarray) -> float:
    """Refine with fresh neighbours and derivatives while the true score rises. Returns that score."""
    candidate, highest = tools.trials[0], -math.inf
    _copy(best, candidate)
    for _ in range(_MAX_ROUNDS):
        set_nudged(work.bundle.trials, 0, candidate)
        size = shoot_and_collect(scene, work, seed, 1, scene.setup.lowest_term, 0.0)
        verdict = judge(scene, work, seed, 0, size)
        if verdict.kinematics <= highest:
            break
        highest = verdict.kinematics
        _copy(candidate, best)
        n_active = choose_active(work, tools.fitter, size, scene.setup)
        if refine(scene, work, tools.fitter, seed, 0, n_active, candidate) < highest + 0.3:
            break
    return highest


@hot
def _polish(scene: Scene, work: Workspace, tools: Tools, seed: np.ndarray, best: np.ndarray) -> None:
    """A pattern search on eq. 5 itself, whose hard edges and tests the linear model does not see."""
    step, trials = tools.trials[1], work.bundle.trials
    for turn, radius in enumerate(_POLISH_RADII):
        set_trial(trials, 0, best)
        for lane in range(1, WIDTH):
            _copy(tools.pattern[turn, lane], step)
            solve_transposed(tools.fitter.factor, step)
            for column in range(4):
                step[column] = best[column] + radius * step[column]
            confine(step, seed, tools.fitter.limits, scene.setup)
            set_trial(trials, lane, step)
        size, highest = shoot_and_collect(scene, work, seed, (1 << WIDTH) - 1, scene.setup.lowest_term, 0.0), -math.inf
        for lane in range(WIDTH):
            verdict = judge(scene, work, seed, lane, size)
            score = verdict.score - verdict.membership  # or the orbit would bend to flatter its own star
            if score > highest:
                highest = score
                _copy(trials[:, lane], best)


@kernel
def guess_orbits(
    scene: Scene, work: Workspace, tools: Tools, seeds: np.ndarray, trials: np.ndarray, values: np.ndarray
) -> None:
    """Fill in each seed's best trial so far, and the score to expect of it."""
    for row in range(len(seeds)):
        values[row] = _first_guess(scene, work, tools, seeds[row], trials[row])


@kernel
def improve_orbits(scene: Scene, work: Workspace, tools: Tools, seeds: np.ndarray, trials: np.ndarray) -> None:
    for row in range(len(seeds)):
        trial_limits(seeds[row], scene.setup, tools.fitter.limits)
        if _converge(scene, work, tools, seeds[row], trials[row]) > scene.setup.polish_above:
            _polish(scene, work, tools, seeds[row], trials[row])
