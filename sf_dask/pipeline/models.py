"""The potential, the Sun and the isochrones as the store holds them, so that tasks need no file of the user's."""

import zlib
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.table import MID_PLANE, N_R
from sf_dask.paging import BoundedCache
from sf_dask.pipeline.context import Run
from sf_dask.populations.continuum import Continuum, builtin_continuum
from sf_dask.populations.distances import solution_table
from sf_dask.populations.horizontal_branch import with_observed_branch
from sf_dask.populations.isochrone import Isochrone, SspKey, ssp_name
from sf_dask.populations.luminosity import luminosity_function
from sf_dask.search.filter import Ssp
from sf_dask.search.layout import Setup, make_setup
from sf_dask.store.products import Kept, Product

_FORCE_SIGNS = np.array([1, -1], np.float32)  # of F_R and F_z, across the plane
_DIFFERENCES = 4  # the tables are cubic splines
_POPULATIONS = BoundedCache[Ssp](30_000_000, lambda ssp: sum(array.nbytes for array in ssp.solutions))


class StoredGalaxy(NamedTuple):
    """A `Galaxy`, bit for bit. As plain tables it would outweigh the results of a small field."""

    name: str
    is_mirrored: bool  # if so, the tables start at the plane
    forces: np.ndarray
    potential: np.ndarray
    sun_position: np.ndarray
    sun_velocity: np.ndarray


POTENTIAL = Product("potential", StoredGalaxy, Kept.AS_FILES)
FIT_POTENTIALS = Product("fit_potentials", dict[str, StoredGalaxy], Kept.AS_FILES)
"""Those that `refit` was given, by their fingerprints."""
ISOCHRONES = Product("isochrones", dict[str, Isochrone], Kept.AS_FILES, compressed=True)


class StoredLibrary(NamedTuple):
    ssps: np.ndarray  # a row of [M/H] and age for each
    isochrones: list[Isochrone]


LIBRARY = Product("library", StoredLibrary, Kept.AS_FILES, compressed=True)
"""What a user's file of isochrones holds, if that is more than the grid."""


def _packed(table: np.ndarray) -> np.ndarray:
    """A smooth table as compressed bytes. Differences of its bits along the radius leave mostly zeros."""
    numbers = np.ascontiguousarray(table).view(f"<i{table.itemsize}")
    for _ in range(_DIFFERENCES):
        numbers = np.diff(numbers, axis=0, prepend=numbers.dtype.type(0))
    unsigned = (numbers << 1) ^ (numbers >> 8 * table.itemsize - 1)  # so that small negative ones start with zeros too
    return np.frombuffer(zlib.compress(unsigned.view(np.uint8).reshape(-1, table.itemsize).T.tobytes(), 1), np.uint8)


def _unpacked(packed: np.ndarray, size: int, *last_axes: int) -> np.ndarray:
    unsigned = np.frombuffer(zlib.decompress(packed.data), np.uint8).reshape(size, -1).T.copy().view(f"<u{size}")
    numbers = ((unsigned >> 1) ^ -(unsigned & 1)).reshape(N_R, -1, *last_axes)
    for _ in range(_DIFFERENCES):
        numbers = np.cumsum(numbers, axis=0, dtype=numbers.dtype)
    return numbers.view(f"<f{size}")


def _whole(forces: np.ndarray, potential: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.hstack([forces[:, :0:-1] * _FORCE_SIGNS, forces]), np.hstack([potential[:, :0:-1], potential])


def as_stored(galaxy: Galaxy) -> StoredGalaxy:
    """A Galaxy in the form that the store keeps."""
    tables: tuple[np.ndarray, ...] = galaxy.forces, galaxy.potential
    halves = tuple(table[:, MID_PLANE:] for table in tables)
    is_mirrored = all(map(np.array_equal, _whole(*halves), tables))
    forces, potential = map(_packed, halves if is_mirrored else tables)
    return StoredGalaxy(galaxy.name, is_mirrored, forces, potential, galaxy.sun_position, galaxy.sun_velocity)


def from_stored(stored: StoredGalaxy) -> Galaxy:
    """The inverse of `as_stored`."""
    tables = _unpacked(stored.forces, 4, 2), _unpacked(stored.potential, 8)
    forces, potential = _whole(*tables) if stored.is_mirrored else tables
    return Galaxy(
        stored.name,
        np.ascontiguousarray(forces),
        np.ascontiguousarray(potential),
        stored.sun_position,
        stored.sun_velocity,
    )


@lru_cache(maxsize=2)
def galaxy_of(run: Run) -> Galaxy:
    """The run's potential and Sun."""
    return from_stored(POTENTIAL.load(run.storage))


def for_final_fits(run: Run, galaxy: Galaxy | None = None, lmc_mass: float = np.nan) -> Galaxy:
    """The Galaxy in which whole streams are fitted: the search's or this one, with the run's LMC or this one."""
    mass = run.config.lmc if np.isnan(lmc_mass) else lmc_mass
    return replace(galaxy or galaxy_of(run), lmc_mass=mass, has_measured_sun=run.config.sun.measured)


@lru_cache(maxsize=2)
def setup_of(run: Run) -> Setup:
    """The run's settings, as kernels take them."""
    return make_setup(run.config, galaxy_of(run))


def isochrone_of(run: Run, ssp: SspKey) -> Isochrone:
    """One of the run's isochrones, with the horizontal branch that the settings ask for."""
    isochrone, config = ISOCHRONES.part(run.storage, ssp_name(ssp)), run.config
    is_observed = config.population.blue_horizontal_branch and config.photometry == "gaia" and not config.bands
    return with_observed_branch(isochrone, *ssp) if is_observed else isochrone


@lru_cache(maxsize=4)
def continuum_of(run: Run, ssp: SspKey) -> Continuum | None:
    """The isochrones over which the posterior of a stream ranges, which fits this SSP best; None without photometry."""
    if not run.has_photometry or run.config.isochrones is None:
        return builtin_continuum(ssp) if run.has_photometry else None
    library = {each: ISOCHRONES.part(run.storage, ssp_name(each)) for each in run.ssps}
    if LIBRARY.exists(run.storage):
        ssps, isochrones = LIBRARY.load(run.storage)
        library = dict(zip(map(tuple, ssps.tolist()), isochrones, strict=True))
    return Continuum(library, ssp, run.config.photometry == "gaia" and not run.config.bands)


def new_population(run: Run, ssp: SspKey) -> Ssp:
    """Work out an SSP's table of distances and its luminosity function."""
    isochrone = isochrone_of(run, ssp)
    table = solution_table(isochrone, run.config.population, run.config.cuts.colour_sigma)
    return Ssp(table, luminosity_function(isochrone))


@lru_cache(maxsize=256)
def population_of(run: Run, ssp: SspKey) -> Ssp | None:
    """The same, kept for any later run with an equal isochrone and settings; None without photometry."""
    if not run.has_photometry:
        return None
    stars = tuple((column.dtype, column.tobytes()) for column in isochrone_of(run, ssp))
    key = stars, run.config.population, run.config.cuts.colour_sigma
    return _POPULATIONS.get(key, partial(new_population, run, ssp))
