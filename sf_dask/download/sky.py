"""A region as ranges of source_id, and how many stars to expect in each."""

from collections.abc import Iterable

import healpy
import numpy as np

from sf_dask.catalogue.fetched import IdRange
from sf_dask.catalogue.regions import ID_LEVEL, ID_SHIFT, Region
from sf_dask.dynamics.frames import icrs_to_galactic

LEVEL = 8  # cells of 0.23 degrees
ALL_IDS = -(2**63) + 1, 2**63 - 1

_EDGE_SHARE = 0.2  # of its stars count, for a cell whose centre lies outside the region


def shift_of(level: int) -> int:
    """How many bits of a source_id follow the number of its HEALPix cell."""
    return ID_SHIFT + 2 * (ID_LEVEL - level)


def ids_of(level: int, first: int, last: int) -> IdRange:
    return first << shift_of(level), (last + 1 << shift_of(level)) - 1


def children(cells: np.ndarray, levels: int = 1) -> np.ndarray:
    return (cells[:, None] * 4**levels + np.arange(4**levels)).ravel()


def joined(ranges: Iterable[IdRange]) -> list[IdRange]:
    """The ranges in order, with those that touch or overlap made one."""
    result: list[IdRange] = []
    for first, last in sorted(ranges):
        if result and first <= result[-1][1] + 1:
            result[-1] = result[-1][0], max(last, result[-1][1])
        else:
            result.append((first, last))
    return result


def without(ranges: Iterable[IdRange], taken: Iterable[IdRange]) -> list[IdRange]:
    """What is left of some ranges when others are taken out."""
    left = list(ranges)
    for start, end in taken:
        pieces = (((first, min(last, start - 1)), (max(first, end + 1), last)) for first, last in left)
        left = [(first, last) for pair in pieces for first, last in pair if first <= last]
    return left


def _density(ra: np.ndarray, dec: np.ndarray, mag_limit: float) -> np.ndarray:
    """Distant Gaia stars a square degree, very roughly. The service's own counts correct it."""
    l, b = np.radians(icrs_to_galactic(ra, dec))
    at_pole = 1400 * 10 ** (0.25 * (min(mag_limit, 21) - 20))
    return at_pole * (0.06 + 0.94 * np.abs(np.sin(b))) ** -1.5 * np.exp(1.1 * np.cos(l) * np.cos(b))


class Sky:
    """The HEALPix cells that touch a region, in the order of source_id, and the stars that a model puts in them."""

    def __init__(self, region: Region, mag_limit: float) -> None:
        self.region, self.cells = region, np.arange(12)
        for level in range(1, LEVEL + 1):
            self.cells = children(self.cells)
            self.cells = self.cells[region.touches(level, self.cells)]
        ra, dec = healpy.pix2ang(2**LEVEL, self.cells, nest=True, lonlat=True)
        self.dec_range = float(dec.min()) - 1, float(dec.max()) + 1
        self._stars = _density(ra, dec, mag_limit) * healpy.nside2pixarea(2**LEVEL, degrees=True)
        self._stars *= np.where(region.contains(ra, dec), 1, _EDGE_SHARE)
        self._before = np.append(0, np.cumsum(self._stars))
        self.ids = ids_of(LEVEL, int(self.cells[0]), int(self.cells[-1]))

    def cells_in(self, ids: IdRange) -> np.ndarray:
        first, last = (each >> shift_of(LEVEL) for each in ids)
        return self.cells[np.searchsorted(self.cells, first) : np.searchsorted(self.cells, last, side="right")]

    def _stars_before(self, source_id: int) -> float:
        cell, within = divmod(source_id, 2 ** shift_of(LEVEL))
        place = int(np.searchsorted(self.cells, cell))
        is_ours = place < len(self.cells) and self.cells[place] == cell
        return float(self._before[place] + (self._stars[place] * within / 2 ** shift_of(LEVEL) if is_ours else 0))

    def stars_in(self, ids: IdRange) -> float:
        return self._stars_before(ids[1] + 1) - self._stars_before(ids[0])

    def start_of(self, ids: IdRange, stars: float) -> IdRange:
        """The start of a range that holds about so many stars. It ends with one of the cells that source_id names."""
        if stars >= self.stars_in(ids):
            return ids
        wanted = self._stars_before(ids[0]) + stars
        place = min(int(np.searchsorted(self._before, wanted, side="right")), len(self.cells)) - 1
        share = (wanted - self._before[place]) / self._stars[place]
        end = (int(self.cells[place]) << shift_of(LEVEL)) + int(share * 2 ** shift_of(LEVEL))
        return ids[0], min(max(end, ids[0]) | 2**ID_SHIFT - 1, ids[1])

    def sample(self, stars: float, count: int) -> list[IdRange]:
        """So many ranges, spread evenly among the region's stars, that hold about `stars` in all."""
        total = self.stars_in(self.ids)
        if total <= stars:
            return [self.ids]
        starts = (
            self.start_of(self.ids, (total - stars) * (n + 0.5) / count + stars * n / count) for n in range(count)
        )
        return joined(self.start_of((last, self.ids[1]), stars / count) for _, last in starts)
