"""From recipes to the observed stars of streams."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from sf_dask.dynamics.frames import K, to_galactocentric, to_observed
from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.properties import orbit_properties
from sf_dask.errors import InputError
from sf_dask.mocks.members import TooFewStarsError, View, draw_members
from sf_dask.mocks.nbody import disrupt
from sf_dask.mocks.observe import MAX_SEED, check_point
from sf_dask.mocks.orbit_stream import smeared_states
from sf_dask.mocks.recipes import POINT_KEYS, Recipe, random_recipe

DISTANCES_KPC = (6.0, 22.0)
HALO_DISPERSION_KMS = 120.0
PERICENTRES_KPC = {"smeared": (4.0, np.inf), "nbody": (4.0, 8.0)}
"""A cluster that stays further out loses few stars."""
MAX_APOCENTRE_KPC = 60.0
LEAST_SPEED_ON_SKY_KMS = 80.0
"""In the Galaxy's frame. A slower stream is seen nearly end on."""
ORBIT_DRAWS = 400
ATTEMPTS = {"smeared": 20, "nbody": 4}
STATES_PER_STAR = 40
LEAST_STATES = 4000


def make_streams(
    galaxy: Galaxy, recipes: Sequence[Recipe], n_random: int, view: View, seed: int, say: Callable[[str], None]
) -> list[pd.DataFrame]:
    """The rows of each stream, with its number in `stream`, its `kind`, `mh` and `age`."""
    streams = []
    for number in range(len(recipes) + n_random):
        rng = np.random.default_rng([seed, MAX_SEED - 1, number])
        recipe = recipes[number] if number < len(recipes) else random_recipe(view.area, rng)
        try:
            rows, point = _make_stream(galaxy, recipe, view, rng)
        except InputError as error:
            raise InputError(f"{recipe.label}: {error}") from None
        where = ",".join(f"{key}={value:.6g}" for key, value in zip(POINT_KEYS, point, strict=True))
        say(f"Stream {number}: {recipe.kind},{where},n_stars={recipe.n_stars},mh={recipe.mh:g},age={recipe.age:g}")
        streams.append(rows.assign(stream=number, kind=recipe.kind, mh=recipe.mh, age=recipe.age))
    return streams


def _make_stream(
    galaxy: Galaxy, recipe: Recipe, view: View, rng: np.random.Generator
) -> tuple[pd.DataFrame, list[float]]:
    """An orbit that we chose, and that puts too few stars in view, is drawn again."""
    given = [getattr(recipe, key) for key in POINT_KEYS]
    if recipe.l is None:
        given[:2] = view.area.centre
    attempts = ATTEMPTS[recipe.kind] if None in given else 1
    while True:
        point = complete_point(galaxy, given, PERICENTRES_KPC[recipe.kind], rng) if None in given else given
        seed = int(rng.integers(MAX_SEED))
        states = _states(galaxy, recipe, point, seed)
        try:
            rows = draw_members(galaxy, states, view, n_stars=recipe.n_stars, mh=recipe.mh, age=recipe.age, seed=seed)
        except TooFewStarsError:
            if not (attempts := attempts - 1):
                raise
        else:
            return rows, point


def _states(galaxy: Galaxy, recipe: Recipe, point: list[float], seed: int) -> np.ndarray:
    if recipe.kind == "nbody":
        return disrupt(
            galaxy, *point, king=recipe.king, time_gyr=recipe.time_gyr, particles=recipe.particles, seed=seed
        ).states
    count = max(STATES_PER_STAR * recipe.n_stars, LEAST_STATES)
    return smeared_states(galaxy, point, count, recipe.length_deg, recipe.width_pc, recipe.dispersion_kms, seed)


def complete_point(
    galaxy: Galaxy, given: Sequence[float | None], pericentres: tuple[float, float], rng: np.random.Generator
) -> list[float]:
    """Fill the gaps of a point of phase space so that it lies on a plausible halo orbit."""
    known = [1.0 if value is None else value for value in given]
    check_point(*known)
    distance = rng.uniform(*DISTANCES_KPC, ORBIT_DRAWS) if given[2] is None else np.full(ORBIT_DRAWS, given[2])
    states = to_galactocentric(galaxy, known[0], known[1], distance, 0, 0, 0)
    states[:, 3:] = 0
    at_rest = to_observed(galaxy, states)
    states[:, 3:] = rng.normal(0, HALO_DISPERSION_KMS, (ORBIT_DRAWS, 3))
    drawn = np.array(to_observed(galaxy, states))
    for axis, value in enumerate(given):
        if value is not None:
            drawn[axis] = value

    orbits = orbit_properties(galaxy, to_galactocentric(galaxy, *drawn))
    speed_on_sky = K * distance * np.hypot(drawn[3] - at_rest.pm_l_cosb, drawn[4] - at_rest.pm_b)
    plausible = (
        (orbits.pericentre >= pericentres[0])
        & (orbits.pericentre <= pericentres[1])
        & (orbits.apocentre <= np.maximum(MAX_APOCENTRE_KPC, 2 * distance))
        & (speed_on_sky >= LEAST_SPEED_ON_SKY_KMS)
    )
    if not plausible.any():
        raise InputError(
            f"No plausible halo orbit fits what is given. Change it, or give all of {', '.join(POINT_KEYS)}."
        )
    return drawn[:, plausible.argmax()].tolist()
