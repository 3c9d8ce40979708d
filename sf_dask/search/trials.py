"""Which trial orbits a star may have (paper, eq. 1 and section 3.1.2)."""

import math
from typing import Any

import numpy as np

from sf_dask.dynamics.frames import K
from sf_dask.jit import hot, hot_inline
from sf_dask.search.layout import (
    AXIS_X,
    DM_PER_LN,
    NO_RV_VARIANCE,
    PM_A,
    PM_B,
    RV,
    SEED_DM,
    SEED_HIGH,
    SEED_LOW,
    TRIAL_RV,
    VAR_RV,
    Setup,
    X,
)
from sf_dask.search.simd.operations import cross, dot
from sf_dask.search.tracks import vector_at
from sf_dask.search.tube import own_variances


@hot_inline
def has_velocity(seed: np.ndarray) -> bool:
    return seed[VAR_RV] < NO_RV_VARIANCE / 2


@hot_inline
def sun_velocity(seed: np.ndarray, setup: Setup) -> Any:
    """Along the star's two axes of proper motion, and along the line of sight."""
    seen, axis_a = vector_at(seed, X), vector_at(seed, AXIS_X)
    return (
        dot(setup.sun_velocity, axis_a),
        dot(setup.sun_velocity, cross(seen, axis_a)),
        dot(setup.sun_velocity, seen),
    )


@hot_inline
def radial_speed_limit(seed: np.ndarray, dm: float, pm_a: float, pm_b: float, setup: Setup) -> float:
    """Eq. 1: the radial speed, in the Galaxy's frame, that would unbind the star. Negative if unbound."""
    sun, speed_per_pm = sun_velocity(seed, setup), K * math.exp((dm - 10) / DM_PER_LN)
    left = setup.escape_speed**2 - (pm_a * speed_per_pm + sun[0]) ** 2 - (pm_b * speed_per_pm + sun[1]) ** 2
    return math.sqrt(left) if left > 0 else -1.0


@hot_inline
def central_trial(seed: np.ndarray, setup: Setup) -> Any:
    """The star as measured; without a velocity, at rest along the line of sight."""
    velocity = seed[RV] if has_velocity(seed) else -sun_velocity(seed, setup)[2]
    return np.float64(seed[SEED_DM]), np.float64(seed[PM_A]), np.float64(seed[PM_B]), np.float64(velocity)


@hot
def trial_limits(seed: np.ndarray, setup: Setup, limits: np.ndarray) -> None:
    """Fill the rows of `limits` with the least and greatest value of each column of a trial."""
    centre, variances = central_trial(seed, setup), own_variances(seed, seed[SEED_DM], setup, 1.0)
    for column in range(1, 4):
        half = min(setup.span * math.sqrt(variances[column]), setup.escape_speed)
        limits[0, column], limits[1, column] = centre[column] - half, centre[column] + half
    limits[0, 0], limits[1, 0] = seed[SEED_LOW], seed[SEED_HIGH]


@hot
def confine(trial: np.ndarray, seed: np.ndarray, limits: np.ndarray, setup: Setup) -> None:
    """Move a trial inside the limits, and back towards the star's own values until it is bound."""
    centre, sun_radial = central_trial(seed, setup), sun_velocity(seed, setup)[2]
    for column in range(4):
        value = centre[column] if math.isnan(trial[column]) else trial[column]
        trial[column] = min(max(value, limits[0, column]), limits[1, column])
    for _ in range(60):
        most = 0.9999 * radial_speed_limit(seed, trial[0], trial[1], trial[2], setup)
        if most > 0 and not has_velocity(seed):
            trial[TRIAL_RV] = min(max(trial[TRIAL_RV], -most - sun_radial), most - sun_radial)
            return
        if abs(trial[TRIAL_RV] + sun_radial) < most:
            return
        for column in range(4):
            trial[column] += 0.2 * (centre[column] - trial[column])
