"""The parts of the sky that a mock can cover. Angles are Galactic, in degrees."""

from dataclasses import dataclass
from typing import Protocol

import healpy as hp
import numpy as np

from sf_dask.dynamics.frames import sky_basis
from sf_dask.errors import InputError
from sf_dask.mocks.field import N_CELLS, NSIDE, cone_cells


class Area(Protocol):
    @property
    def centre(self) -> tuple[float, float]:
        """Where a stream goes if it is given no place."""

    def contains(self, l: np.ndarray, b: np.ndarray) -> np.ndarray: ...

    def cells(self) -> list[int]:
        """The field's cells that cover it."""

    def random_place(self, rng: np.random.Generator) -> tuple[float, float]:
        """Uniform over the area."""


@dataclass(frozen=True)
class Cone:
    l: float = 30.0
    b: float = 55.0
    radius: float = 3.0

    def __post_init__(self) -> None:
        self.cells()  # refuses a bad cone

    @property
    def centre(self) -> tuple[float, float]:
        return self.l, self.b

    def contains(self, l: np.ndarray, b: np.ndarray) -> np.ndarray:
        chord = np.linalg.norm(sky_basis(l, b)[0] - sky_basis(self.l, self.b)[0], axis=-1)
        return chord <= 2 * np.sin(np.radians(self.radius / 2))

    def cells(self) -> list[int]:
        return sorted(cone_cells(self.l, self.b, self.radius))

    def random_place(self, rng: np.random.Generator) -> tuple[float, float]:
        towards, east, north = sky_basis(self.l, self.b)
        cos, turn = rng.uniform(np.cos(np.radians(self.radius)), 1), rng.uniform(0, 2 * np.pi)
        aside = np.sqrt(1 - cos**2) * (np.cos(turn) * east + np.sin(turn) * north)
        l, b = hp.vec2ang(cos * towards + aside, lonlat=True)
        return float(l[0]), float(b[0])


@dataclass(frozen=True)
class AllSky:
    min_latitude: float = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.min_latitude < 90:
            raise InputError(f"--min-latitude cannot be {self.min_latitude}. Give degrees from 0 to below 90.")

    @property
    def centre(self) -> tuple[float, float]:
        return Cone.l, max(Cone.b, (self.min_latitude + 90) / 2)

    def contains(self, l: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.abs(b) >= self.min_latitude

    def cells(self) -> list[int]:
        latitude = hp.pix2ang(NSIDE, np.arange(N_CELLS), nest=True, lonlat=True)[1]
        return np.flatnonzero(np.abs(latitude) + hp.max_pixrad(NSIDE, degrees=True) >= self.min_latitude).tolist()

    def random_place(self, rng: np.random.Generator) -> tuple[float, float]:
        b = np.degrees(np.arcsin(rng.uniform(np.sin(np.radians(self.min_latitude)), 1)))
        return rng.uniform(0, 360), float(b * rng.choice([-1, 1]))


@dataclass(frozen=True, eq=False)
class Pixels:
    covered: np.ndarray
    """A NESTED map, no coarser than the field's cells, with at least one pixel set."""

    @property
    def nside(self) -> int:
        return hp.npix2nside(len(self.covered))

    @property
    def centre(self) -> tuple[float, float]:
        """The covered pixel nearest to their mean, which may itself lie in a hole."""
        pixels = np.flatnonzero(self.covered)
        vectors = np.column_stack(hp.pix2vec(self.nside, pixels, nest=True))
        return self._place(pixels[np.argmax(vectors @ vectors.mean(axis=0))])

    def contains(self, l: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.covered[hp.ang2pix(self.nside, l, b, nest=True, lonlat=True)]

    def cells(self) -> list[int]:
        return np.flatnonzero(self.covered.reshape(N_CELLS, -1).any(axis=1)).tolist()

    def random_place(self, rng: np.random.Generator) -> tuple[float, float]:
        return self._place(rng.choice(np.flatnonzero(self.covered)))

    def _place(self, pixel: int) -> tuple[float, float]:
        l, b = hp.pix2ang(self.nside, pixel, nest=True, lonlat=True)
        return float(l), float(b)
