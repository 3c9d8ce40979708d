"""Put a run's new arrays and kept products in the place of the old, once all of them are whole.

Until then they lie in `work`, and the old results stay readable. The root lists the moves before the first is made,
so the next run completes them after a crash.
"""

import re
import warnings
from collections.abc import Iterable
from typing import Any

import zarr

from sf_dask.store.manifest import ROOT, Manifest, group_metadata, read_manifest, remove_pending, write_manifest
from sf_dask.store.products import Product
from sf_dask.store.schema import GROUPS, OPTIONAL_GROUPS
from sf_dask.store.storage import KEPT, WORK, Storage

_MOVES = "moves"
_OWN_PATH = re.compile(r"\w+(/\w+(\.npz)?)?")


def staged(path: str) -> str:
    """Where an array or a group is written, before it is published at `path`."""
    return f"{WORK}/staged/{path}"


def _source_of(target: str) -> str:
    return target.replace(KEPT, WORK, 1) if target.startswith(f"{KEPT}/") else staged(target)


def publish(storage: Storage, manifest: Manifest, arrays: Iterable[str], products: Iterable[Product[Any]]) -> Manifest:
    """Replace these arrays and products, or remove those that the run did not make, and mark the store complete."""
    targets = [*arrays, *(f"{KEPT}/{path}" for product in products for path in product.paths)]
    moves = {target: storage.exists(_source_of(target)) for target in targets}
    write_manifest(storage, manifest | {"complete": False, _MOVES: moves})
    return _move(storage, manifest, moves)


def is_publishing(manifest: Manifest | None) -> bool:
    """Whether a run stopped with whole results, while it was putting them in place."""
    return manifest is not None and _MOVES in manifest


def finish_publishing(storage: Storage) -> None:
    """Complete the moves of a run that was killed in the middle of them, if any was."""
    if (manifest := read_manifest(storage)) and is_publishing(manifest):
        _move(storage, manifest, manifest.pop(_MOVES))


def _move(storage: Storage, manifest: Manifest, moves: dict[str, bool]) -> Manifest:
    groups = [*GROUPS, *OPTIONAL_GROUPS]
    for group in groups:  # no group opens while it mixes old and new
        storage.remove(f"{group}/{ROOT}")
    for target, is_replaced in moves.items():
        if not _OWN_PATH.fullmatch(target):  # the list may have been read from the store, and must not lead out of it
            continue
        if is_replaced:
            storage.put_in_place(_source_of(target), target)
        else:
            storage.remove(target)
    for group in filter(storage.exists, groups):
        storage.write_json(f"{group}/{ROOT}", group_metadata({"frame": "galactic"} if group == "maps" else {}))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # zarr objects to our other folders, and to consolidation as such
        zarr.consolidate_metadata(storage.url)
    remove_pending(storage)
    manifest = manifest | {"complete": True}
    storage.write_json(ROOT, storage.read_json(ROOT) | {"attributes": manifest})
    return manifest
