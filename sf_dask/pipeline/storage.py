"""Files under a store, local or at an fsspec URL. A file appears whole or not at all, and is checksummed."""

import json
import os
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import fsspec
import numpy as np
from fsspec.implementations.local import LocalFileSystem

WORK = "work"  # the folder of intermediate parts
LOCKS = "locks"
PARTIAL = ".partial"


class DamagedFileError(Exception):
    """A checkpoint is absent, cut short or corrupt."""


@dataclass(frozen=True)
class Storage:
    url: str

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> "Storage":
        """With a local path made absolute, as workers may start elsewhere."""
        filesystem, path = fsspec.url_to_fs(os.fspath(location))
        return cls(path if isinstance(filesystem, LocalFileSystem) else os.fspath(location).rstrip("/"))

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def filesystem(self) -> Any:
        return fsspec.url_to_fs(self.url, use_listings_cache=False)[0]

    def path(self, name: str = "") -> str:
        return f"{self.url}/{name}".rstrip("/")

    def exists(self, name: str = "") -> bool:
        return self.filesystem.exists(self.path(name))

    def names(self, folder: str = "") -> list[str]:
        try:
            paths = self.filesystem.ls(self.path(folder), detail=False)
        except FileNotFoundError:
            return []
        return sorted(path.rstrip("/").rsplit("/", 1)[-1] for path in paths)

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self.filesystem.rm(self.path(name), recursive=True)

    def remove_if_empty(self, folder: str = "") -> None:
        if self.is_local and self.path(folder) != str(Path.cwd()):
            with suppress(OSError):
                Path(self.path(folder)).rmdir()

    @contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        if not self.is_local:  # an object appears only once its upload is committed
            upload = self.filesystem.open(self.path(name), "wb", autocommit=False)
            with upload:
                yield upload
            upload.commit()
            return
        target = Path(self.path(name))
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
        try:
            with partial.open("wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)

    def read_json(self, name: str) -> Any:
        return json.loads(self.filesystem.cat_file(self.path(name)))

    def write_json(self, name: str, content: Any) -> None:
        with self.writing(name) as stream:
            stream.write(json.dumps(content, indent=1, allow_nan=False).encode())

    @contextmanager
    def saving(self, name: str) -> Iterator[Callable[[str, Any], None]]:
        """Gives a function that adds one named array to the checkpoint `name`."""
        with self.writing(f"{WORK}/{name}.npz") as stream, zipfile.ZipFile(stream, "w") as archive:

            def add(key: str, array: Any) -> None:
                with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)

            yield add

    def save(self, name: str, /, **arrays: Any) -> None:
        with self.saving(name) as add:
            for key, array in arrays.items():
                add(key, array)

    @contextmanager
    def _archive(self, name: str) -> Iterator[zipfile.ZipFile]:
        path = self.path(f"{WORK}/{name}.npz")
        try:
            with self.filesystem.open(path, "rb") as stream, zipfile.ZipFile(stream) as archive:
                yield archive
        except (
            FileNotFoundError,
            zipfile.BadZipFile,
            EOFError,
            ValueError,
            NotImplementedError,
            RuntimeError,
        ) as error:
            raise DamagedFileError(f"the checkpoint {path} is missing or damaged ({error})") from None
        except OSError as error:
            if error.errno != 22:  # a corrupt offset makes zipfile seek before the start
                raise
            raise DamagedFileError(f"the checkpoint {path} is damaged") from None

    def load(self, name: str, wanted: Callable[[str], bool] = lambda key: True) -> dict[str, np.ndarray]:
        """The wanted arrays of a checkpoint. Reading a member to its end checks its CRC."""
        arrays = {}
        with self._archive(name) as archive:
            for member in archive.namelist():
                if wanted(key := member.removesuffix(".npy")):
                    with archive.open(member) as stream:
                        arrays[key] = np.lib.format.read_array(stream, allow_pickle=False)
                        if stream.read(1):
                            raise ValueError("an array is shorter than its file")
        return arrays

    def load_one(self, name: str, key: str) -> np.ndarray:
        return self.load(name, key.__eq__)[key]

    def is_sound(self, name: str) -> bool:
        try:
            with self._archive(name) as archive:
                return bool(archive.namelist()) and archive.testzip() is None
        except DamagedFileError:
            return False
