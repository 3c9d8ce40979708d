"""Refine a trial orbit by expectation-maximisation, on a model that is linear in the trial's four values.

One bundle holds up to three trials, each with four nudged copies that give the derivatives.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sf_dask.dynamics.frames import K
from sf_dask.jit import hot, hot_inline
from sf_dask.search.field.footprint import covered_length
from sf_dask.search.index.pool import append, empty_pool
from sf_dask.search.layout import DM, DM_PER_LN, PARALLAX, PARALLAX_WEIGHT, PM_A, PM_B, RV, Setup
from sf_dask.search.scene import Scene, Workspace
from sf_dask.search.score import MIN_LENGTH_DEG, set_trial
from sf_dask.search.simd.lanes import WIDTH
from sf_dask.search.simd.operations import bits, exp, load, log, minimum, spread, store, total, where, within
from sf_dask.search.tracks import take_path
from sf_dask.search.trials import confine
from sf_dask.search.tube import N_OBSERVABLES, chi_squared, match, own_term, own_variances, peak_term, precisions

LANES_PER_TRIAL = 5
TRIALS_PER_BUNDLE = WIDTH // LANES_PER_TRIAL

_MAX_ACTIVE = 4096
_ACTIVE_CHI2 = 14.0
_ACTIVE_TERM = -5.0
_ITERATIONS = 3  # at each width
_STRIDE = 1.4  # EM creeps, so overshoot its steps
_VELOCITY_STRIDE_KMS = 60.0  # the linear model is trusted about this far
_PAPER_SOFTNESS = (1.0, 0.5, 0.2)

# The rows of the linear model of each active entry.
_PRECISION, _PEAK, _NEARNESS = 5 * N_OBSERVABLES, 6 * N_OBSERVABLES, 6 * N_OBSERVABLES + 1


class Fitter(NamedTuple):
    active: np.ndarray  # the entries near enough to pull on the orbit
    model: np.ndarray  # their residuals, then the derivatives by each value, precisions, peak and 1 / distance
    normal: np.ndarray  # the normal equations, with the right-hand side as a fifth column
    sums: np.ndarray
    factor: np.ndarray  # the last Cholesky factor of the normal equations
    limits: np.ndarray
    steps: np.ndarray  # the start, the trial so far, and scratch


def make_fitter() -> Fitter:
    return Fitter(
        empty_pool(_MAX_ACTIVE),
        empty_pool(_MAX_ACTIVE, _NEARNESS + 1),
        np.zeros((4, 5)),
        np.zeros((4, 5, WIDTH), np.float32),
        np.zeros((4, 4)),
        np.zeros((2, 4)),
        np.zeros((3, 4)),
    )


@hot
def set_nudged(trials: np.ndarray, slot: int, trial: np.ndarray) -> None:
    set_trial(trials, slot * LANES_PER_TRIAL, trial)
    pm_per_kms = math.exp((10 - trial[0]) / DM_PER_LN) / K
    for column, nudge in enumerate((0.01, pm_per_kms, pm_per_kms, 5.0)):
        trials[column, slot * LANES_PER_TRIAL + 1 + column] += nudge


@hot
def choose_active(work: Workspace, fitter: Fitter, size: int, setup: Setup) -> int:
    """Make active the entries of the pool that are near the bundle's first orbit. Returns how many."""
    n, n_nodes = 0, take_path(work.bundle, 0, work.path)
    for at in range(0, size, WIDTH):
        found = match(work.path, n_nodes, work.pool, at)
        precision = precisions(work.pool, at, found.inverse_distance_kpc, setup.width, setup.dispersion)
        chi2 = 0.7 * chi_squared(found.residuals, precision)  # the orbit has yet to move
        near = found.beside & within(at, size) & (chi2 < _ACTIVE_CHI2)
        near &= peak_term(work.pool, at, precision) - 0.5 * chi2 > (_ACTIVE_TERM if setup.ratio else -1.5)
        if bits(near) and n <= _MAX_ACTIVE - WIDTH:
            n = append(work.pool, at, near, fitter.active, n)
    return n


@hot
def _linearise(work: Workspace, fitter: Fitter, first_lane: int, n: int) -> None:
    model, trials = fitter.model, work.bundle.trials
    for copy in range(LANES_PER_TRIAL):
        n_nodes = take_path(work.bundle, first_lane + copy, work.path)
        nudge = trials[copy - 1, first_lane + copy] - trials[copy - 1, first_lane]
        for at in range(0, n, WIDTH):
            found = match(work.path, n_nodes, fitter.active, at)
            if copy == 0:
                store(model, (_NEARNESS, at), found.inverse_distance_kpc)
            for observable, residual in enumerate(found.residuals):
                value = (load(model, (observable, at)) - residual) * (1 / nudge) if copy else residual
                store(model, (copy * N_OBSERVABLES + observable, at), where(within(at, n), value, 0.0))


@hot
def _set_width(fitter: Fitter, n: int, setup: Setup, scale: float) -> None:
    for at in range(0, n, WIDTH):
        inverse_distance_kpc = load(fitter.model, (_NEARNESS, at))
        precision = precisions(
            fitter.active, at, inverse_distance_kpc, setup.width * scale, setup.dispersion * math.sqrt(scale)
        )
        for observable, value in enumerate(precision):
            store(fitter.model, (_PRECISION + observable, at), where(within(at, n), value, 0.0))
        store(fitter.model, (_PEAK, at), where(within(at, n), peak_term(fitter.active, at, precision), -60.0))


@hot_inline
def _derivatives(model: np.ndarray, observable: int, at: int) -> Any:
    return (
        load(model, (N_OBSERVABLES + observable, at)),
        load(model, (2 * N_OBSERVABLES + observable, at)),
        load(model, (3 * N_OBSERVABLES + observable, at)),
        load(model, (4 * N_OBSERVABLES + observable, at)),
    )


@hot_inline
def _residual(model: np.ndarray, observable: int, at: int, moved: Any) -> Any:
    slope = _derivatives(model, observable, at)
    change = slope[0] * moved[0] + slope[1] * moved[1] + slope[2] * moved[2] + slope[3] * moved[3]
    return load(model, (observable, at)) - change


@hot
def _expect(fitter: Fitter, n: int, log_density: float, softness: float, setup: Setup) -> Any:
    """Weigh each entry by its membership, and sum the normal equations. Returns the gain and the members."""
    model, sums, start, trial = fitter.model, fitter.sums, fitter.steps[0], fitter.steps[1]
    moved = trial[0] - start[0], trial[1] - start[1], trial[2] - start[2], trial[3] - start[3]
    gain = members = spread(0.0)
    for i in range(4):
        for j in range(i, 5):
            store(sums, (i, j, 0), spread(0.0))
    for at in range(0, n, WIDTH):
        term = load(model, (_PEAK, at)) + log_density
        for observable in range(N_OBSERVABLES):
            residual = _residual(model, observable, at, moved)
            misfit = residual * residual * load(model, (_PRECISION + observable, at))
            term -= 0.5 * misfit
            if observable == 0 and not setup.ratio:  # the tube's hard edge, made smooth
                term = minimum(term, 6.0 * (1.0 - misfit * setup.reach_widths**-2) + 0.5 * term)
        odds = exp(term * (1 / softness))
        weight = odds / (1.0 + odds)
        gain, members = gain + softness * log(1.0 + odds), members + weight
        for observable in range(N_OBSERVABLES):
            slope = (*_derivatives(model, observable, at), _residual(model, observable, at, moved))
            pull = weight * load(model, (_PRECISION + observable, at))
            for i in range(4):
                for j in range(i, 5):
                    store(sums, (i, j, 0), load(sums, (i, j, 0)) + pull * slope[i] * slope[j])
    for i in range(4):
        for j in range(i, 5):
            fitter.normal[i, j] = total(load(sums, (i, j, 0)))
    return total(gain), total(members)


@hot
def _solve(normal: np.ndarray, factor: np.ndarray, step: np.ndarray) -> None:
    """Cholesky, from the upper triangle."""
    for i in range(4):
        for j in range(i + 1):
            value = normal[j, i]
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(max(value, 1e-6 * normal[i, i])) if i == j else value / factor[j, j]
        step[i] = normal[i, 4]
        for k in range(i):
            step[i] -= factor[i, k] * step[k]
        step[i] /= factor[i, i]
    solve_transposed(factor, step)


@hot_inline
def solve_transposed(factor: np.ndarray, step: np.ndarray) -> None:
    for i in range(3, -1, -1):
        for k in range(i + 1, 4):
            step[i] -= factor[k, i] * step[k]
        step[i] /= factor[i, i]


@hot
def _maximise(fitter: Fitter, seed: np.ndarray, setup: Setup) -> None:
    """Add the star's own pull, and take a Gauss-Newton step within the limits."""
    normal, limits = fitter.normal, fitter.limits
    start, trial, step = fitter.steps[0], fitter.steps[1], fitter.steps[2]
    variances = own_variances(seed, trial[0], setup, 1.0)
    for column, measured in enumerate((seed[DM], seed[PM_A], seed[PM_B], seed[RV])):
        normal[column, column] += 1 / variances[column]
        normal[column, 4] += (measured - trial[column]) / variances[column]
    inverse_distance_kpc = math.exp((10 - trial[0]) / DM_PER_LN)
    normal[0, 0] += seed[PARALLAX_WEIGHT] * (inverse_distance_kpc / DM_PER_LN) ** 2 + 1.0
    normal[0, 4] -= seed[PARALLAX_WEIGHT] * (seed[PARALLAX] - inverse_distance_kpc) * inverse_distance_kpc / DM_PER_LN
    normal[3, 3] += _VELOCITY_STRIDE_KMS**-2
    normal[3, 4] += (start[3] - trial[3]) * _VELOCITY_STRIDE_KMS**-2
    for _ in range(3):
        _solve(normal, fitter.factor, step)
        pinned = False
        for column in range(4):
            allowed = min(max(trial[column] + step[column], limits[0, column]), limits[1, column]) - trial[column]
            if abs(allowed - step[column]) > 1e-3 * (limits[1, column] - limits[0, column]):
                normal[column, column] *= 1e4
                normal[column, 4], pinned = allowed * normal[column, column], True
        if not pinned:
            break
    for column in range(4):
        trial[column] += step[column] * (1.0 if pinned else _STRIDE)
    confine(trial, seed, limits, setup)


@hot
def refine(
    scene: Scene, work: Workspace, fitter: Fitter, seed: np.ndarray, slot: int, n: int, best: np.ndarray
) -> float:
    """Improve the trial in one slot of the bundle, on `n` active entries. Returns its expected score."""
    setup, first_lane = scene.setup, slot * LANES_PER_TRIAL
    n_nodes = take_path(work.bundle, first_lane, work.path)
    length = max(covered_length(scene.footprint, work.path, n_nodes, setup, work.running), MIN_LENGTH_DEG)
    _linearise(work, fitter, first_lane, n)
    trial = fitter.steps[1]
    for column in range(4):
        fitter.steps[0, column] = trial[column] = best[column] = work.bundle.trials[column, first_lane]
    highest, log_density = -math.inf, setup.log_search_density
    for stage in range(setup.n_scales if setup.ratio else len(_PAPER_SOFTNESS)):
        _set_width(fitter, n, setup, setup.scales[stage])
        softness, improved = 1.0 if setup.ratio else _PAPER_SOFTNESS[stage], False
        highest = highest if setup.ratio else -math.inf  # a softer hinge always sums to more
        for _ in range(_ITERATIONS + (stage == 0)):
            value, members = _expect(fitter, n, log_density, softness, setup)
            value += own_term(seed, trial, setup)
            if setup.ratio:
                value -= math.exp(log_density) * length
                log_density = math.log(max(members, 0.5) / length)
            if value > highest:
                highest, improved = value, True
                for column in range(4):
                    best[column] = trial[column]
            _maximise(fitter, seed, setup)
        if not improved:
            break
    return highest
