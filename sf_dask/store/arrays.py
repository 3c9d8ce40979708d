"""The Zarr arrays of a store: declaring them, filling them so that a run can resume, and reading them with checks."""

import asyncio
import zlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from sf_dask.store.checking import shared_inventory
from sf_dask.store.inventory import Inventory
from sf_dask.store.products import Product
from sf_dask.store.schema import Variable
from sf_dask.store.storage import Storage


def declare(
    storage: Storage, path: str, variable: Variable, sizes: dict[str, int], chunks: dict[str, int], **attributes: Any
) -> Any:
    """Create an array, leaving any chunks. It is a Zarr store of its own, or zarr would declare its group too."""
    storage.remove_file(f"{path}/zarr.json")
    return zarr.create_array(
        storage.path(path),
        shape=tuple(sizes.values()),
        chunks=tuple(max(min(chunks.get(name, size), size), 1) for name, size in sizes.items()),
        dtype=str if variable.dtype == "str" else variable.dtype,
        fill_value={"f": np.nan, "i": 0}.get(variable.dtype[0], ""),
        compressors="auto" if variable.dtype == "str" else BloscCodec(cname="zstd", clevel=3, shuffle="shuffle"),
        dimension_names=tuple(sizes),
        attributes={"units": variable.units, "long_name": variable.meaning, **attributes},
    )


class CheckedStore(WrapperStore[Any]):
    """A finished store for Zarr to read. It raises `DamagedStoreError` for a file that differs from the inventory."""

    def __init__(self, inventory: Inventory) -> None:
        storage, self._inventory = inventory.storage, inventory
        super().__init__((LocalStore if storage.is_local else FsspecStore.from_url)(storage.url, read_only=True))

    def with_read_only(self, read_only: bool = False) -> "CheckedStore":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return CheckedStore, (self._inventory,)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        whole = await super().get(key, prototype)
        await asyncio.to_thread(self._inventory.check, key, None if whole is None else whole.to_bytes())
        return whole if byte_range is None else await super().get(key, prototype, byte_range)


def open_array(storage: Storage, path: str) -> Any:
    """An array of the finished store. Each of its files is checked as it is read."""
    return zarr.open_array(CheckedStore(shared_inventory(storage)), path=path, mode="r", zarr_format=3)


def _open_staged(storage: Storage, path: str) -> Any:
    return zarr.open_array(storage.path(path), mode="r+", zarr_format=3)


def _checksum(values: np.ndarray) -> int:
    """The CRC of some values, with one NaN for all: NaNs differ in their bits, and a chunk of them is not stored."""
    plain = np.where(np.isnan(values), np.nan, values) if values.dtype.kind == "f" else values
    return zlib.crc32(np.ascontiguousarray(plain).data)


Receipts = Product[dict[str, int]]
"""For each chunk that a stage has written, the checksum of each array's part."""


def _is_written(storage: Storage, receipts: Receipts, key: int, place: Any) -> bool:
    if not receipts.is_sound(storage, key):
        return False
    try:
        written = receipts.load(storage, key).items()
        return all(_checksum(_open_staged(storage, path)[place]) == crc for path, crc in written)
    except (RuntimeError, ValueError):  # what the codecs say of a damaged chunk
        return False


def fill(
    storage: Storage, receipts: Receipts, key: int, place: Any, pieces: Callable[[], Iterable[tuple[str, np.ndarray]]]
) -> None:
    """Put each piece at `place`, which is whole chunks, in the array at its path; unless an earlier run did."""
    if _is_written(storage, receipts, key, place):
        return
    checksums = {}
    for path, values in pieces():
        storage.check_claim()
        array = _open_staged(storage, path)
        array[place] = values
        checksums[path] = _checksum(values.astype(array.dtype, copy=False))
    receipts.save(storage, checksums, key)
