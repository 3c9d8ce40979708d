"""Check the files of a finished store against its inventory: each one as it is read, or all at once."""

import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from sf_dask.store.inference import inferred_inventory
from sf_dask.store.inventory import (
    DAMAGED,
    INVENTORY,
    MISSING,
    DamagedStoreError,
    Files,
    Inventory,
    entry_of,
    for_each_file,
    is_under,
    read_inventory,
    remedy_for,
)
from sf_dask.store.manifest import damaged_root, has_inventory, read_manifest
from sf_dask.store.schema import GROUPS, OPTIONAL_GROUPS
from sf_dask.store.storage import KEPT, ROOT, DamagedFileError, Storage

# A quick check reads the smallest files, up to so many bytes and files. It looks at the sizes of the others.
_QUICK_ON_DISK, _QUICK_ON_NETWORK = (2**30, 5000), (2**26, 1000)
_OWN_FILE = re.compile(r"[\w/]+(/zarr\.json|\.npz|/c(/\d+)+)")  # and not what a user or a file manager has put there


class Findings(NamedTuple):
    """What a check of a whole store found."""

    faults: dict[str, str]
    n_files: int
    n_read: int


def _sizes(storage: Storage) -> dict[str, int]:
    listings = (storage.sizes(top) for top in (*GROUPS, *OPTIONAL_GROUPS, KEPT))
    return {name: size for listing in listings for name, size in listing.items() if _OWN_FILE.fullmatch(name)}


def inventory_of(storage: Storage) -> Inventory:
    """A finished store's inventory, or what can be inferred for an older one. Raises `DamagedStoreError`."""
    if inventory := read_inventory(storage):
        return inventory
    if has_inventory(manifest := read_manifest(storage) or {"format_version": 0}):
        fault = DAMAGED if storage.exists(INVENTORY) else MISSING
        raise DamagedStoreError(f"{storage.path(INVENTORY)} {fault}. {remedy_for(manifest, [INVENTORY])}")
    held = _sizes(storage)
    try:
        return inferred_inventory(storage, held)
    except (ValueError, LookupError, TypeError, AttributeError):
        raise damaged_root(storage) from None


@lru_cache(maxsize=2)
def _inventory_at(storage: Storage, stamp: str | None) -> Inventory:
    return inventory_of(storage)


def shared_inventory(storage: Storage) -> Inventory:
    """The inventory of the finished store that a task reads. A worker keeps it until the store's root changes."""
    return _inventory_at(storage.finished, storage.finished.stamp(ROOT))


@lru_cache(maxsize=2**14)
def _check_once(inventory: Inventory, name: str, stamp: str | None) -> None:
    inventory.check(name, inventory.storage.read(name))


@contextmanager
def reading_kept(storage: Storage, name: str) -> Iterator[None]:
    """Check a kept file before a part of it is read. A worker does so once for each file."""
    inventory = shared_inventory(storage)
    _check_once(inventory, name, stamp := inventory.storage.stamp(name))
    try:
        yield
    except DamagedFileError:
        raise inventory.error({name: DAMAGED if stamp else MISSING}) from None


def faults_among(inventory: Inventory, names: Iterable[str]) -> dict[str, str]:
    """Read these files, and say what is wrong with each that is not sound."""
    found = for_each_file(lambda name: inventory.fault(name, inventory.storage.read(name)), names)
    return {name: fault for name, fault in found.items() if fault}


def examine(inventory: Inventory, is_thorough: bool = False) -> Findings:
    """Look for every lost or damaged file. Unless it is thorough, it reads only the smaller files of a large store."""
    storage = inventory.storage
    sizes = _sizes(storage)
    # What a listing lacks is asked for by name, as a web server may list nothing.
    faults = {name: fault for name, size in sizes.items() if (fault := inventory.fault_of_size(name, size))}
    names = sorted(
        inventory.files.keys() - faults.keys(), key=lambda name: (not name.endswith(ROOT), sizes.get(name, 0))
    )
    n_files = len(names) + len(faults)
    if not is_thorough:
        most_bytes, most_files = _QUICK_ON_DISK if storage.is_local else _QUICK_ON_NETWORK
        n_small = sum(total <= most_bytes for total in accumulate(sizes.get(name, 0) for name in names[:most_files]))
        names = [
            name for place, name in enumerate(names) if place < n_small or name.endswith(ROOT) or name not in sizes
        ]
    n_read = len(names) + len(faults)
    return Findings(dict(sorted((faults | faults_among(inventory, names)).items())), n_files, n_read)


def require_whole(storage: Storage, apart_from: Collection[str] = ()) -> None:
    """Raise `DamagedStoreError` if a quick check finds a fault, outside the groups that are about to be replaced."""
    inventory = inventory_of(storage)
    if faults := {name: fault for name, fault in examine(inventory).faults.items() if not is_under(name, apart_from)}:
        raise inventory.error(faults)


def files_that_stay(storage: Storage, replaced: Collection[str]) -> Files:
    """The entries of a finished store's files outside some paths. Those of an older store are read and judged."""
    if inventory := read_inventory(storage):
        return {name: entry for name, entry in inventory.files.items() if not is_under(name, replaced)}
    manifest = read_manifest(storage) if storage.exists(ROOT) else None  # the scratch store of `plan` has no root yet
    if not manifest or not manifest["complete"] or has_inventory(manifest):
        return {}
    inferred = inventory_of(storage)

    def entry(name: str) -> list[int]:
        inferred.check(name, content := storage.read(name))
        return entry_of(content or b"")

    return for_each_file(entry, (name for name in inferred.files if not is_under(name, replaced)))
