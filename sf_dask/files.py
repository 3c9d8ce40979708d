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

from sf_dask.errors import InputError
from sf_dask.extras import filesystem_of

HASH_WHOLE_BYTES = 32 * 2**20
HASH_SAMPLES = 32
HASH_SAMPLE_BYTES = 2**17
READ_AHEAD_BYTES = 2**20  # S3's own 50 MiB would be fetched for each glance at a header

_URL_OR_PATH = re.compile(r"\w+://\S+|(?<![^\s'\"(=])~?/[^\s/]+/\S+")


@dataclass(frozen=True)
class File:
    url: str
    """An absolute path or a URL."""
    size: int
    gzipped: bool
    has_ranges: bool = True
    """False where a web server sends only whole files."""

    @contextmanager
    def open_raw(self) -> Iterator[BinaryIO]:
        filesystem, path = fsspec.url_to_fs(self.url)
        if not self.has_ranges:
            with filesystem.open(path, "rb", block_size=0) as whole, TemporaryFile() as copy:
                shutil.copyfileobj(whole, copy)
                if copy.tell() != self.size:
                    raise EOFError(f"its server sent {copy.tell():,} of {self.size:,} bytes")
                copy.seek(0)
                yield cast(BinaryIO, copy)
            return
        with filesystem.open(path, "rb", block_size=READ_AHEAD_BYTES) as stream:
            # A remote file's own readline takes no limit.
            yield io.BufferedReader(stream) if isinstance(stream, AbstractBufferedFile) else stream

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
    except FileNotFoundError:
        raise InputError("there is no such file. Check the path.") from None
    except InputError:
        raise
    except Exception as error:  # each file system has errors of its own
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
