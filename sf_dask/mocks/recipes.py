"""What a stream is to be: the text of `--stream`, and the draws behind `--random-streams`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sf_dask.errors import InputError
from sf_dask.mocks.areas import Area
from sf_dask.mocks.king import King
from sf_dask.mocks.nbody import PARTICLES
from sf_dask.populations.grid import DEFAULT_AGE, DEFAULT_MH, builtin_isochrone

POINT_KEYS = ("l", "b", "distance", "pm_l_cosb", "pm_b", "radial_velocity")
SHARED_KEYS = (*POINT_KEYS, "n_stars", "mh", "age")
KEYS = {
    "smeared": (*SHARED_KEYS, "length_deg", "width_pc", "dispersion_kms"),
    "nbody": (*SHARED_KEYS, "mass", "tidal_radius_pc", "w0", "time_gyr", "particles"),
}
WHOLE_KEYS = ("n_stars", "particles")
MAX_STARS = 100_000


@dataclass(frozen=True)
class Recipe:
    """A place that is None is the area's centre. A distance or motion that is None is drawn."""

    label: str = "The stream"
    """Names it in messages."""
    kind: str = "smeared"
    l: float | None = None
    b: float | None = None
    distance: float | None = None
    pm_l_cosb: float | None = None
    pm_b: float | None = None
    radial_velocity: float | None = None
    n_stars: int = 50
    mh: float = DEFAULT_MH
    age: float = DEFAULT_AGE
    length_deg: float = 15.0
    width_pc: float = 50.0
    dispersion_kms: float = 2.0
    mass: float = King.mass
    tidal_radius_pc: float = King.tidal_radius_pc
    w0: float = King.w0
    time_gyr: float = 3.0
    particles: int = PARTICLES

    @property
    def king(self) -> King:
        return King(self.mass, self.tidal_radius_pc, self.w0)


def parse_recipe(text: str) -> Recipe:
    """From text such as "nbody,distance=20,n_stars=80"."""
    label = f"--stream {text!r}"
    try:
        recipe = Recipe(label, **_values(text))
        builtin_isochrone(recipe.mh, recipe.age)
    except InputError as error:
        cause = str(error).replace(", or give a file that holds this one with --isochrones", "")
        raise InputError(f"{label}: {cause}") from None
    return recipe


def _values(text: str) -> dict[str, Any]:
    words: dict[str, str] = {}
    for item in filter(str.strip, text.split(",")):
        key, word = (part.strip() for part in (item.split("=", 1) if "=" in item else ("kind", item)))
        if key in words:
            raise InputError(f"{key} is given twice. Write a kind, then key=value pairs, with commas between.")
        words[key] = word
    kind = words.pop("kind", "smeared")
    if kind not in KEYS:
        raise InputError(f"{kind!r} is no kind of stream. Choose {' or '.join(KEYS)}.")
    if unknown := [key for key in words if key not in KEYS[kind]]:
        raise InputError(f"a stream of kind {kind} has no key {unknown[0]!r}. Its keys are {', '.join(KEYS[kind])}.")
    if ("l" in words) != ("b" in words):
        raise InputError("it has only one of l and b. Give both, or neither for the centre of the area.")
    values = {key: _number(key, word) for key, word in words.items()}
    if not 0 < values.get("n_stars", 1) <= MAX_STARS:
        raise InputError(f"n_stars cannot be {values['n_stars']}. Give 1 to {MAX_STARS}.")
    return {"kind": kind, **values}


def _number(key: str, word: str) -> float:
    try:
        value = float(word)
    except ValueError:
        value = np.nan
    if not np.isfinite(value) or (key in WHOLE_KEYS and not value.is_integer()):
        raise InputError(f"{key} cannot be {word!r}. Give a {'whole' if key in WHOLE_KEYS else 'plain'} number.")
    return int(value) if key in WHOLE_KEYS else value


def random_recipe(area: Area, rng: np.random.Generator) -> Recipe:
    """A smeared orbit anywhere in the area, within the range of known globular-cluster streams."""
    l, b = area.random_place(rng)
    return Recipe(
        "--random-streams",
        l=l,
        b=b,
        n_stars=int(rng.integers(50, 151)),
        mh=round(rng.uniform(-2.1, -1.1), 2),
        age=round(rng.uniform(10, 12), 1),
        length_deg=rng.uniform(10, 30),
        width_pc=rng.uniform(30, 100),
        dispersion_kms=rng.uniform(1, 3),
    )
