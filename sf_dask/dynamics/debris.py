"""Where the stars of a stream are now, once the LMC has pulled on them.

In a static Galaxy they lie along one orbit. They still did before the LMC arrived, but each has met it at another
point of that orbit. So they no longer share one, and they move at an angle to their own track.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from sf_dask.dynamics.frames import MYR, Array
from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.leapfrog import integrate
from sf_dask.dynamics.lmc import PAST_MYR, STEP_MYR

_N_STEPS = round(PAST_MYR / STEP_MYR)
_NODE_RADIANS, _NODE_STEPS = 0.25, (2, 15)  # the stars that are followed lie about so far apart along the orbit
# Neighbours cross the disc between different steps, and a thin disc would scatter them by more than the LMC does.
_integrate = partial(integrate, softening_kpc=1.0)


def _along_orbit(galaxy: Galaxy, states: Array, first: int, last: int, stride: int) -> Array:
    """Static orbits at every `stride` steps, from `first` such strides ago to `last` ahead."""
    before, after = (
        _integrate(galaxy, states, way * STEP_MYR, n * stride, stride) for way, n in ((-1, -first), (1, last))
    )
    return np.concatenate([before[:, :0:-1], after], axis=1)


def deflections(galaxy: Galaxy, states: Array, leads_myr: Array) -> Array:
    """(state, lead, 6): how far the LMC has moved the stars of each state's stream from that state's static orbit.

    A star's lead is the time by which it ran ahead of the state's own star before the LMC arrived. Leads are sorted.
    """
    crossing_myr = np.linalg.norm(states[0, :3]) / (np.linalg.norm(states[0, 3:]) * MYR + 1e-9)
    stride = int(np.clip(_NODE_RADIANS * np.nan_to_num(crossing_myr) / STEP_MYR, *_NODE_STEPS))
    places = leads_myr / (stride * STEP_MYR)
    nodes = np.floor(places).astype(int)
    first, last, static = min(nodes[0] - 1, 0), max(nodes[-1] + 2, 0), replace(galaxy, lmc_mass=0.0)

    # Both sides of the difference take the same steps, so the integrator's own errors cancel.
    earlier = _integrate(galaxy, states, -STEP_MYR, _N_STEPS, _N_STEPS)[:, -1]
    earlier = _along_orbit(static, earlier, first, last, stride)
    now = _integrate(galaxy, earlier.reshape(-1, 6), STEP_MYR, _N_STEPS, _N_STEPS, -PAST_MYR)[:, -1]
    moved = now.reshape(earlier.shape) - _along_orbit(static, states, first, last, stride)

    t, cubic = places - nodes, np.zeros((len(places), last - first + 1))  # Catmull-Rom
    weights = -t * (1 - t) ** 2, 2 + t * t * (3 * t - 5), t * (1 + t * (4 - 3 * t)), t * t * (t - 1)
    for offset, weight in enumerate(weights, -1):
        cubic[np.arange(len(t)), nodes - first + offset] = weight / 2
    return cubic @ moved
