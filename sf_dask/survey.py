"""A finished store, opened for reading."""

import os
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import xarray

from sf_dask.errors import InputError
from sf_dask.store.manifest import finished_manifest
from sf_dask.store.migrations import mend_groups
from sf_dask.store.schema import GROUPS, SMALL_GROUPS
from sf_dask.store.storage import Storage
from sf_dask.stream import Stream, make_stream


@dataclass(frozen=True, repr=False)
class Survey:
    """The groups of a store as datasets, of which `stars` and `maps` are lazy, and the root's attributes."""

    stars: xarray.Dataset
    maps: xarray.Dataset
    streams: xarray.Dataset
    attrs: dict[str, Any]
    rejected: xarray.Dataset = field(default_factory=xarray.Dataset)
    """The fits that were not listed. Empty if the store does not record them."""
    traces: xarray.Dataset = field(default_factory=xarray.Dataset)
    """What `trace` found at each target, or its limits. Empty in any other store."""
    completeness: xarray.Dataset = field(default_factory=xarray.Dataset)
    """The chance of listing a stream. Empty until `completeness` has been run."""

    def stream(self, name: int | str) -> Stream:
        """A stream's members, frame, track and orbit as astropy objects, by its name or its number."""
        return make_stream(self.stars, self.streams, name)

    def __repr__(self) -> str:
        return f"<Survey of {self.stars.sizes['star']:,} stars and {self.streams.sizes['stream']} streams>"


def open_survey(store: str | os.PathLike[str]) -> Survey:
    """Open a finished store. Raises `InputError` for anything else."""
    storage = Storage.at(store)
    manifest = finished_manifest(storage)
    if missing := [group for group in GROUPS if not storage.exists(f"{group}/zarr.json")]:
        raise InputError(f"{storage.url} is marked as finished, but lacks its {missing[0]}. Copy it again, whole.")
    names = [*GROUPS, *(group for group in SMALL_GROUPS if storage.exists(f"{group}/zarr.json"))]
    opened = partial(xarray.open_zarr, storage.url, decode_timedelta=False)
    groups = {
        group: opened(group=group) if group in ("stars", "maps") else opened(group=group, chunks=None).load()
        for group in names
    }
    mend_groups(groups)
    return Survey(**groups, attrs=manifest)
