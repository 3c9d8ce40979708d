"""The paper's full grid of trial orbits (section 3.1.2), of which each star keeps the best by eq. 4."""

import math

import numpy as np

from sf_dask.jit import hot, kernel
from sf_dask.search.layout import PM_A, PM_B, RV, SEED_DM, VAR_A, VAR_B, VAR_RV, Setup
from sf_dask.search.scene import Scene, Workspace
from sf_dask.search.score import find_matches, hinge_sum, set_trial, shoot_and_collect
from sf_dask.search.simd.lanes import WIDTH
from sf_dask.search.tracks import take_path
from sf_dask.search.trials import central_trial, has_velocity, radial_speed_limit, sun_velocity
from sf_dask.search.tube import own_term

_TIE = 1e-9


@kernel
def trial_grid(seed: np.ndarray, setup: Setup) -> np.ndarray:
    """Every bound trial of a seed. Neighbouring rows share a velocity, so a bundle's orbits stay close."""
    sun_radial = sun_velocity(seed, setup)[2]
    if has_velocity(seed):
        centre, half = np.float64(seed[RV]), min(setup.span * math.sqrt(seed[VAR_RV]), 2 * setup.escape_speed)
        steps = math.ceil(half / setup.velocity_step)
        step = half / max(steps, 1)
    else:
        centre, step, steps = -sun_radial, setup.velocity_step, int(setup.escape_speed / setup.velocity_step)
    n = setup.pm_samples
    grid, size = np.empty(((2 * steps + 1) * n * n, 4)), 0
    for velocity_index in range(-steps, steps + 1):
        velocity = centre + step * velocity_index
        for pm_index in range(n * n):
            spacing = setup.span / max(n - 1, 1)
            pm_a = seed[PM_A] + math.sqrt(seed[VAR_A]) * spacing * (2 * (pm_index // n) - (n - 1))
            pm_b = seed[PM_B] + math.sqrt(seed[VAR_B]) * spacing * (2 * (pm_index % n) - (n - 1))
            if abs(velocity + sun_radial) < radial_speed_limit(seed, seed[SEED_DM], pm_a, pm_b, setup):
                grid[size, 0], grid[size, 1], grid[size, 2], grid[size, 3] = (seed[SEED_DM], pm_a, pm_b, velocity)
                size += 1
    return grid[:size]


@hot
def _best_of_grid(scene: Scene, work: Workspace, seed: np.ndarray, grid: np.ndarray, best: np.ndarray) -> float:
    setup, trials, highest = scene.setup, work.bundle.trials, -1e30
    centre = central_trial(seed, setup)
    for column in range(4):
        best[column] = centre[column]
    for start in range(0, len(grid), WIDTH):
        n_lanes = min(WIDTH, len(grid) - start)
        for lane in range(n_lanes):
            set_trial(trials, lane, grid[start + lane])
        size = shoot_and_collect(scene, work, seed, (1 << n_lanes) - 1, -setup.log_search_density, 0.0)
        for lane in range(n_lanes):
            n = find_matches(work, take_path(work.bundle, lane, work.path), size, setup, 1) if size else 0
            value = hinge_sum(work.matches, n, setup.log_search_density) + own_term(seed, trials[:, lane], setup)
            value -= _TIE * abs(trials[3, lane] - centre[3])  # where nothing matches, prefer the slowest
            if value > highest:
                highest = value
                for column in range(4):
                    best[column] = trials[column, lane]
    return highest


@kernel
def try_every_orbit(scene: Scene, work: Workspace, seeds: np.ndarray, trials: np.ndarray, values: np.ndarray) -> None:
    """Fill in each seed's best trial, and its eq. 4."""
    for row in range(len(seeds)):
        values[row] = _best_of_grid(scene, work, seeds[row], trial_grid(seeds[row], scene.setup), trials[row])
