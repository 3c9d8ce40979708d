"""Open a HATS catalogue from its properties and its list of partitions, without listing any folder."""

import csv
import hashlib
import re
from dataclasses import dataclass

from sf_dask.catalogue.regions import FINEST_LEVEL, Region
from sf_dask.errors import InputError
from sf_dask.extras import filesystem_of
from sf_dask.files import is_web, raise_if_busy, short_name

PROPERTIES = "collection.properties", "hats.properties", "properties"
EXTRAS = "margin", "index", "association", "map"
"""The kinds of HATS table that accompany a catalogue."""

_MOST_BYTES = 2**24
_PARTITIONS_A_FOLDER = 10_000

Cell = tuple[int, int]
"""The HEALPix level and the NESTED pixel of a partition."""


@dataclass(frozen=True)
class Hats:
    root: str
    properties: dict[str, str]
    cells: list[Cell]

    @property
    def name(self) -> str:
        return self.properties.get("obs_collection") or short_name(self.root)

    @property
    def digest(self) -> str:
        """Changes when the catalogue is built again, as its properties hold the date and the number of rows."""
        return hashlib.sha256(repr((sorted(self.properties.items()), self.cells)).encode()).hexdigest()

    def cells_touching(self, region: Region | None) -> list[Cell]:
        return [
            (level, pixel) for level, pixel in self.cells if not region or region.touches_range(level, pixel, pixel)
        ]

    def files_of(self, cell: Cell) -> list[str]:
        """The addresses of a partition's files. Only a partition that is a folder costs a request."""
        (level, pixel), suffix = cell, self.properties.get("hats_npix_suffix", ".parquet")
        url = f"{self.root}/dataset/Norder={level}/Dir={pixel - pixel % _PARTITIONS_A_FOLDER}/Npix={pixel}{suffix}"
        if not suffix.endswith("/"):
            return [url]
        filesystem, path = filesystem_of(url)
        try:
            names = {short_name(name) for name in filesystem.ls(url if is_web(url) else path, detail=False)}
        except Exception as error:  # each file system has errors of its own
            raise_if_busy(url, error)
            names = set()
        if not (found := sorted(url + name for name in names if re.fullmatch(r"[^._].*\.(parquet|pq)", name))):
            raise InputError(f"its partition Norder={level}/Npix={pixel} is absent, or cannot be listed. Try a mirror.")
        return found


def parse_properties(text: str) -> dict[str, str]:
    return dict(re.findall(r"^(\w+)[ \t]*=[ \t]*(.*?)\s*$", text, re.MULTILINE))


def refuse_extra(properties: dict[str, str]) -> None:
    if (kind := properties.get("dataproduct_type")) in EXTRAS:
        raise InputError(f"this is the {kind} table of a HATS catalogue. Name the catalogue itself.")


def _text_of(url: str) -> str:
    """The text of a small file, or nothing if it is absent."""
    filesystem, path = filesystem_of(url)
    try:
        content = filesystem.cat_file(path)
    except Exception as error:  # a bucket forbids what it lacks, and each file system has errors of its own
        raise_if_busy(url, error)
        return ""
    return content[:_MOST_BYTES].decode("utf-8-sig", errors="replace")


def _cells_in(text: str, properties: dict[str, str]) -> list[Cell]:
    try:
        cells = {(int(row["Norder"]), int(row["Npix"])) for row in csv.DictReader(text.splitlines())}
    except (KeyError, TypeError, ValueError, csv.Error):
        cells = set()
    if not cells or not all(0 <= level <= FINEST_LEVEL and 0 <= pixel < 12 * 4**level for level, pixel in cells):
        raise InputError("its partition_info.csv is damaged. Try a mirror of the catalogue.")
    # A list that was cut short would lose sky in silence. The properties give the share to five decimals.
    covered, stated = sum(1 / (12 * 4**level) for level, _ in cells), properties.get("moc_sky_fraction", "")
    if re.fullmatch(r"\d\.\d{5,}", stated) and covered < float(stated) - 1e-5:
        raise InputError(
            f"its partition_info.csv covers {covered:.3%} of the sky, and its properties say {float(stated):.3%}. "
            "Try a mirror, or remove moc_sky_fraction from the properties of a copy that is meant to be partial."
        )
    return sorted(cells, key=lambda cell: cell[1] << 2 * (FINEST_LEVEL - cell[0]))


def open_hats(url: str, may_be_collection: bool = True) -> Hats | None:
    """The catalogue at an address, or the main one of a collection. None if it has no properties or no list."""
    root = url.rstrip("/").removesuffix("/dataset")
    for name in PROPERTIES[not may_be_collection :]:
        properties = parse_properties(_text_of(f"{root}/{name}"))
        if name == PROPERTIES[0] and (primary := properties.get("hats_primary_table_url")):
            return open_hats(f"{root}/{short_name(primary)}", may_be_collection=False)
        if any(key.startswith(("hats_", "obs_", "dataproduct_")) for key in properties):
            refuse_extra(properties)
            listed = _text_of(f"{root}/partition_info.csv")
            return Hats(root, properties, _cells_in(listed, properties)) if listed else None
    return None
