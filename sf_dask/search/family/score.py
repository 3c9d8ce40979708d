"""The true score of one orbit in every SSP of a family, from one query of the index."""

import math
from typing import Any, NamedTuple

import numpy as np

from sf_dask.jit import hot, hot_inline, kernel
from sf_dask.populations.luminosity import LuminosityFunction
from sf_dask.search.family.slots import Family
from sf_dask.search.field.footprint import covered_length
from sf_dask.search.index.pool import append, empty_pool, pool_vector
from sf_dask.search.layout import (
    ABSENT,
    AMPLITUDE,
    CEILING,
    DEGREES,
    DM_PER_LN,
    MAGNITUDE,
    SEED_ROWS,
    SLOT,
    SLOT_SLACK,
    SOLUTION,
    STAR,
    Setup,
)
from sf_dask.search.scene import (
    MATCH_ARC,
    MATCH_INVERSE_DISTANCE,
    MATCH_MAGNITUDE,
    MATCH_ROWS,
    MATCH_STAR,
    Scene,
    Workspace,
)
from sf_dask.search.score import OUTSIDE, judge_alone, keep_best_solutions, set_trial, shoot_and_collect, weigh_matches
from sf_dask.search.simd.lanes import WIDTH, lazy_zeros
from sf_dask.search.simd.operations import bits, load, log, prefetch, store, where, within
from sf_dask.search.tracks import take_path
from sf_dask.search.tube import chi_squared, is_in_reach, match, own_fit, precisions

# The rows of a near slot: those of a match, with its terms less their photometric part. Then these.
_CHI2, _SLOT, _ORBIT_DM = MATCH_ROWS, MATCH_ROWS + 4, MATCH_ROWS + 5
_NEAR_ROWS = MATCH_ROWS + 6
_PREFETCH_SLOTS = 6


class Scratch(NamedTuple):
    staging: np.ndarray
    near: np.ndarray  # the slots whose motion and place suit the orbit
    terms: np.ndarray  # (near slot, width, lane)
    lanes: np.ndarray  # of each near slot: a bit for each SSP in which it lies in the tube
    seeds: np.ndarray  # the star's best solution so far, and one to try


def make_scratch(scene: Scene) -> Scratch:
    """Large enough for any query. Pages that no query touches cost nothing."""
    capacity = len(scene.index.entries)
    return Scratch(
        empty_pool(0, _NEAR_ROWS),
        empty_pool(capacity, _NEAR_ROWS),
        lazy_zeros((capacity, 4, WIDTH)),
        lazy_zeros((capacity,), np.int64),
        np.zeros((2, SEED_ROWS), np.float32),
    )


@hot_inline
def _kinematic_part(found: Any, pool: np.ndarray, at: int, setup: Setup, scale: float) -> Any:
    """Eq. 3 and its chi-squared, without the distance modulus."""
    p = precisions(pool, at, found.inverse_distance_kpc, setup.width * scale, setup.dispersion * math.sqrt(scale))
    chi2 = chi_squared(found.residuals, (p[0], p[1], p[2], p[3] * 0.0, p[4], p[5]))
    term = 0.5 * log(p[0] * DEGREES**-2 * p[1] * p[2] * p[5]) - 0.5 * chi2
    return term, where(is_in_reach(found, setup, scale), chi2, -OUTSIDE), p


@hot
def _find_near(work: Workspace, scratch: Scratch, n_nodes: int, size: int, setup: Setup) -> int:
    pool, staging, n_near = work.pool, scratch.staging, 0
    for at in range(0, size, WIDTH):
        found = match(work.path, n_nodes, pool, at)
        term, chi2, precision = _kinematic_part(found, pool, at, setup, 1.0)
        beyond_parallax = chi2 - found.residuals[4] * found.residuals[4] * precision[4]  # the ceiling has counted it
        near = within(at, size) & (chi2 <= setup.max_chi2)
        near &= load(pool, (CEILING, at)) - 0.5 * beyond_parallax > setup.lowest_term
        if not bits(near):
            continue
        for scale in range(setup.n_scales):
            if scale:
                term, chi2, _ = _kinematic_part(found, pool, at, setup, setup.scales[scale])
            store(staging, (scale, 0), term)
            store(staging, (_CHI2 + scale, 0), chi2)
        store(staging, (MATCH_STAR, 0), load(pool, (STAR, at)))
        store(staging, (MATCH_ARC, 0), found.arc)
        store(staging, (MATCH_INVERSE_DISTANCE, 0), found.inverse_distance_kpc)
        store(staging, (MATCH_MAGNITUDE, 0), load(pool, (MAGNITUDE, at)))
        store(staging, (_SLOT, 0), load(pool, (SLOT, at)))
        store(staging, (_ORBIT_DM, 0), 10.0 - DM_PER_LN * log(found.inverse_distance_kpc))
        n_near = append(staging, 0, near, scratch.near, n_near)
    return n_near


@hot
def _add_photometry(solutions: np.ndarray, scratch: Scratch, n_near: int, setup: Setup) -> None:
    """Complete each near slot's terms, in all SSPs at once."""
    near = scratch.near
    for place in range(n_near):
        for row in range(len(SOLUTION)):
            prefetch(solutions, (int(near[_SLOT, min(place + _PREFETCH_SLOTS, n_near - 1)]), row, 0))
        slot = int(near[_SLOT, place])
        dm, var_dm, amplitude = pool_vector(solutions[slot], 0, 0)
        misfit = dm - near[_ORBIT_DM, place]
        for scale in range(setup.n_scales):
            depth = near[MATCH_INVERSE_DISTANCE, place] * setup.width * setup.scales[scale] * DM_PER_LN
            precision = 1.0 / (var_dm + depth * depth)
            chi2 = misfit * misfit * precision
            term = near[scale, place] + amplitude + 0.5 * (log(precision) - chi2)
            inside = chi2 + near[_CHI2 + scale, place] <= setup.max_chi2
            store(scratch.terms, (place, scale, 0), where(inside, term, OUTSIDE))
        scratch.lanes[place] = bits(load(scratch.terms, (place, 0, 0)) > setup.lowest_term)


@hot
def _match_in_each(scene: Scene, work: Workspace, family: Family, scratch: Scratch, seed: np.ndarray) -> Any:
    """Fill `scratch` for the bundle's first orbit. Returns how many nodes it has, and how many slots are near it."""
    size = shoot_and_collect(scene, work, seed, 1, scene.setup.lowest_term, SLOT_SLACK)
    n_nodes = take_path(work.bundle, 0, work.path)
    n_near = _find_near(work, scratch, n_nodes, size, scene.setup)
    _add_photometry(family.solutions, scratch, n_near, scene.setup)
    return n_nodes, n_near


@hot_inline
def _take_matches(scratch: Scratch, n_near: int, lane: int, work: Workspace, n_scales: int) -> int:
    """What `find_matches` would give in the SSP of one lane."""
    n = 0
    for place in range(n_near):
        if scratch.lanes[place] >> lane & 1:
            for scale in range(n_scales):
                work.matches[scale, n] = scratch.terms[place, scale, lane]
            for row in range(MATCH_STAR, MATCH_ROWS):
                work.matches[row, n] = scratch.near[row, place]
            n += 1
    return keep_best_solutions(work.matches, n, work.slots, n_scales)


@hot
def _take_own_solution(family: Family, lane: int, seed: np.ndarray, trial: Any, setup: Setup, own: np.ndarray) -> bool:
    """Make `own[0]` the star's solution that best suits the orbit. False if the SSP has none."""
    star, least = int(seed[STAR]), math.inf
    for row in range(SEED_ROWS):
        own[1, row] = seed[row]
    for slot in range(family.first_slot[star], family.first_slot[star + 1]):
        for place, row in enumerate(SOLUTION):
            own[1, row] = family.solutions[slot, place, lane]
        _, chi2 = own_fit(own[1], trial, setup, 1.0)
        if own[1, AMPLITUDE] > ABSENT and chi2 < least:
            least = chi2
            for row in range(SEED_ROWS):
                own[0, row] = own[1, row]
    return least < math.inf


@hot
def _judge_in_each(
    scene: Scene, work: Workspace, family: Family, scratch: Scratch, seed: np.ndarray, verdicts: np.ndarray
) -> None:
    setup, trial = scene.setup, work.bundle.trials[:, 0]
    if seed[CEILING] <= setup.search_above:
        for lane in range(len(verdicts)):
            if _take_own_solution(family, lane, seed, trial, setup, scratch.seeds):
                for column, value in enumerate(judge_alone(scratch.seeds[0], trial, setup)):
                    verdicts[lane, column] = value
        return
    n_nodes, n_near = _match_in_each(scene, work, family, scratch, seed)
    length = covered_length(scene.footprint, work.path, n_nodes, setup, work.running)
    for lane in range(len(verdicts)):
        if _take_own_solution(family, lane, seed, trial, setup, scratch.seeds):
            n = _take_matches(scratch, n_near, lane, work, setup.n_scales)
            luminosity = LuminosityFunction(family.first_mag[lane], family.step_mag[lane], family.brighter[lane])
            verdict = weigh_matches(scene, luminosity, work, scratch.seeds[0], trial, n, n_nodes, length)
            for column in range(len(verdict)):
                verdicts[lane, column] = verdict[column]


@kernel
def score_in_family(
    scene: Scene,
    work: Workspace,
    family: Family,
    scratch: Scratch,
    seeds: np.ndarray,
    trials: np.ndarray,
    verdicts: np.ndarray,
) -> None:
    """Fill `verdicts[seed, lane]` for each SSP that keeps the star. The scene's index is that of the family's slots."""
    for row in range(len(seeds)):
        set_trial(work.bundle.trials, 0, trials[row])
        _judge_in_each(scene, work, family, scratch, seeds[row], verdicts[row])


@kernel
def find_companions(
    scene: Scene,
    work: Workspace,
    family: Family,
    scratch: Scratch,
    least_term: float,
    is_companion: np.ndarray,
    seeds: np.ndarray,
    trials: np.ndarray,
) -> None:
    """Mark the stars whose term on any of the orbits is above `least_term`, in any SSP."""
    for row in range(len(seeds)):
        set_trial(work.bundle.trials, 0, trials[row])
        for place in range(_match_in_each(scene, work, family, scratch, seeds[row])[1]):
            if bits(load(scratch.terms, (place, 0, 0)) > least_term):
                is_companion[int(scratch.near[MATCH_STAR, place])] = True
