"""Whether the LMC or the Galaxy's bar may have disturbed a stream by more than its model holds."""

from dataclasses import replace

import numpy as np

from sf_dask.dynamics.debris import deflections
from sf_dask.dynamics.frames import MYR
from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.leapfrog import integrate
from sf_dask.dynamics.lmc import STEP_MYR
from sf_dask.dynamics.sphere import dot, unit
from sf_dask.streams.rules import DISTURBANCE


def _meets_the_lmc(galaxy: Galaxy, states: np.ndarray) -> bool:
    """Whether part of a stream has passed through its core, where a rigid, round halo is a poor model."""
    past = integrate(galaxy, states, -STEP_MYR, len(galaxy.lmc.path) - 1)[..., :3]
    return bool(np.linalg.norm(past - galaxy.lmc.path, axis=-1).min() < DISTURBANCE.core_kpc)


def _needs_an_lmc(galaxy: Galaxy, states: np.ndarray) -> bool:
    """Whether a usual LMC would turn a stream's velocities from its track by more than departures can."""
    middle, steps = len(states) // 2, np.linalg.norm(np.diff(states[:, :3], axis=0), axis=1)
    times = np.append(0, np.cumsum((steps + 1e-9) / np.linalg.norm(states[1:, 3:], axis=1))) / MYR
    moved = deflections(replace(galaxy, lmc_mass=DISTURBANCE.usual_lmc_mass), states[[middle]], times - times[middle])[
        0
    ]
    slip, ahead = np.gradient(moved[:, :3], times * MYR, axis=0) - moved[:, 3:], unit(states[:, 3:])
    across = slip - ahead * dot(slip, ahead)[:, None]
    return bool(np.linalg.norm(across, axis=1).max() > DISTURBANCE.most_kms)


def disturbances(galaxy: Galaxy, states: np.ndarray, pericentre: float, l_z: float) -> list[str]:
    """The flags of a stream that has these Galactocentric states along its track, in the order of its motion."""
    bar_kpc = DISTURBANCE.prograde_bar_kpc if l_z < -DISTURBANCE.prograde_l_z else DISTURBANCE.bar_kpc
    flags = {
        "disturbed_by_lmc": (_meets_the_lmc if galaxy.lmc_mass else _needs_an_lmc)(galaxy, states),
        "disturbed_by_bar": pericentre < bar_kpc,
    }
    return [name for name, is_raised in flags.items() if is_raised]
