"""Files under a store, local or at an fsspec URL. A file appears whole or not at all, and is checksummed."""

import errno
import io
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

from sf_dask.errors import InputError, RunError, StoreLostError
from sf_dask.extras import filesystem_of

WORK = "work"  # the folder of intermediate parts
LOCKS = "locks"
PARTIAL = ".partial"
NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG

_LOCAL = LocalFileSystem()
_READ_AHEAD_BYTES = 2**18  # a task often wants one small array of a large remote file


class DamagedFileError(Exception):
    """A checkpoint is absent, cut short or corrupt."""


@dataclass(frozen=True)
class Storage:
    url: str
    claim: str | None = None  # the file of a run's lock; without it, that run may write nothing more

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> "Storage":
        """With a local path made absolute, as workers may start elsewhere."""
        try:
            filesystem, path = filesystem_of(os.fspath(location))
        except InputError as error:
            raise InputError(f"{location}: {error}") from None
        return cls(path if isinstance(filesystem, LocalFileSystem) else os.fspath(location).rstrip("/"))

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def filesystem(self) -> Any:
        return _LOCAL if self.is_local else fsspec.url_to_fs(self.url, use_listings_cache=False)[0]

    def path(self, name: str = "") -> str:
        return f"{self.url}/{name}".rstrip("/")

    def check_reachable(self) -> None:
        try:
            self.names()
        except Exception as error:  # each file system has errors of its own
            remedy = "Check the path and its permissions." if self.is_local else "Check the URL and the credentials."
            raise InputError(f"{self.url} cannot be reached: {error}. {remedy}") from None

    def check_claim(self) -> None:
        """A task may outlive its run. Its result must not land in a store that now holds another search."""
        if self.claim and not self.exists(self.claim):
            raise StoreLostError(f"{self.url} was deleted, or taken over by another run, so this one stops.")

    def exists(self, name: str = "") -> bool:
        return self.filesystem.exists(self.path(name))

    def names(self, folder: str = "") -> list[str]:
        try:
            paths = self.filesystem.ls(self.path(folder), detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(path.rstrip("/").rsplit("/", 1)[-1] for path in paths)

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self.filesystem.rm(self.path(name), recursive=True)

    def remove_if_empty(self, folder: str = "") -> None:
        if self.is_local and self.path(folder) != str(Path.cwd()):
            with suppress(OSError):
                Path(self.path(folder)).rmdir()

    def remove_partial_files(self) -> None:
        """Those of writers that were killed. Zarr's end alike."""
        if self.is_local:
            for path in Path(self.url).rglob(f"*{PARTIAL}"):
                if path.parent.name != LOCKS:
                    path.unlink(missing_ok=True)

    @contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        if not self.is_local:  # an object appears only once it is uploaded
            content = io.BytesIO()
            yield content
            self.check_claim()
            self.filesystem.pipe_file(self.path(name), content.getvalue())
            return
        self.check_claim()
        target = Path(self.path(name))
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
        try:
            with partial.open("wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            self.check_claim()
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
            with (
                self.filesystem.open(path, "rb", block_size=_READ_AHEAD_BYTES) as stream,
                zipfile.ZipFile(stream) as archive,
            ):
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
            if error.errno != errno.EINVAL:  # a corrupt offset makes zipfile seek before the start
                raise
            raise DamagedFileError(f"the checkpoint {path} is damaged") from None

    def load(self, name: str, wanted: Callable[[str], bool] = lambda key: True) -> dict[str, np.ndarray]:
        """The wanted arrays of a checkpoint. Reading a member checks its CRC."""
        arrays = {}
        with self._archive(name) as archive:
            for member in archive.namelist():
                if wanted(key := member.removesuffix(".npy")):
                    arrays[key] = np.lib.format.read_array(io.BytesIO(archive.read(member)), allow_pickle=False)
        return arrays

    def load_one(self, name: str, key: str) -> np.ndarray:
        return self.load(name, key.__eq__)[key]

    def is_sound(self, name: str) -> bool:
        try:
            with self._archive(name) as archive:
                return bool(archive.namelist()) and all(archive.read(member) for member in archive.namelist())
        except DamagedFileError:
            return False


@contextmanager
def plain_storage_errors(storage: Storage) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM:
            raise RunError(
                f"{storage.url}: there is no room left ({error.strerror}). Free some, and the same command resumes."
            ) from None
        raise
