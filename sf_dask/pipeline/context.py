"""What every task knows of its run. It is small; the rest a worker reads from the store, once."""

from dataclasses import dataclass, field, fields
from functools import lru_cache

import numpy as np

from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.pipeline.storage import Storage
from sf_dask.populations.distances import solution_table
from sf_dask.populations.grid import SspGrid
from sf_dask.populations.isochrone import Isochrone
from sf_dask.populations.luminosity import luminosity_function
from sf_dask.search.filter import Ssp
from sf_dask.search.layout import Setup, make_setup
from sf_dask.settings import Config

_SMALL_BYTES, _SMALL_ARRAYS = 2**16, 1024

SspKey = tuple[float, float]  # [M/H] and age; both NaN where there is no photometry


def ssp_name(ssp: SspKey) -> str:
    return "none" if np.isnan(ssp[0]) else f"mh{ssp[0]:+g}_age{ssp[1]:g}"


@dataclass(frozen=True)
class Run:
    storage: Storage
    token: str  # new for each start, so that a long-lived worker's caches never outlive a store
    config: Config = field(compare=False)
    mh: tuple[float, ...] = field(compare=False)
    age: tuple[float, ...] = field(compare=False)
    ssps: tuple[SspKey, ...] = field(compare=False)
    searched_alone: tuple[str, ...] = field(default=(), compare=False)  # the names of SSPs that must join no family

    @property
    def has_photometry(self) -> bool:
        return self.config.photometry != "none"

    def place_of(self, ssp: SspKey) -> tuple[int, int]:
        """Where an SSP stands on the grid."""
        return (self.mh.index(ssp[0]), self.age.index(ssp[1])) if self.has_photometry else (0, 0)


def save_models(storage: Storage, galaxy: Galaxy, grid: SspGrid | None) -> None:
    """Workers then need neither the user's files nor galpy."""
    storage.save("galaxy", **{item.name: getattr(galaxy, item.name) for item in fields(galaxy)})
    with storage.saving("isochrones") as add:
        for ssp, isochrone in grid.isochrones.items() if grid else ():
            for column, values in isochrone._asdict().items():
                add(f"{ssp_name(ssp)}/{column}", values)


@lru_cache(maxsize=_SMALL_ARRAYS)
def _held(run: Run, name: str, key: str) -> list[np.ndarray]:
    return []


def shared_array(run: Run, name: str, key: str) -> np.ndarray:
    """One that many tasks read. A small one is kept: in sparse sky each task opens dozens of neighbouring tiles."""
    if held := _held(run, name, key):
        return held[0]
    array = run.storage.load_one(name, key)
    array.flags.writeable = False
    if array.nbytes <= _SMALL_BYTES:
        held.append(array)
    return array


@lru_cache(maxsize=2)
def galaxy_of(run: Run) -> Galaxy:
    arrays = run.storage.load("galaxy")
    return Galaxy(name=str(arrays.pop("name")), **arrays)


@lru_cache(maxsize=2)
def setup_of(run: Run) -> Setup:
    return make_setup(run.config, galaxy_of(run))


@lru_cache(maxsize=256)
def population_of(run: Run, ssp: SspKey) -> Ssp | None:
    if not run.has_photometry:
        return None
    prefix = f"{ssp_name(ssp)}/"
    columns = run.storage.load("isochrones", lambda key: key.startswith(prefix))
    isochrone = Isochrone(**{key.removeprefix(prefix): values for key, values in columns.items()})
    table = solution_table(isochrone, run.config.population, run.config.cuts.colour_sigma)
    return Ssp(table, luminosity_function(isochrone))
