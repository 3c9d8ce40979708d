"""From the paths, globs, folders and HATS catalogues that a user names to the files that hold stars."""

import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from fsspec.implementations.local import LocalFileSystem

from sf_dask.catalogue import hats
from sf_dask.catalogue.regions import Region
from sf_dask.catalogue.releases import release_named
from sf_dask.errors import InputError
from sf_dask.extras import filesystem_of
from sf_dask.files import blaming, is_web, raise_if_busy, short_name

PAPERWORK = re.compile(
    r"_?(readme|licen[cs]e|citation|disclaimer|(md5|sha\d+|check)sums?)(\.(txt|md|rst|html))?|.*\.(md5|sha\d+)(sum)?"
    r"|fetch\.json",
    re.IGNORECASE,
)
STARLESS = re.compile(
    r"\..*|~\$.*|__macosx|thumbs\.db|desktop\.ini|index\.html.*|robots\.txt|\?.*|.*\.truth\.csv"
    r"|_success|_metadata|_common_metadata|data_thumbnail\.parquet|per_partition_statistics\.parquet"
    r"|.*\.(md|rst|pdf|png|jpe?g|svg|py|ipynb|sh|toml|log|adql|sql|crc)",
    re.IGNORECASE,
)
MANY_PARTITIONS = 100  # a remote HATS catalogue with more is known by its metadata, and not file by file
MAX_PROPERTIES_BYTES = 2**20
MAX_DEPTH = 32

_NOT_A_ROOT = re.compile(r"[*?\[]|\.(e?csv|tsv|txt|dat|fits?|vot|xml|parquet|pq|gz)$|://.*::", re.IGNORECASE)


@dataclass
class Listing:
    paths: dict[str, bool] = field(default_factory=dict)
    """For each file, whether the user named it outright."""
    notes: list[str] = field(default_factory=list)
    large_hats: dict[str, str] = field(default_factory=dict)
    """For each file of a large remote HATS catalogue, the digest of that catalogue's metadata."""
    releases: dict[str, str] = field(default_factory=dict)
    """For each Gaia release that an input is known to be of, the name of one such input."""

    def note_release(self, release: str | None, name: str) -> None:
        if release:
            self.releases.setdefault(release, name)


def _searched(path: str, listing: Listing) -> list[str] | None:
    try:
        return _Search(path, listing).files()
    except InputError:
        raise
    except Exception as error:  # each file system has errors of its own
        raise_if_busy(path, error)
        if isinstance(error, FileNotFoundError):
            raise InputError("there is no such folder, or it cannot be listed. Check the path.") from None
        raise InputError(f"it cannot be listed: {error}. Check the path and its permissions.") from None


def _files_at(path: str, region: Region | None, listing: Listing) -> list[str] | None:
    """The files below a path, or None if it is a file itself."""
    is_remote = "://" in path and not path.startswith("file://")
    if not (catalogue := hats.open_hats(path) if is_remote and not _NOT_A_ROOT.search(path) else None):
        return _searched(path, listing)
    listing.note_release(release_named(catalogue.name), catalogue.name)
    is_large = len(catalogue.cells) > MANY_PARTITIONS
    with suppress(InputError):  # a server need not list its folders
        if not is_large and (found := _searched(path, listing)):
            return found
    # If none touches the region, one is still listed, so that the complaint is about the region.
    cells = catalogue.cells_touching(region) or catalogue.cells[:1]
    with ThreadPoolExecutor(4) as pool:
        found = [url for urls in pool.map(catalogue.files_of, cells) for url in urls]
    if is_large:
        listing.large_hats |= dict.fromkeys(found, catalogue.digest)
    return found


def list_files(paths: Sequence[str], region: Region | None = None) -> Listing:
    """Find the files that hold stars. Some of those that lie outside the `region` may be left out."""
    listing = Listing()
    for path in paths:
        with blaming(path):
            found = _files_at(path, region, listing)
        if found is not None:
            listing.paths |= {url: False for url in found if url not in listing.paths}
        elif len(paths) == 1 or not PAPERWORK.fullmatch(short_name(path)):  # a shell's * brings these along
            listing.paths[path] = True
    return listing


class _Search:
    def __init__(self, url: str, listing: Listing) -> None:
        self._url, self._listing, self._notes = url, listing, listing.notes
        self._filesystem, self._path = filesystem_of(url)
        self._is_local = isinstance(self._filesystem, LocalFileSystem)
        self._seen: set[str] = set()

    def files(self) -> list[str] | None:
        """None for a single file, or for what `find_file` will complain of."""
        on_web = is_web(self._url)
        try:
            facts = {"type": "directory"} if on_web and self._url.endswith("/") else self._filesystem.info(self._path)
            # A web server shows a folder as a page, at an address that ends in a slash.
            is_listing = facts.get("mimetype") == "text/html" and "." not in short_name(self._url)
            is_folder, exists = (
                facts["type"] == "directory" or is_listing or facts.get("url", "").endswith("/"),
                not on_web,
            )
        except Exception:
            is_folder = exists = False
        if is_folder:
            found = list(self._walk(self._path, 0))
            complaint = "this folder holds no catalogue. Check the path."
        elif not exists and re.search(r"^[^?]*\*" if on_web else r"[*?\[]", self._path):
            found = list(self._among(self._matches(), 0))
            complaint = "there is no such file, and no catalogue matches it as a pattern. Check the path."
        else:
            return None
        if not found:
            raise InputError(complaint)
        return [self._url_of(path) for path in found]

    def _matches(self) -> dict[str, dict[str, Any]]:
        """As in a shell, a pattern does not lead into hidden folders. One that takes in a HATS root stands for it."""
        named = self._path.split("/")
        matches = {
            path: facts
            for path, facts in self._filesystem.glob(self._path, detail=True).items()
            if not any(part.startswith(".") and part not in named for part in path.split("/"))
        }
        roots = tuple(path.rpartition("/")[0] + "/" for path in matches if short_name(path) in hats.PROPERTIES[:2])
        outside = {path: facts for path, facts in matches.items() if not path.startswith(roots)}
        return outside | {root[:-1]: {"type": "directory"} for root in roots}

    def _url_of(self, path: str) -> str:
        if self._is_local:
            return path
        first, chained, rest = self._url.partition("::")
        if chained and "://" not in first:  # a cache in front of the real file system
            return f"{first}::{filesystem_of(rest)[0].unstrip_protocol(path)}"
        return self._filesystem.unstrip_protocol(path) + chained + rest

    def _among(self, entries: dict[str, dict[str, Any]], depth: int) -> Iterator[str]:
        for path, facts in sorted(entries.items()):
            name = path.rstrip("/").rsplit("/", 1)[-1]
            if PAPERWORK.fullmatch(name) or STARLESS.fullmatch(name):
                continue
            if facts["type"] == "directory" or (self._is_local and Path(path).is_dir()):
                yield from self._walk(path, depth + 1)
            else:
                yield path

    def _walk(self, folder: str, depth: int) -> Iterator[str]:
        place = os.path.realpath(folder) if self._is_local else folder.rstrip("/")
        if place in self._seen:  # a link may lead in a circle
            return
        self._seen.add(place)
        if depth > MAX_DEPTH:
            raise InputError(f"its folders lie more than {MAX_DEPTH} deep. Name the one that holds the catalogue.")
        if self._is_local:  # fsspec's own listing fails on a broken link
            entries = {str(path): {"type": "file"} for path in Path(folder).iterdir()}
        else:
            listed = self._filesystem.ls(f"{place}/" if is_web(folder) else folder, detail=True)
            entries = {facts["name"]: facts for facts in listed}
        paths = {path.rstrip("/").rsplit("/", 1)[-1]: path for path in entries}
        marker = next((name for name in hats.PROPERTIES if name in paths), None)
        if "zarr.json" in paths:
            self._notes.append(f"{short_name(folder)} is a Zarr store, not a catalogue: it is not read.")
        elif marker == "collection.properties" or ("dataset" in paths and (marker or "partition_info.csv" in paths)):
            yield from self._hats(paths, self._properties(paths[marker]) if marker else {}, depth)
        else:
            yield from self._among(entries, depth)

    def _properties(self, path: str) -> dict[str, str]:
        with self._filesystem.open(path, "rb") as stream:
            text = stream.read(MAX_PROPERTIES_BYTES).decode(errors="replace")
        return hats.parse_properties(text)

    def _hats(self, paths: dict[str, str], properties: dict[str, str], depth: int) -> Iterator[str]:
        if "dataset" not in paths:
            primary = short_name(properties.get("hats_primary_table_url", ""))
            if primary not in paths:
                raise InputError(f"this HATS collection lacks its main catalogue {primary!r}. Name that folder.")
            yield from self._walk(paths[primary], depth + 1)
        elif properties.get("dataproduct_type") in hats.EXTRAS:
            if not depth:
                hats.refuse_extra(properties)
        else:
            found = list(self._walk(paths["dataset"], depth + 1))
            if "partition_info.csv" in paths:
                self._count_partitions(paths["partition_info.csv"], found)
            name = properties.get("obs_collection", "")
            self._listing.note_release(release_named(name), name)
            if not self._is_local and len(found) > MANY_PARTITIONS:
                facts = sorted(properties.items()), [path.rpartition("/dataset/")[2] for path in found]
                digest = hashlib.sha256(repr(facts).encode()).hexdigest()
                self._listing.large_hats |= dict.fromkeys(map(self._url_of, found), digest)
            yield from found

    def _count_partitions(self, path: str, found: list[str]) -> None:
        with self._filesystem.open(path, "rb") as stream:
            listed = sum(1 for line in stream if line.strip()) - 1
        present = {match[0] for name in found if (match := re.search(r"Norder=\d+/.*Npix=\d+", unquote(name)))}
        if 0 < len(present) < listed:
            self._notes.append(
                f"{short_name(self._url)} has {len(present):,} of the {listed:,} partitions that its "
                "partition_info.csv lists: the rest of the sky is not searched."
            )
