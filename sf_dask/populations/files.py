"""The files that `isochrones` stands for: one, or those of a folder, a pattern or an archive."""

import glob
import gzip
import io
import lzma
import os
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from sf_dask.errors import InputError
from sf_dask.limits import MAX_ISOCHRONE_FILES, MAX_TABLE_BYTES, most_unpacked_bytes
from sf_dask.text import read_packed, too_large

_DAMAGE = EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, tarfile.TarError, zipfile.BadZipFile, RuntimeError
_OTHER_PACKING = b"BZh", b"\xfd7zXZ"  # of a tar archive
_TOO_MANY = f"it has more than the limit of {MAX_ISOCHRONE_FILES:,} files. Give only those of your grid."


def isochrone_files(setting: str) -> Iterator[tuple[str, bytes]]:
    """Each file's name and unpacked content. A file given by itself has the name `setting`."""
    total, name = 0, setting
    try:
        paths = _paths(setting)
        if (packed := sum(Path(path).stat().st_size for path in paths.values())) > MAX_TABLE_BYTES:
            raise too_large(MAX_TABLE_BYTES)
        count, most = 0, min(most_unpacked_bytes(packed), MAX_TABLE_BYTES)
        for name, path in paths.items():
            with Path(path).open("rb") as stream:
                for member, content in _members(name, _unzipped(stream, packed), packed):
                    total, count = total + len(content), count + 1
                    if total > most:
                        raise too_large(most)
                    if count > MAX_ISOCHRONE_FILES:
                        raise InputError(_TOO_MANY)
                    yield member, content
    except InputError as error:
        raise InputError(f"Cannot read the isochrones {setting}: {error}") from None
    except _DAMAGE as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{name} is cut short or damaged ({cause}). Download it again.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise InputError(f"Cannot read the isochrones {name}: {cause}. Check the path.") from None


def _is_hidden(name: str) -> bool:
    """Such as the ._ files that macOS adds to an archive."""
    return any(part.startswith((".", "__MACOSX")) and part not in (".", "..") for part in name.split("/"))


def _paths(setting: str) -> dict[str, str]:
    path = os.path.expanduser(setting)  # noqa: PTH111 - Path's raises for an unknown user
    if Path(path).exists() and not Path(path).is_dir():
        return {setting: path}
    found: list[str] = []
    for top in [path] if Path(path).is_dir() else glob.iglob(path, recursive=True):  # noqa: PTH207
        inside = glob.iglob(f"{glob.escape(top)}/**", recursive=True) if Path(top).is_dir() else [top]  # noqa: PTH207
        for each in inside:
            if Path(each).is_file():
                found.append(each)
            if len(found) > MAX_ISOCHRONE_FILES:
                raise InputError(_TOO_MANY)
    if not found:
        raise InputError(
            f"{'the folder is empty' if Path(path).is_dir() else 'there is no such file'}. Check the path."
        )
    return {each: each for each in sorted(found)}


def _unzipped(stream: IO[bytes], packed_bytes: int) -> bytes:
    content = read_packed(stream, packed_bytes, MAX_TABLE_BYTES)
    if content.startswith(b"\x1f\x8b"):
        with gzip.open(io.BytesIO(content)) as unpacked:
            return read_packed(unpacked, packed_bytes, MAX_TABLE_BYTES)  # type: ignore[arg-type]
    return content


def _members(name: str, content: bytes, packed_bytes: int) -> Iterator[tuple[str, bytes]]:
    """Archives are read in memory: nothing is unpacked to disk."""
    if content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):  # a spreadsheet or a document
                yield name, content
                return
            for entry in archive.infolist():
                if not entry.is_dir() and not _is_hidden(entry.filename):
                    with archive.open(entry) as stream:
                        yield f"{name}/{entry.filename}", _unzipped(stream, packed_bytes)
    elif content[257:262] == b"ustar" or content.startswith(_OTHER_PACKING):
        with tarfile.open(fileobj=io.BytesIO(content)) as tar:
            for member in tar:
                if member.isfile() and not _is_hidden(member.name) and (inside := tar.extractfile(member)):
                    yield f"{name}/{member.name}", _unzipped(inside, packed_bytes)
    else:
        yield name, content
