"""Regions of the sky, and which of a partitioned catalogue's files can touch one."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from urllib.parse import unquote

import healpy
import numpy as np
from scipy.spatial import KDTree

from sf_dask.dynamics.frames import icrs_to_galactic

FINEST_LEVEL = 29
ID_LEVEL, ID_SHIFT = 12, 35  # a Gaia source_id begins with the star's NESTED ICRS pixel
DRIFT_DEG = 0.1  # a fast star may lie this far outside the pixel that its source_id names

_JUDGED_LEVEL = 9


def unit_vectors(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """(n, 3), in ICRS."""
    lon, lat = np.radians(ra), np.radians(dec)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


class Region(ABC):
    """A part of the sky. All angles are in degrees."""

    @abstractmethod
    def contains(self, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
        """False where a place is unknown."""

    @abstractmethod
    def touches(self, level: int, cells: np.ndarray) -> np.ndarray:
        """Whether each NESTED ICRS cell may hold a star of the region."""

    def touches_range(self, level: int, first: int, last: int) -> bool:
        """Likewise for a run of cells, which is judged by pieces of about a sixtieth of it."""
        fine = int(np.clip(level + 3 - np.log2(last + 1 - first) // 2, 0, _JUDGED_LEVEL))
        start, stop = ((cell << 2 * fine) >> 2 * level for cell in (first, last + 1))
        is_whole = (stop << 2 * level) >> 2 * fine == last + 1
        return bool(self.touches(fine, np.arange(start, stop + (not is_whole))).any())

    def may_be_in(self, path: str) -> bool:
        """False for a file of HATS, of Gaia's bulk files or of `fetch` whose name puts it elsewhere."""
        held = cells_named(unquote(path))
        return held is None or not 0 <= held[1] <= held[2] < 12 * 4 ** held[0] or self.touches_range(*held)


def cells_named(path: str) -> tuple[int, int, int] | None:
    """The level, and the first and last cell, that a file's name promises."""
    if hats := re.search(r"Norder=([12]?\d)/(?:Dir=\d+/)?Npix=(\d+)\b", path):
        return int(hats[1]), int(hats[2]), int(hats[2])
    if bulk := re.search(r"GaiaSource_(\d{6})-(\d{6})\.[^/]*$", path):
        return 8, int(bulk[1]), int(bulk[2])
    if by_id := re.search(r"GaiaSource_(\d{11,19})_(\d{11,19})\.[^/]*$", path):
        return ID_LEVEL, int(by_id[1]) >> ID_SHIFT, int(by_id[2]) >> ID_SHIFT
    return None


class _Shape(Region):
    @abstractmethod
    def is_near(self, ra: np.ndarray, dec: np.ndarray, margin: float) -> np.ndarray:
        """Whether each place lies within `margin` of the region."""

    def contains(self, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
        inside = np.isfinite(ra + dec)
        inside[inside] = self.is_near(ra[inside], dec[inside], 0.0)
        return inside

    def touches(self, level: int, cells: np.ndarray) -> np.ndarray:
        ra, dec = healpy.pix2ang(2**level, cells, nest=True, lonlat=True)
        return self.is_near(ra, dec, healpy.max_pixrad(2**level, degrees=True) + DRIFT_DEG)


@dataclass(frozen=True, eq=False)
class Cone(_Shape):
    ra: float
    dec: float
    radius: float

    def is_near(self, ra: np.ndarray, dec: np.ndarray, margin: float) -> np.ndarray:
        chords = np.linalg.norm(unit_vectors(ra, dec) - unit_vectors(np.array([self.ra]), np.array([self.dec])), axis=1)
        return (chords <= 2 * np.sin(np.radians(self.radius + margin) / 2)) | (self.radius + margin >= 180)


@dataclass(frozen=True, eq=False)
class BeyondLatitude(_Shape):
    least: float

    def is_near(self, ra: np.ndarray, dec: np.ndarray, margin: float) -> np.ndarray:
        return np.abs(icrs_to_galactic(ra, dec)[1]) >= self.least - margin


@dataclass(frozen=True, eq=False)
class Corridor(_Shape):
    """All within a half width of some arcs of great circles."""

    arcs: np.ndarray  # (arc, end, 3); each is short beside the half width
    half_width: float

    def is_near(self, ra: np.ndarray, dec: np.ndarray, margin: float) -> np.ndarray:
        points, reach = unit_vectors(ra, dec), 2 * np.sin(np.radians(min(self.half_width + margin, 180)) / 2)
        starts, steps = self.arcs[:, 0], self.arcs[:, 1] - self.arcs[:, 0]
        bound = reach + np.linalg.norm(steps, axis=1).max()
        chords, nearest = KDTree(starts + steps / 2).query(points, distance_upper_bound=bound)
        near = np.isfinite(chords)
        offsets, step = points[near] - starts[nearest[near]], steps[nearest[near]]
        shares = ((offsets * step).sum(axis=1) / (step**2).sum(axis=1)).clip(0, 1)
        near[near] = np.linalg.norm(offsets - shares[:, None] * step, axis=1) <= reach
        return near


@dataclass(frozen=True, eq=False)
class Moc(Region):
    """A multi-order coverage map."""

    edges: np.ndarray  # the start and the stop of each run of NESTED ICRS cells of FINEST_LEVEL, in rising order

    def contains(self, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
        inside = np.isfinite(ra + dec)
        cells = healpy.ang2pix(2**FINEST_LEVEL, ra[inside], dec[inside], nest=True, lonlat=True)
        inside[inside] = np.searchsorted(self.edges, cells, side="right") % 2 == 1
        return inside

    def touches(self, level: int, cells: np.ndarray) -> np.ndarray:
        """A cell's neighbours count too, for the stars that have drifted."""
        coarse = min(level, _JUDGED_LEVEL - 1)
        cells, shift = cells >> 2 * (level - coarse), 2 * (FINEST_LEVEL - coarse)
        around = np.vstack([cells, healpy.get_all_neighbours(2**coarse, cells, nest=True).reshape(8, -1)])
        first = np.searchsorted(self.edges, around << shift, side="right")
        is_touched = (first % 2 == 1) | (np.searchsorted(self.edges, (around + 1) << shift) > first)
        return (is_touched & (around >= 0)).any(axis=0)
