"""The parts of a download, and the ADQL that asks for one."""

import re
from collections.abc import Sequence
from itertools import pairwise

import healpy
import numpy as np

from sf_dask.catalogue.clean import zero_point_of
from sf_dask.catalogue.columns import Column, uses_gaia_colour, usual_cut_keys
from sf_dask.catalogue.dust import DustMap
from sf_dask.catalogue.extinction import redden
from sf_dask.catalogue.fetched import IdRange
from sf_dask.catalogue.quality import USUAL_RUWE_CUT
from sf_dask.catalogue.regions import ID_LEVEL, ID_SHIFT, BeyondLatitude, Cone, Region
from sf_dask.catalogue.values import stored_names
from sf_dask.dynamics.frames import icrs_to_galactic
from sf_dask.settings import Config

ALL_IDS = -(2**63) + 1, 2**63 - 1

_FIRST_LEVEL = 3  # 54 square degrees, which beyond 30 degrees of latitude mostly fit one answer
_FINER_LEVELS = 3
_DUST_LEVELS = 5
_BLUEST = -0.1  # such a star is dimmed most
_SLACK = 0.02  # in mag and mas. The exact cuts are made here.
_RESERVED = {"size", "value", "source", "position", "key", "distance", "area", "point", "region"}


def quoted(name: str) -> str:
    is_plain = re.fullmatch(r"[a-z]\w*", name) and name == name.lower() and name not in _RESERVED
    return name if is_plain else '"' + name.replace('"', '""') + '"'


def _shift(level: int) -> int:
    return ID_SHIFT + 2 * (ID_LEVEL - level)


def _ids_of(level: int, first: int, last: int) -> IdRange:
    return first << _shift(level), (last + 1 << _shift(level)) - 1


def _touching(region: Region, ids: IdRange, finer: int) -> tuple[int, np.ndarray]:
    """A level so much finer than that of a part, and the part's cells there that touch the region."""
    level = min(ID_LEVEL - ((ids[1] - ids[0]).bit_length() - ID_SHIFT) // 2 + finer, ID_LEVEL)
    cells = np.arange(ids[0] >> _shift(level), (ids[1] >> _shift(level)) + 1)
    return level, cells[region.touches(level, cells)]


def cells_touching(region: Region, parts: Sequence[IdRange]) -> list[IdRange]:
    """Those of some parts, each a HEALPix cell, that may hold a star of the region."""
    return [ids for ids in parts if len(_touching(region, ids, _FINER_LEVELS)[1])]


def first_cells(region: Region) -> list[IdRange]:
    return cells_touching(region, [_ids_of(_FIRST_LEVEL, cell, cell) for cell in range(12 * 4**_FIRST_LEVEL)])


def quarters(ids: IdRange) -> list[IdRange]:
    edges = sorted({ids[0] + (ids[1] + 1 - ids[0]) * quarter // 4 for quarter in range(5)})
    return [(first, stop - 1) for first, stop in pairwise(edges)]


class Queries:
    """Each asks for a little more than the search needs, so that no star is lost to another's arithmetic."""

    def __init__(
        self,
        table: str,
        columns: Sequence[Column],
        names: Sequence[str],
        region: Region,
        config: Config,
        dust: DustMap | None,
    ) -> None:
        self._table, self._columns, self._region, self._config, self._dust = table, columns, region, config, dust
        self._named = {column.key: quoted(column.name) for column in columns if column.scale == 1}
        self._has_latitude = "b" in names and "l" in names

    def stars(self, ids: IdRange, ids_are_places: bool) -> str:
        selected = ", ".join(map(quoted, stored_names(self._columns)))
        return f"SELECT {selected} FROM {self._table} WHERE {self._conditions(ids, ids_are_places)}"

    def extent(self, ids: IdRange) -> str:
        """The least and the greatest source_id of a part's stars."""
        selected = f"MIN({self._named['source_id']}) AS first_id, MAX({self._named['source_id']}) AS last_id"
        return f"SELECT {selected} FROM {self._table} WHERE {self._conditions(ids, False)}"

    def _conditions(self, ids: IdRange, ids_are_places: bool) -> str:
        ranges = [ids]
        if ids_are_places:
            level, cells = _touching(self._region, ids, _FINER_LEVELS)
            runs = (
                _ids_of(level, int(run[0]), int(run[-1]))
                for run in np.split(cells, np.flatnonzero(np.diff(cells) > 1) + 1)
            )
            ranges = [(max(first, ids[0]), min(last, ids[1])) for first, last in runs]
        between = " OR ".join(f"{self._named['source_id']} BETWEEN {first} AND {last}" for first, last in ranges)
        cuts = *self._place(ids_are_places), *self._star(self._most_ebv(ids, ids_are_places))
        return " AND ".join([*([] if ids == ALL_IDS else [f"({between})"]), *cuts]) or "1 = 1"

    def _place(self, ids_are_places: bool) -> list[str]:
        region, named = self._region, self._named
        if isinstance(region, BeyondLatitude) and self._has_latitude:
            return [f"ABS(b) >= {region.least - 0.001:.4f}"]
        if not {"ra", "dec"} <= named.keys():
            return []
        if isinstance(region, Cone) and region.radius < 89:
            circle = f"CIRCLE('ICRS', {region.ra:.6f}, {region.dec:.6f}, {region.radius + 0.001:.6f})"
            return [f"1 = CONTAINS(POINT('ICRS', {named['ra']}, {named['dec']}), {circle})"]
        if ids_are_places:
            return []
        dec = self._centres(ALL_IDS, False)[1]
        return [f"{named['dec']} BETWEEN {dec.min() - 1:.1f} AND {dec.max() + 1:.1f}"]

    def _centres(self, ids: IdRange, ids_are_places: bool) -> tuple[np.ndarray, np.ndarray]:
        """Of small cells that cover a part."""
        if ids_are_places:
            level, cells = _touching(self._region, ids, _DUST_LEVELS)
        else:
            level, cells = 7, np.flatnonzero(self._region.touches(7, np.arange(12 * 4**7)))
        return healpy.pix2ang(2**level, cells, nest=True, lonlat=True)

    def _most_ebv(self, ids: IdRange, ids_are_places: bool) -> float:
        """Half as much again as any sampled place has; infinite if the map is too fine to tell by."""
        if self._config.dust_column or (self._dust and self._config.dust != "sfd"):
            return np.inf
        places = icrs_to_galactic(*self._centres(ids, ids_are_places))
        return 1.5 * float(self._dust.ebv(*places).max(initial=0)) if self._dust else 0.0

    def _star(self, most_ebv: float) -> list[str]:
        named, config, cuts = self._named, self._config, self._config.cuts
        conditions = [f"{named['pmra']} IS NOT NULL"] if "pmra" in named else []
        if uses_gaia_colour(config) and "phot_g_mean_mag" in named and np.isfinite(most_ebv):
            faintest = float(redden(config.mag_limit, _BLUEST, most_ebv, config)[0])
            conditions.append(f"{named['phot_g_mean_mag']} < {faintest + _SLACK:.3f}")
        if {"parallax", "parallax_error"} <= named.keys():
            nearest, least = 1 / cuts.min_distance_kpc + zero_point_of(config) + _SLACK, named["parallax"]
            less = f"{least} - {cuts.parallax_sigma:g} * {named['parallax_error']}"
            conditions.append(f"({least} IS NULL OR {less} < {nearest:.4f})")
        if "ruwe" in usual_cut_keys(config) and "ruwe" in named:
            conditions.append(
                f"({named['ruwe']} IS NULL OR {named['ruwe']} < {float(USUAL_RUWE_CUT.split()[-1]) + _SLACK:g})"
            )
        return conditions
