"""Local and remote files: finding, opening and fingerprinting them, all through fsspec."""

import gzip
import hashlib
import io
import re
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from tempfile import TemporaryFile
from typing import Any, BinaryIO, cast

import fsspec
import pyarrow as pa
from fsspec.asyn import sync
from fsspec.implementations.local import LocalFileSystem
from fsspec.spec import AbstractBufferedFile

from sf_dask.errors import InputError, RunError
from sf_dask.extras import filesystem_of

HASH_WHOLE_BYTES = 32 * 2**20
HASH_SAMPLES = 32
HASH_SAMPLE_BYTES = 2**17
READ_AHEAD_BYTES = 2**20  # S3's own 50 MiB would be fetched for each glance at a header
BUSY_STATUSES = 408, 429, 500, 502, 503, 504

_SMALL_BYTES = 2**17  # one request for all of such a file is cheaper than one for each column
_URL_OR_PATH = re.compile(r"\w+://\S+|(?<![^\s'\"(=])~?/[^\s/]+/\S+")


class BusyServerError(RunError):
    """A web server cannot send a file now, but may later."""

    seconds = 0
    """How long it asks us to wait."""


def raise_if_busy(url: str, error: BaseException) -> None:
    """Raise `BusyServerError` if that is the cause of an error. fsspec reports a busy server as a missing file."""
    for each in error, error.__cause__:
        if (status := getattr(each, "status", None)) in BUSY_STATUSES:
            answer = f"{status} {getattr(each, 'message', '')}".strip()
            busy = BusyServerError(f"{short_name(url)}: its server is busy ({answer}). Try again later.")
            asked = (getattr(each, "headers", None) or {}).get("Retry-After", "")
            busy.seconds = int(asked) if asked.isdigit() else 0
            raise busy from None


@dataclass(frozen=True)
class File:
    url: str
    """An absolute path or a URL."""
    size: int
    """0 for a partition of a large HATS catalogue, which is not opened until its rows are read."""
    gzipped: bool
    has_ranges: bool = True
    """False where a web server sends only whole files."""

    @contextmanager
    def open_raw(self, read_ahead: bool = True) -> Iterator[BinaryIO]:
        """The bytes as they are stored. Without `read_ahead`, each read of a remote file fetches just what it asks."""
        filesystem, path = fsspec.url_to_fs(self.url)
        if not self.has_ranges:
            with filesystem.open(path, "rb", block_size=0) as whole, TemporaryFile() as copy:
                shutil.copyfileobj(whole, copy)
                if self.size and copy.tell() != self.size:
                    raise EOFError(f"its server sent {copy.tell():,} of {self.size:,} bytes")
                copy.seek(0)
                yield cast(BinaryIO, copy)
            return
        options: dict[str, Any] = {"size": self.size} if is_web(self.url) else {}  # which saves a request
        if not read_ahead and filesystem.async_impl:
            options["cache_type"] = "none"
        with filesystem.open(path, "rb", block_size=READ_AHEAD_BYTES, **options) as stream:
            if not isinstance(stream, AbstractBufferedFile):
                yield stream
            elif read_ahead:
                yield io.BufferedReader(stream)  # a remote file's own readline takes no limit
            else:
                yield io.BytesIO(stream.read()) if stream.size <= _SMALL_BYTES else cast(BinaryIO, stream)

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        """The content, decompressed."""
        with self.open_raw() as stream:
            yield cast(BinaryIO, gzip.GzipFile(fileobj=stream, mode="rb")) if self.gzipped else stream


def short_name(url: str) -> str:
    """The last part of a path or URL. A URL's query may hold a token, which must not reach the store."""
    return (url.split("?")[0] if "://" in url else url).rstrip("/").rsplit("/", 1)[-1] or url


def without_places(text: str) -> str:
    """With only the last part of each path or URL, for a page that others see: the rest may hold a name or a token."""

    def last_part(found: re.Match[str]) -> str:
        return short_name(found[0].split("#")[0]).rsplit("@", 1)[-1]

    return _URL_OR_PATH.sub(last_part, text)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Put the file's name on every complaint about its content."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (EOFError, zlib.error, gzip.BadGzipFile, pa.ArrowInvalid) as error:
        raise InputError(f"{name}: the file is damaged or cut short ({error}). Fetch it again.") from None


def find_file(url: str) -> File:
    filesystem, path = filesystem_of(url)
    try:
        facts = filesystem.info(path)
        if facts["type"] == "directory":
            raise InputError("this is a folder. Name a file.")
        with filesystem.open(path, "rb", block_size=HASH_SAMPLE_BYTES) as stream:
            magic = stream.read(2)
        has_ranges = not is_web(url) or _sends_ranges(filesystem, path)
    except InputError:
        raise
    except Exception as error:  # each file system has errors of its own
        raise_if_busy(url, error)
        if isinstance(error, FileNotFoundError):
            raise InputError("there is no such file. Check the path.") from None
        raise InputError(f"the file cannot be opened: {getattr(error, 'strerror', None) or error}.") from None
    if not magic:
        raise InputError("the file is empty. Fetch or write it again.")
    if not facts["size"]:
        raise InputError("this is a pipe or a stream of unknown size. Save it as a file first.")
    is_local = isinstance(filesystem, LocalFileSystem)
    return File(path if is_local else url, int(facts["size"]), magic == b"\x1f\x8b", has_ranges)


def is_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def _sends_ranges(filesystem: Any, path: str) -> bool:
    async def ask() -> bool:
        options = filesystem.kwargs | {"headers": filesystem.kwargs.get("headers", {}) | {"Range": "bytes=1-1"}}
        async with (await filesystem.set_session()).get(filesystem.encode_url(path), **options) as answer:
            return answer.status == 206 or answer.content_length == 1

    return sync(filesystem.loop, ask)


def fingerprint(file: File) -> dict[str, Any]:
    """Name, size and a hash of the content: all of a small file, even samples and both ends of a large."""
    digest = hashlib.sha256()
    with file.open_raw() as stream:
        if file.size <= HASH_WHOLE_BYTES:
            digest.update(stream.read())
        else:
            for sample in range(HASH_SAMPLES):
                stream.seek((file.size - HASH_SAMPLE_BYTES) * sample // (HASH_SAMPLES - 1))
                digest.update(stream.read(HASH_SAMPLE_BYTES))
    return {"name": short_name(file.url), "size": file.size, "hash": digest.hexdigest()}


def hash_of_ends(file: File) -> str:
    """For files too many to sample. A gzip file ends in a checksum of all of it, and Parquet in its ranges."""
    digest = hashlib.sha256(str(file.size).encode())
    with file.open_raw() as stream:
        for start in 0, max(file.size - HASH_SAMPLE_BYTES, 0):
            stream.seek(start)
            digest.update(stream.read(HASH_SAMPLE_BYTES))
    return digest.hexdigest()


def checksum(file: File) -> int:
    """Of every byte, and so of an edit that falls between a fingerprint's samples."""
    value = 0
    with file.open_raw() as stream:
        while block := stream.read(HASH_WHOLE_BYTES):
            value = zlib.crc32(block, value)
    return value
