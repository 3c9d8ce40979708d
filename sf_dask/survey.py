"""A finished store, opened for reading."""

import os
from dataclasses import dataclass
from typing import Any

import xarray

from sf_dask.errors import InputError
from sf_dask.pipeline.manifest import read_manifest
from sf_dask.pipeline.schema import GROUPS
from sf_dask.pipeline.storage import Storage


@dataclass(frozen=True, repr=False)
class Survey:
    """The groups of a store as datasets, of which `stars` and `maps` are lazy, and the root's attributes."""

    stars: xarray.Dataset
    maps: xarray.Dataset
    streams: xarray.Dataset
    attrs: dict[str, Any]

    def __repr__(self) -> str:
        return f"<Survey of {self.stars.sizes['star']:,} stars and {self.streams.sizes['stream']} streams>"


def open_survey(store: str | os.PathLike[str]) -> Survey:
    """Open a finished store. Raises `InputError` for anything else."""
    storage = Storage.at(store)
    manifest = read_manifest(storage)
    if manifest is None:
        raise InputError(f"{storage.url}: there is no store here. Check the path.")
    if not manifest["complete"]:
        raise InputError(f"{storage.url} is unfinished. The command that began it resumes it.")
    if missing := [group for group in GROUPS if not storage.exists(f"{group}/zarr.json")]:
        raise InputError(f"{storage.url} is marked as finished, but lacks its {missing[0]}. Copy it again, whole.")
    groups = {group: xarray.open_zarr(storage.url, group=group, decode_timedelta=False) for group in GROUPS}
    groups["streams"] = groups["streams"].compute(scheduler="synchronous")
    for name in "units", "long_name":  # older stores have them, and xdggs refuses what it does not know
        groups["maps"]["cell_ids"].attrs.pop(name, None)
    return Survey(**groups, attrs=manifest)
