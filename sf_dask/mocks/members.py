"""Which of a stream's particles a survey sees as stars."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sf_dask.dynamics.frames import HasSun, to_observed
from sf_dask.errors import InputError
from sf_dask.mocks.areas import Area
from sf_dask.mocks.observe import MAX_SEED, ErrorSource, check_survey, distance_modulus, observe_ssp
from sf_dask.mocks.orbit_stream import check_count
from sf_dask.populations.grid import builtin_isochrone
from sf_dask.populations.luminosity import STEP_MAG, count_brighter, luminosity_function


class TooFewStarsError(InputError):
    """The survey sees less of a stream than was asked for."""


@dataclass(frozen=True)
class View:
    """Where a survey looks, and how well it measures."""

    area: Area
    mag_limit: float = 19.0
    release: str = "dr3"
    dust: str = "none"
    errors: ErrorSource | None = None
    """In place of the release's."""
    velocities: bool = False
    """Whether stream stars have radial velocities where field stars as bright do."""
    g_range: tuple[float, float] = (-np.inf, np.inf)
    """Of the observed G, after dust and noise."""


def draw_members(
    galaxy: HasSun, states: np.ndarray, view: View, *, n_stars: int, mh: float = -1.5, age: float = 10, seed: int = 0
) -> pd.DataFrame:
    """Rows as from `observe_ssp`, for `n_stars` different states in view.

    A state's chance goes as the number of the SSP's stars that are bright enough at its distance.
    """
    check_survey(view.mag_limit, view.release, seed)
    check_count(n_stars)
    sky = to_observed(galaxy, states)
    luminosities = luminosity_function(builtin_isochrone(mh, age))
    faintest = view.mag_limit - distance_modulus(sky.distance)
    visible = view.area.contains(sky.l, sky.b) & (faintest > luminosities.first_mag + STEP_MAG)
    waits = np.random.default_rng([seed, MAX_SEED - 2]).exponential(1 / count_brighter(luminosities, faintest[visible]))
    rows = observe_ssp(
        galaxy,
        states[visible][np.argsort(waits)],
        mh=mh,
        age=age,
        mag_limit=view.mag_limit,
        release=view.release,
        dust=view.dust,
        seed=seed,
        errors=view.errors,
        velocities=view.velocities,
    )
    rows = rows[rows["phot_g_mean_mag"].between(*view.g_range)]
    if len(rows) < n_stars:
        raise TooFewStarsError(
            f"Only {len(rows)} of the stream's {len(states)} particles are in the area and bright enough, "
            f"for {n_stars} stars. Move it into the area or nearer, lower n_stars, or give an N-body stream "
            "more particles."
        )
    return rows.head(n_stars).reset_index(drop=True)
