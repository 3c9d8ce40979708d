"""An idealised stream: an orbit, smeared in position and velocity (paper, section 3)."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from sf_dask.dynamics.frames import to_galactocentric
from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.leapfrog import integrate
from sf_dask.errors import InputError
from sf_dask.mocks.observe import IDS_PER_SEED, check_point, check_survey, observe_ssp

STEP_MYR = 0.05
MAX_MYR = 2000


def smeared_orbit(
    galaxy: Galaxy,
    l: float,
    b: float,
    distance: float,
    pm_l_cosb: float,
    pm_b: float,
    radial_velocity: float,
    *,
    n_stars: int,
    length_deg: float,
    mh: float = -1.5,
    age: float = 10,
    width_pc: float = 50,
    dispersion_kms: float = 2,
    mag_limit: float = 19,
    release: str = "dr3",
    dust: str = "none",
    seed: int = 0,
) -> pd.DataFrame:
    """Catalogue rows of stars spread evenly in time along the orbit, half of `length_deg` each way.

    The point is heliocentric, in degrees, kpc, mas/yr and km/s. The width and the dispersion are Gaussian
    sigmas on each axis.
    """
    check_survey(mag_limit, release, seed)
    point = l, b, distance, pm_l_cosb, pm_b, radial_velocity
    states = smeared_states(galaxy, point, n_stars, length_deg, width_pc, dispersion_kms, seed)
    return observe_ssp(galaxy, states, mh=mh, age=age, mag_limit=mag_limit, release=release, dust=dust, seed=seed)


def smeared_states(
    galaxy: Galaxy,
    point: Sequence[float],
    n_stars: int,
    length_deg: float,
    width_pc: float,
    dispersion_kms: float,
    seed: int,
) -> np.ndarray:
    """The Galactocentric states (n_stars, 6) behind `smeared_orbit`."""
    check_point(*point)
    check_count(n_stars)
    if not 0 < length_deg < np.inf:
        raise InputError(f"A mock stream's length_deg cannot be {length_deg}. Give a positive number.")
    if not (0 <= width_pc < np.inf and 0 <= dispersion_kms < np.inf):
        raise InputError("A mock stream's width_pc and dispersion_kms must be numbers of 0 or more.")

    centre = to_galactocentric(galaxy, *point)
    past, future = (_follow(galaxy, centre, step, length_deg / 2) for step in (-STEP_MYR, STEP_MYR))
    orbit = np.concatenate([past[:0:-1], future])
    rng = np.random.default_rng([seed, IDS_PER_SEED])
    steps = np.sort(rng.uniform(0, len(orbit) - 1, n_stars))
    states = np.column_stack([np.interp(steps, np.arange(len(orbit)), axis) for axis in orbit.T])
    return rng.normal(states, np.repeat([width_pc / 1000, dispersion_kms], 3))


def check_count(n_stars: int) -> None:
    if not (isinstance(n_stars, Integral) and 0 < n_stars < IDS_PER_SEED):
        raise InputError(f"A mock stream cannot have {n_stars!r} stars. Give a positive whole number.")


def _follow(galaxy: Galaxy, start: np.ndarray, step_myr: float, angle_deg: float) -> np.ndarray:
    """The orbit's states until it has covered an angle on the sky."""
    orbit = integrate(galaxy, start[None], step_myr, round(MAX_MYR / STEP_MYR))[0]
    towards = orbit[:, :3] - galaxy.sun_position
    towards /= np.linalg.norm(towards, axis=1, keepdims=True)
    covered = np.degrees(np.cumsum(np.linalg.norm(np.diff(towards, axis=0), axis=1)))
    if not covered[-1] >= angle_deg:
        raise InputError(
            f"The mock stream's orbit covers only {covered[-1]:.1f} deg of sky in {MAX_MYR} Myr. "
            "Shorten length_deg, or change its motion."
        )
    return orbit[: np.searchsorted(covered, angle_deg) + 2]
