"""What every task knows of its run. It is small; the rest a worker reads from the store, once."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from sf_dask.paging import Budget
from sf_dask.populations.isochrone import SspKey
from sf_dask.settings import Config
from sf_dask.store.products import Product
from sf_dask.store.storage import Storage

_SMALL_BYTES, _SMALL_ARRAYS = 2**16, 1024


@dataclass(frozen=True)
class Run:
    storage: Storage
    token: str  # new for each start, so that a long-lived worker's caches never outlive a store
    config: Config = field(compare=False)
    mh: tuple[float, ...] = field(compare=False)
    age: tuple[float, ...] = field(compare=False)
    ssps: tuple[SspKey, ...] = field(compare=False)
    searched_alone: tuple[str, ...] = field(default=(), compare=False)  # the names of SSPs that must join no family
    budget: Budget = field(default=Budget(), compare=False)

    @property
    def has_photometry(self) -> bool:
        return self.config.photometry != "none"

    @property
    def places(self) -> np.ndarray:
        """(2, SSP): where each SSP stands on the two axes of the grid."""
        return np.array([self.place_of(ssp) for ssp in self.ssps]).T

    def place_of(self, ssp: SspKey) -> tuple[int, int]:
        """Where an SSP stands on the grid."""
        return (self.mh.index(ssp[0]), self.age.index(ssp[1])) if self.has_photometry else (0, 0)


@lru_cache(maxsize=_SMALL_ARRAYS)
def _held(run: Run, name: str, field: str, tile: int | None) -> list[np.ndarray]:
    return []


def shared_array(run: Run, product: Product[Any], field: str, tile: int | None = None) -> np.ndarray:
    """An array of a product that many tasks read. A small one is kept: in sparse sky each opens dozens of tiles."""
    if held := _held(run, product.name, field, tile):
        return held[0]
    array = product.part(run.storage, field, tile)
    array.flags.writeable = False
    if array.nbytes <= _SMALL_BYTES:
        held.append(array)
    return array
