"""The store's root: what was asked of it, and whether it is finished."""

from contextlib import suppress
from importlib.metadata import version
from typing import Any

from sf_dask.errors import InputError
from sf_dask.settings import Config
from sf_dask.store.schema import FORMAT_VERSION
from sf_dask.store.storage import LOCKS, PARTIAL, WORK, Storage
from sf_dask.version import __version__

Manifest = dict[str, Any]

ROOT = "zarr.json"
STAGES_LEFT = "stages"  # in the manifest of a run under way: those that it goes through

DERIVED = "derived"  # in that of a store which `refit` or `trace` made: the commands, in order

_PENDING = f"{WORK}/growing.json"
_PRODUCT = "sf_dask"
_LIBRARIES = "astropy", "dask", "distributed", "healpy", "numba", "numpy", "scipy", "zarr"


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
    """The root's attributes, or None where there is nothing yet. Anything other than our own store is refused."""
    storage.check_reachable()
    try:
        manifest = storage.read_json(ROOT)["attributes"]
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


def finished_manifest(storage: Storage) -> Manifest:
    """The root's attributes. Raises `InputError` for anything but a finished store."""
    manifest = read_manifest(storage)
    if manifest is None:
        raise InputError(f"{storage.url}: there is no store here. Check the path.")
    if not manifest["complete"]:
        raise InputError(f"{storage.url} is unfinished. The command that began it resumes it.")
    return manifest


def group_metadata(attributes: dict[str, Any]) -> dict[str, Any]:
    """What Zarr keeps in a group's `zarr.json`."""
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def write_manifest(storage: Storage, manifest: Manifest) -> None:
    storage.write_json(ROOT, group_metadata(manifest))


def read_pending(storage: Storage) -> Manifest | None:
    """The manifest that a finished store will have once the run under way has redone its stages."""
    with suppress(FileNotFoundError, ValueError):
        return storage.read_json(_PENDING)
    return None


def write_pending(storage: Storage, manifest: Manifest) -> None:
    storage.write_json(_PENDING, manifest)


def remove_pending(storage: Storage) -> None:
    storage.remove(_PENDING)


def abandon(storage: Storage) -> None:
    """Take back a store that holds no result."""
    storage.remove(WORK)
    storage.remove(ROOT)
