"""A product: a typed value that a stage saves, whole or for each tile, part or stream. Nothing is pickled."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, is_dataclass
from enum import Enum, auto
from functools import cache
from inspect import signature
from typing import Any, Generic, TypeVar, get_args, get_origin, get_type_hints
from urllib.parse import quote, unquote

import numpy as np

from sf_dask.store.checking import reading_kept, shared_inventory
from sf_dask.store.storage import KEPT, WORK, Storage

Value = TypeVar("Value")
Key = int | str | None
Arrays = dict[str, np.ndarray]

_NOTHING = "nothing"  # an archive without members would count as damaged


class Kept(Enum):
    """What becomes of a product when its run ends."""

    NOT = auto()
    AS_FILES = auto()
    IN_ARRAYS = auto()
    """The Zarr groups hold all that it says, and its readers know where."""


@cache
def _fields_of(kind: Any) -> dict[str, Any]:
    return get_type_hints(kind) if is_dataclass(kind) or hasattr(kind, "_fields") else {}


def _joined(path: str, name: object) -> str:
    return f"{path}/{quote(str(name), safe='+ ')}".lstrip("/")


def _flattened(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """The arrays and numbers inside records, dictionaries and lists, each with its path."""
    if names := _fields_of(type(value)):  # type: ignore[arg-type]
        value = {name: getattr(value, name) for name in names}
    if isinstance(value, Mapping | list):
        for name, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _flattened(item, _joined(path, name))
    else:
        yield path, value


def _built(kind: Any, arrays: Arrays) -> Any:
    """The inverse of `_flattened`, led by the type."""
    origin, fields = get_origin(kind) or kind, _fields_of(kind)
    if not fields and origin not in (dict, list):
        array = arrays[""]
        return array if origin is np.ndarray else tuple(array.tolist()) if origin is tuple else origin(array.item())
    inside: dict[str, Arrays] = defaultdict(dict)
    for path, array in arrays.items():
        name, _, rest = path.partition("/")
        inside[unquote(name)][rest] = array
    if fields:
        # A field that is newer than the store takes its default.
        newer = {name for name, each in signature(kind).parameters.items() if each.default is not each.empty} - {
            *inside
        }
        return kind(**{name: _built(field, inside[name]) for name, field in fields.items() if name not in newer})
    items = {name: _built(get_args(kind)[-1], held) for name, held in inside.items()}
    return items if origin is dict else list(items.values())


@dataclass(frozen=True, eq=False)
class Product(Generic[Value]):
    """`kind` is built of named tuples, dataclasses, dictionaries and lists, down to arrays, numbers and text."""

    name: str
    kind: type[Value]
    kept: Kept = Kept.NOT
    compressed: bool = False

    def _file(self, key: Key) -> str:
        return self.name if key is None else f"{self.name}/{key}"

    @property
    def paths(self) -> tuple[str, str]:
        """Its file, were it whole, and its folder, were it in pieces."""
        return f"{self.name}.npz", self.name

    def is_reused(self, storage: Storage) -> bool:
        """Whether it is read from the finished store, as its stage does not run."""
        return self.name in storage.reused

    def exists(self, storage: Storage, key: Key = None) -> bool:
        """Whether a product that only some runs make was made. If it was, it may since have been lost."""
        if self.is_reused(storage):
            return shared_inventory(storage).holds(f"{KEPT}/{self._file(key)}.npz")
        return storage.exists(f"{WORK}/{self._file(key)}.npz")

    def is_sound(self, storage: Storage, key: Key = None) -> bool:
        return storage.is_sound(self._file(key))

    @contextmanager
    def saving(self, storage: Storage, key: Key = None) -> Iterator[Callable[[Any], None]]:
        """Gives a function that saves some of the value's fields at a time, as a nested dictionary."""
        with storage.saving(self._file(key), self.compressed) as add_array:

            def add(fields: Any) -> None:
                for path, array in list(_flattened(fields)) or [(_NOTHING, True)]:
                    add_array(path, array)

            yield add

    def save(self, storage: Storage, value: Value, key: Key = None) -> None:
        with self.saving(storage, key) as add:
            add(value)

    def ensure(self, storage: Storage, make: Callable[[], Value], key: Key = None) -> None:
        """Make and save it, unless an earlier run has left a sound checkpoint."""
        if not self.is_sound(storage, key):
            self.save(storage, make(), key)

    def _read(self, storage: Storage, key: Key, wanted: Callable[[str], bool]) -> Arrays:
        name = self._file(key)
        with reading_kept(storage, f"{KEPT}/{name}.npz") if self.is_reused(storage) else nullcontext():
            return storage.load(name, wanted)

    def load(self, storage: Storage, key: Key = None) -> Value:
        return _built(self.kind, self._read(storage, key, _NOTHING.__ne__))

    def part(self, storage: Storage, path: str, key: Key = None) -> Any:
        """One field or item, without reading the others. A slash leads into a nested one."""
        kind: Any = self.kind
        for name in path.split("/"):
            kind = _fields_of(kind).get(name) or get_args(kind)[-1]
        arrays = self._read(storage, key, lambda held: f"{held}/".startswith(f"{path}/"))
        return _built(kind, {held[len(path) + 1 :]: array for held, array in arrays.items()})

    def arrays(self, storage: Storage, names: Collection[str], key: Key = None) -> Arrays:
        """Those of these arrays that it has at its top level."""
        return self._read(storage, key, names.__contains__)

    def discard(self, storage: Storage) -> None:
        """Remove its checkpoints. What a finished store keeps stays."""
        for path in self.paths:
            storage.remove(f"{WORK}/{path}")
