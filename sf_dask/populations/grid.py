"""The grid of simple stellar populations (SSPs) that a run searches."""

from itertools import product
from typing import NamedTuple

import numpy as np

from sf_dask.errors import InputError
from sf_dask.limits import check_ssp_grid
from sf_dask.populations.interpolation import blend
from sf_dask.populations.isochrone import Isochrone
from sf_dask.populations.metal_poor import extended_library
from sf_dask.populations.readers import Library, read_library
from sf_dask.settings import Config

DEFAULT_MH, DEFAULT_AGE = -1.5, 12.0
BUILTIN = "The built-in PARSEC table"

# In dex. A value this near a tabulated one means that one: PARSEC writes -2.2 as -2.192.
MH_TOLERANCE, AGE_TOLERANCE = 0.009, 0.001
# In dex. Across a wider gap, interpolation errs by more than a star's colour error.
MAX_MH_GAP, MAX_AGE_GAP = 0.52, 0.13


class SspGrid(NamedTuple):
    mh: tuple[float, ...]
    age: tuple[float, ...]
    isochrones: dict[tuple[float, float], Isochrone]
    """By ([M/H], age in Gyr). A user's file may leave holes in the product of the two axes."""
    library: Library | None = None
    """All that a user's file holds."""


class _HoleError(InputError):
    """The library spans this SSP, but lacks an isochrone that it needs."""


def load_grid(config: Config) -> SspGrid:
    """The isochrones that `config` asks for, labelled as it asks for them."""
    if config.isochrones is None:
        if config.bands or config.photometry != "gaia":
            raise InputError(f"{BUILTIN} has only Gaia's bands. Give --isochrones a file in your bands.")
        library, source = extended_library(), BUILTIN
        mhs, ages = config.mh or (DEFAULT_MH,), config.age or (DEFAULT_AGE,)
    else:
        library, source = read_library(config.isochrones, config), config.isochrones
        held = _grid_of(library)
        mhs, ages = config.mh or held.mh, config.age or held.age
    check_ssp_grid(len(mhs), len(ages), config.maps.nside)
    if config.isochrones is not None and config.mh is None and config.age is None:
        return _grid_of(library)._replace(library=library)

    isochrones, holes = {}, {}
    for mh, age in product(mhs, ages):
        try:
            isochrones[mh, age] = isochrone_at(library, mh, age, source)
        except _HoleError as error:
            holes[mh, age] = error
    grid = _grid_of(isochrones)
    for (mh, age), hole in holes.items():
        # Only an axis that was left to the file may have holes.
        if (config.mh and config.age) or (mh not in grid.mh if config.mh else age not in grid.age):
            raise InputError(str(hole))
    return grid._replace(library=library if config.isochrones else None)


def builtin_isochrone(mh: float, age: float) -> Isochrone:
    """One SSP of the built-in table, in G and BP - RP."""
    return isochrone_at(extended_library(), mh, age, BUILTIN)


def isochrone_at(library: Library, mh: float, age: float, source: str, max_age_gap: float = MAX_AGE_GAP) -> Isochrone:
    """Take an isochrone from the library, or interpolate linearly in [M/H] and log age."""
    held = _grid_of(library)
    by_mh = _neighbours(np.array(held.mh), mh, MH_TOLERANCE, MAX_MH_GAP)
    by_age = _neighbours(np.log10(held.age), np.log10(age), AGE_TOLERANCE, max_age_gap) if age > 0 else []
    if not by_mh:
        raise InputError(_out_of_reach(source, "[M/H]", mh, held.mh))
    if not by_age:
        raise InputError(_out_of_reach(source, "age (Gyr)", age, held.age))
    weights = {(held.mh[i], held.age[j]): u * v for (i, u), (j, v) in product(by_mh, by_age)}
    refusal = f"{source} cannot give [M/H] {mh:g} at {age:g} Gyr"
    remedy = "Ask for values that it holds, or give a file that holds these with --isochrones."
    for corner in weights:
        if corner not in library:
            raise _HoleError(f"{refusal}: it lacks [M/H] {corner[0]:g} at {corner[1]:g} Gyr. {remedy}")
    corners = [library[corner] for corner in weights]
    if len({tuple(np.unique(corner.stage)) for corner in corners}) > 1:
        raise InputError(f"{refusal}: the isochrones around it differ in evolutionary stages. {remedy}")
    return blend(corners, list(weights.values()))


def _grid_of(library: Library) -> SspGrid:
    mhs, ages = ({key[axis] for key in library} for axis in (0, 1))
    return SspGrid(tuple(sorted(mhs)), tuple(sorted(ages)), dict(sorted(library.items())))


def _neighbours(nodes: np.ndarray, value: float, tolerance: float, max_gap: float) -> list[tuple[int, float]]:
    """The index and weight of each node that makes up `value`. Empty if it is out of reach."""
    nearest, above = int(np.abs(nodes - value).argmin()), int(np.searchsorted(nodes, value))
    if abs(nodes[nearest] - value) <= tolerance:
        return [(nearest, 1.0)]
    if not 0 < above < len(nodes) or nodes[above] - nodes[above - 1] > max_gap:
        return []
    share = float((value - nodes[above - 1]) / (nodes[above] - nodes[above - 1]))
    return [(above - 1, 1 - share), (above, share)]


def _out_of_reach(source: str, name: str, value: float, held: tuple[float, ...]) -> str:
    if held[0] < value < held[-1]:
        above = int(np.searchsorted(held, value))
        cause = f"its nearest, {held[above - 1]:g} and {held[above]:g}, are too far apart to interpolate"
    else:
        cause = f"it holds {held[0]:g} to {held[-1]:g}" if len(held) > 1 else f"it holds only {held[0]:g}"
    return (
        f"{source} cannot give {name} {value:g}: {cause}. "
        "Ask for a value that it holds, or give a file that holds this one with --isochrones."
    )
