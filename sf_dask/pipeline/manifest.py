"""The store's root: what was asked of it, and whether it is finished."""

import hashlib
import json
import warnings
from collections.abc import Iterable
from contextlib import suppress
from importlib.metadata import version
from typing import Any

import numpy as np
import zarr

from sf_dask import __version__
from sf_dask.errors import InputError
from sf_dask.pipeline.schema import FORMAT_VERSION, GROUPS, NULL_GROUP
from sf_dask.pipeline.storage import LOCKS, PARTIAL, WORK, Storage
from sf_dask.settings import Config

Manifest = dict[str, Any]

GROWING = f"{WORK}/growing.json"  # the manifest of a larger grid, while a finished store grows to it

_ROOT = "zarr.json"
_PRODUCT = "sf_dask"
_LIBRARIES = "astropy", "dask", "distributed", "healpy", "numba", "numpy", "scipy", "zarr"


def digest(arrays: Iterable[np.ndarray]) -> str:
    """Rounded first, so that another processor's last bits do not make a model look changed."""
    summary = [
        float(f"{np.abs(array).mean(dtype=float):.6g}")
        for whole in arrays
        for array in np.array_split(np.ravel(whole), 8)
        if array.size
    ]
    return hashlib.sha256(json.dumps(summary).encode()).hexdigest()[:16]


def new_manifest(config: Config, fingerprints: dict[str, Any], notes: list[str]) -> Manifest:
    return {
        "product": _PRODUCT,
        "format_version": FORMAT_VERSION,
        "complete": False,
        "config": config.model_dump(mode="json", exclude={"cluster", "scheduler"}),
        "fingerprints": fingerprints,
        "versions": {_PRODUCT: __version__} | {name: version(name) for name in _LIBRARIES},
        "warnings": notes,
        "searched_alone": [],
    }


def read_manifest(storage: Storage) -> Manifest | None:
    """None where there is nothing yet. Anything other than our own store is refused."""
    storage.check_reachable()
    try:
        manifest = storage.read_json(_ROOT)["attributes"]
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, KeyError, TypeError, ValueError):
        if not any(name != LOCKS and not name.endswith(PARTIAL) for name in storage.names()):
            return None
        manifest = {}
    if manifest.get("product") != _PRODUCT:
        raise InputError(f"{storage.url} holds something that is not an sf_dask store. Choose another path.")
    if manifest["format_version"] > FORMAT_VERSION:
        writer = manifest["versions"][_PRODUCT]
        raise InputError(f"{storage.url} was written by sf_dask {writer}, in a newer format. Upgrade sf_dask.")
    return manifest


def read_growing(storage: Storage) -> Manifest | None:
    with suppress(FileNotFoundError, ValueError):
        return storage.read_json(GROWING)
    return None


def _group(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def write_manifest(storage: Storage, manifest: Manifest) -> None:
    storage.write_json(_ROOT, _group(manifest))


def unfinish(storage: Storage, manifest: Manifest) -> None:
    """Before arrays are written. From here until `finish`, no group opens."""
    write_manifest(storage, manifest)
    for group in *GROUPS, NULL_GROUP:
        storage.remove(f"{group}/{_ROOT}")


def abandon(storage: Storage) -> None:
    """Take back a store that holds no result."""
    storage.remove(WORK)
    storage.remove(_ROOT)


def finish(storage: Storage, manifest: Manifest) -> Manifest:
    """Declare the groups, then mark the store complete in one write."""
    for group in *GROUPS, *([NULL_GROUP] if storage.exists(NULL_GROUP) else []):
        storage.write_json(f"{group}/{_ROOT}", _group({"frame": "galactic"} if group == "maps" else {}))
    write_manifest(storage, manifest)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # zarr objects to the work folder, and to consolidation as such
        zarr.consolidate_metadata(storage.url)
    manifest = manifest | {"complete": True}
    storage.write_json(_ROOT, storage.read_json(_ROOT) | {"attributes": manifest})
    return manifest
