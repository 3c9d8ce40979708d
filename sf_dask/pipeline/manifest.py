"""The store's root: what was asked of it, whether it is finished, and whether a new run may resume it."""

import hashlib
import json
import warnings
from collections.abc import Iterable
from importlib.metadata import version
from typing import Any

import numpy as np
import zarr

from sf_dask import __version__
from sf_dask.errors import InputError
from sf_dask.pipeline.schema import FORMAT_VERSION, GROUPS
from sf_dask.pipeline.storage import LOCKS, PARTIAL, WORK, Storage
from sf_dask.settings import COMPUTE_SETTINGS, Config

Manifest = dict[str, Any]

_ROOT = "zarr.json"
_PRODUCT = "sf_dask"
_LIBRARIES = "astropy", "dask", "distributed", "healpy", "numba", "numpy", "scipy", "zarr"
_NAMES_OF_FILES = (
    "potential",
    "isochrones",
    "dust",
    "mask",
    "known_tracks",
)  # judged by their content, wherever they now lie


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
    }


def read_manifest(storage: Storage) -> Manifest | None:
    """None where there is nothing yet. Anything other than our own store is refused."""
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


def _group(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def write_manifest(storage: Storage, manifest: Manifest) -> None:
    storage.write_json(_ROOT, _group(manifest))


def _flattened(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= _flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _science(manifest: Manifest) -> dict[str, Any]:
    """Through `Config`, so that a setting newer than the store counts as having had its default."""
    config = Config.model_validate(manifest["config"])
    return _flattened(config.model_dump(mode="json", exclude={*COMPUTE_SETTINGS, *_NAMES_OF_FILES}))


def differences(old: Manifest, new: Manifest) -> list[str]:
    before, now = _science(old), _science(new)
    found = [
        f"{key} was {before.get(key)} and is now {now.get(key)}"
        for key in before | now
        if before.get(key) != now.get(key)
    ]
    was, is_now = old["fingerprints"], new["fingerprints"]
    for name in _NAMES_OF_FILES:
        if was[name] != is_now[name] and not (found and old["config"][name] == new["config"][name]):
            renamed = f"{name} was {old['config'][name]} and is now {new['config'][name]}"
            found.append(
                renamed if old["config"][name] != new["config"][name] else f"the content of the {name} has changed"
            )
    old_files, new_files = ({file["hash"]: file["name"] for file in side["catalogue"]} for side in (was, is_now))
    found += [f"the input {name} is new or has changed" for key, name in new_files.items() if key not in old_files]
    found += [
        f"the input {name} is no longer given"
        for key, name in old_files.items()
        if key not in new_files and name not in new_files.values()
    ]
    return found


def abandon(storage: Storage) -> None:
    """Take back a store that holds no result."""
    storage.remove(WORK)
    storage.remove(_ROOT)


def finish(storage: Storage, manifest: Manifest) -> None:
    """Declare the groups, then mark the store complete in one write."""
    for group in GROUPS:
        storage.write_json(f"{group}/{_ROOT}", _group({"frame": "galactic"} if group == "maps" else {}))
    write_manifest(storage, manifest)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # zarr objects to the work folder, and to consolidation as such
        zarr.consolidate_metadata(storage.url)
    storage.write_json(_ROOT, storage.read_json(_ROOT) | {"attributes": manifest | {"complete": True}})
