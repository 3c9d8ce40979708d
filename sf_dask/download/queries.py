"""The ADQL that asks for a part of a download."""

import re
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import healpy
import numpy as np
import pyarrow as pa

from sf_dask.catalogue import quality
from sf_dask.catalogue.clean import zero_point_of
from sf_dask.catalogue.columns import EXCESS_FACTOR, PARALLAX_BIAS, Column, uses_gaia_colour
from sf_dask.catalogue.dust import DustMap
from sf_dask.catalogue.extinction import LAW_COLOURS, redden
from sf_dask.catalogue.fetched import IdRange
from sf_dask.catalogue.regions import BeyondLatitude, Cone
from sf_dask.catalogue.values import stored_names
from sf_dask.download.sky import ALL_IDS, LEVEL, Sky, children, ids_of
from sf_dask.dynamics.frames import galactic_to_icrs, icrs_to_galactic
from sf_dask.settings import Config

# The most ranges in one query: to follow a region's edge, to skip the gaps of one whose edge the service can test,
# and to give dusty sky a magnitude limit of its own.
_EDGE_RANGES, _GAP_RANGES, _DUST_RANGES = 32, 8, 24
_LEAST_EBV_GAIN = 3e-4  # over the whole part, for one more range
_EDGE_LEVELS, _MOST_EDGE_CELLS = 2, 20_000
_DUST_CELLS = 10_000  # that are looked up at once
_SLACK = 0.005  # in mag, mas and the like. The exact cuts are made here.
_RESERVED = {"size", "value", "source", "position", "key", "distance", "area", "point", "region"}


def quoted(name: str) -> str:
    is_plain = re.fullmatch(r"[a-z]\w*", name) and name == name.lower() and name not in _RESERVED
    return name if is_plain else '"' + name.replace('"', '""') + '"'


def _most_ebv(dust: DustMap, cells: np.ndarray) -> np.ndarray:
    """A bound on the built-in map in each cell, and a little around it."""
    bounds = []
    for start in range(0, len(cells), _DUST_CELLS):
        fine = children(cells[start : start + _DUST_CELLS])
        around = np.vstack([fine, healpy.get_all_neighbours(2 ** (LEVEL + 1), fine, nest=True)])
        pixels, places = np.unique(np.where(around < 0, fine, around), return_inverse=True)
        ebv = dust.ebv(*icrs_to_galactic(*healpy.pix2ang(2 ** (LEVEL + 1), pixels, nest=True, lonlat=True)))
        ebv = ebv[places.reshape(around.shape)]
        # A peak between two samples rises above them by less than the map changes from one to the next.
        bounds.append((ebv.max(axis=0) + np.ptp(ebv, axis=0) / 2).reshape(-1, 4).max(axis=1))
    return np.concatenate(bounds)


def _parted_by_dust(ebv: np.ndarray, edges: list[int], count: int) -> list[int]:
    """Add up to `count` edges to a run of cells, each where it most lowers the highest E(B-V) of the pieces."""

    @cache
    def best_split(start: int, stop: int) -> tuple[float, int]:
        piece, sizes = ebv[start:stop], np.arange(1, stop - start)
        before, after = np.maximum.accumulate(piece)[:-1], np.maximum.accumulate(piece[::-1])[::-1][1:]
        gains = len(piece) * piece.max() - sizes * before - sizes[::-1] * after
        return (float(gains.max()), start + 1 + int(gains.argmax())) if len(gains) else (0.0, start)

    for _ in range(count):
        gain, edge = max(best_split(start, stop) for start, stop in pairwise(edges))
        if gain <= _LEAST_EBV_GAIN * len(ebv):
            break
        edges = sorted([*edges, edge])
    return edges


def _cosine(ra: str, dec: str, centre: tuple[float, float]) -> str:
    """The cosine of a star's angle from a place, without ADQL's geometry."""
    sine, cosine = np.sin(np.radians(centre[1])), np.cos(np.radians(centre[1]))
    across = f"COS(RADIANS({dec})) * COS(RADIANS({ra} - {centre[0] % 360:.7f}))"
    return f"({sine:.14f}) * SIN(RADIANS({dec})) + {cosine:.14f} * {across}"


class Queries:
    """Each asks for a little more than the search needs, so that no star is lost to another's arithmetic.

    `sample` holds some rows of the table, and `names` are all of its columns. `ids_are_places` says whether a
    source_id begins with the star's HEALPix pixel.
    """

    def __init__(
        self,
        table: str,
        names: Sequence[str],
        sample: pa.Table,
        columns: Sequence[Column],
        ids_are_places: bool,
        sky: Sky,
        config: Config,
        dust: DustMap | None,
    ) -> None:
        self._table, self._columns, self._sky, self._config, self._dust = table, columns, sky, config, dust
        kinds = {field.name: field.type for field in sample.schema}
        self._named = {
            column.key: quoted(column.name)
            for column in columns
            if column.key == "source_id"
            or (column.scale == 1 and (pa.types.is_floating(kind := kinds[column.name]) or pa.types.is_integer(kind)))
        }
        self._has_latitude, self._ids_are_places = "b" in names and "l" in names, ids_are_places
        is_sampled = not config.dust_column and config.dust in ("sfd", "none")  # another map may be too fine
        self._g = self._named.get("phot_g_mean_mag") if uses_gaia_colour(config) and is_sampled else None
        self._region_ebv = 0.0 if ids_are_places else float(self._ebv(sky.cells).max())

    def stars(self, ids: IdRange, geometry: bool) -> str:
        """The stars of a part in the order of source_id, so that an answer that is cut short can be continued."""
        selected = ", ".join(map(quoted, stored_names(self._columns)))
        return f"{self._select(selected, [ids], geometry)} ORDER BY {self._named['source_id']}"

    def count(self, parts: Sequence[IdRange], geometry: bool) -> str:
        return self._select("COUNT(*) AS n_rows", parts, geometry)

    def extent(self, ids: IdRange, geometry: bool) -> str:
        """The least and the greatest source_id of a part's stars."""
        source_id = self._named["source_id"]
        return self._select(f"MIN({source_id}) AS first_id, MAX({source_id}) AS last_id", [ids], geometry)

    def _select(self, selected: str, parts: Sequence[IdRange], geometry: bool) -> str:
        if self._ids_are_places:
            pieces = [piece for ids in parts for piece in self._pieces(ids, len(parts))]
        else:
            pieces = [(ids, self._region_ebv) for ids in parts]
        terms = []
        for ids, ebv in pieces:
            between = [] if ids == ALL_IDS else ["{} BETWEEN {} AND {}".format(self._named["source_id"], *ids)]
            terms.append(" AND ".join(between + ([self._is_bright(ebv)] if ebv > 0 else [])))
        faintest = redden(self._config.mag_limit, LAW_COLOURS[0], max(ebv for _, ebv in pieces), self._config)[0]
        conditions = [
            *([f"{self._g} < {faintest + _SLACK:.3f}"] if self._g else []),
            *([f"({' OR '.join(terms)})"] if all(terms) else []),
            *self._place(geometry),
            *self._measurements(),
            *self._quality(),
        ]
        return f"SELECT {selected} FROM {self._table} WHERE {' AND '.join(conditions) or '1 = 1'}"

    def _is_bright(self, ebv: float) -> str:
        """Whether a star behind at most so much dust may be within the limit. A red star is dimmed less than a blue."""
        g, colour = redden(self._config.mag_limit, np.linspace(*LAW_COLOURS, 50), ebv, self._config)
        if not (bp_rp := self._named.get("bp_rp")) or np.ptp(g) < 8 * _SLACK:
            return f"{self._g} < {g.max() + _SLACK:.3f}"
        slope = round(float((g[0] - g[-1]) / (colour[-1] - colour[0])), 4)
        line = f"{self._g} + {slope:.4f} * {bp_rp} < {(g + slope * colour).max() + _SLACK:.3f}"
        return f"({line} OR {self._g} < {g[-1] + _SLACK:.3f} OR {bp_rp} IS NULL)"

    def _ebv(self, cells: np.ndarray) -> np.ndarray:
        return _most_ebv(self._dust, cells) if self._dust and self._g else np.zeros(len(cells))

    def _pieces(self, ids: IdRange, n_parts: int) -> list[tuple[IdRange, float]]:
        """Ranges that cover what the region has of a part, each with its highest E(B-V)."""
        level, cells, region = LEVEL, self._sky.cells_in(ids), self._sky.region
        ebv = self._ebv(cells)
        if not isinstance(region, Cone | BeyondLatitude) and len(cells) < _MOST_EDGE_CELLS:
            fine = children(cells, _EDGE_LEVELS)
            if (is_near := region.touches(LEVEL + _EDGE_LEVELS, fine)).any():
                level, cells, ebv = LEVEL + _EDGE_LEVELS, fine[is_near], ebv.repeat(4**_EDGE_LEVELS)[is_near]
        gaps = np.diff(cells) - 1
        widest = np.argsort(-gaps, kind="stable")[: (_EDGE_RANGES if level > LEVEL else _GAP_RANGES) // n_parts]
        edges, pieces = sorted({0, *(widest[gaps[widest] > 0] + 1).tolist(), len(cells)}), []
        for start, stop in pairwise(_parted_by_dust(ebv, edges, _DUST_RANGES // n_parts)):
            first, last = ids_of(level, int(cells[start]), int(cells[stop - 1]))
            if first <= ids[1] and last >= ids[0]:
                pieces.append(((max(first, ids[0]), min(last, ids[1])), float(ebv[start:stop].max())))
        return pieces or [(ids, float(ebv.max()))]

    def _place(self, geometry: bool) -> list[str]:
        region, ra, dec = self._sky.region, self._named.get("ra"), self._named.get("dec")
        if isinstance(region, BeyondLatitude) and self._has_latitude:
            return [f"ABS(b) >= {region.least - 0.001:.4f}"]
        if not ra or not dec:
            return []
        if isinstance(region, Cone) and region.radius < 89 and geometry:
            circle = f"CIRCLE('ICRS', {region.ra:.6f}, {region.dec:.6f}, {region.radius + 0.001:.6f})"
            return [f"1 = CONTAINS(POINT('ICRS', {ra}, {dec}), {circle})"]
        band = [] if self._ids_are_places else ["{} BETWEEN {:.1f} AND {:.1f}".format(dec, *self._sky.dec_range)]
        if isinstance(region, Cone):
            least = np.cos(np.radians(min(region.radius + 0.001, 180))) - 1e-12
            return [*band, f"{_cosine(ra, dec, (region.ra, region.dec))} >= {least:.14f}"]
        if isinstance(region, BeyondLatitude):
            pole_ra, pole_dec = galactic_to_icrs(np.zeros(1), np.full(1, 90.0))
            least = np.sin(np.radians(region.least - 0.001))
            return [f"ABS({_cosine(ra, dec, (pole_ra[0], pole_dec[0]))}) >= {least:.9f}"]
        return band

    def _measurements(self) -> list[str]:
        named, cuts = self._named, self._config.cuts
        conditions = [f"{named['pmra']} IS NOT NULL"] if "pmra" in named else []
        colours = [quoted(each.name) for each in self._columns if each.key in ("bp_rp", "phot_bp_mean_mag")]
        if colours:
            conditions.append(f"({' OR '.join(f'{name} IS NOT NULL' for name in colours)})")
        has_bias = any(column.key == PARALLAX_BIAS for column in self._columns)
        if {"parallax", "parallax_error"} <= named.keys() and has_bias == (PARALLAX_BIAS in named):
            nearest, parallax = 1 / cuts.min_distance_kpc + zero_point_of(self._config) + _SLACK, named["parallax"]
            least = f"{parallax} - {cuts.parallax_sigma:g} * {named['parallax_error']}"
            is_far = f"{least} < {nearest:.4f}"
            if bias := named.get(PARALLAX_BIAS):
                is_far = f"{least} - {bias} < {nearest:.4f} OR ({_is_missing(bias, -9, 9)} AND {is_far})"
            conditions.append(f"({_is_missing(parallax, -90, 800)} OR {is_far})")
        return conditions

    def _quality(self) -> list[str]:
        named, conditions = self._named, []
        if ruwe := named.get("ruwe"):
            most = float(quality.USUAL_RUWE_CUT.split()[-1]) + _SLACK
            conditions.append(f"({_is_missing(ruwe, 0, 900)} OR {ruwe} < {most:g})")
        if {EXCESS_FACTOR, "bp_rp", "phot_g_mean_mag"} <= named.keys() and self._config.release != "dr2":
            excess, colour = named[EXCESS_FACTOR], named["bp_rp"]
            floor, factor, power = quality.EXCESS_SCATTER
            locus = " + ".join(
                " * ".join([f"({term})", *[colour] * degree]) for degree, term in enumerate(quality.EXCESS_LOCUS[1])
            )
            scatter = f"{floor} + {factor:.6E} * POWER(ABS({named['phot_g_mean_mag']}), {power})"
            # Stars of the rarer colours are all fetched, and judged here.
            is_rare = _is_missing(colour, quality.EXCESS_COLOURS[0] + _SLACK, quality.EXCESS_COLOURS[1] - _SLACK)
            is_usual = f"ABS({excess} - ({locus})) < {quality.BLENDED_SIGMA:g} * ({scatter}) + {_SLACK / 5:g}"
            conditions.append(f"({_is_missing(excess, 0.002, 900)} OR {is_rare} OR {is_usual})")
        for cut in self._config.quality:
            _, comparison, text = cut.rsplit(" ", 2)
            if cut in named and text not in ("true", "false") and comparison != "!=":
                limit = float(text)
                slack = 1e-6 * abs(limit) + 1e-9  # for single precision
                conditions += [f"{named[cut]} <= {limit + slack:.9E}"] * (comparison[0] != ">")
                conditions += [f"{named[cut]} >= {limit - slack:.9E}"] * (comparison[0] != "<")
        return conditions


def _is_missing(name: str, low: float, high: float) -> str:
    """Whether a value is null or outside its limits, as NaN and the placeholders of some services are."""
    return f"({name} IS NULL OR {name} < {low:g} OR {name} > {high:g})"
