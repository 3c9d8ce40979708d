"""A tile of sky as a plane. Places (deg) and proper motions (mas/yr) are complex numbers on it."""

import healpy
import numpy as np

from sf_dask.dynamics.frames import sky_angles, sky_basis
from sf_dask.dynamics.sphere import as_vectors, carried, dot

_DEG = 2 * np.degrees(1)


class Chart:
    """A stereographic projection about the own stars: it keeps round things round, and directions true."""

    def __init__(self, stars: np.ndarray, own: np.ndarray, covered: np.ndarray) -> None:
        towards, motion = as_vectors(stars["l"], stars["b"], stars["pm_l_cosb"], stars["pm_b"])
        self._centre, self._east, self._north = sky_basis(*sky_angles(towards[own].sum(axis=0)))
        self._covered = covered
        self.place = _DEG * self._flat(towards) / np.maximum(1 + dot(towards, self._centre), 1e-6)
        self.motion = self._flat(carried(motion, towards, self._centre))
        self.variance = (stars["pm_l_error"].astype(float) ** 2 + stars["pm_b_error"].astype(float) ** 2) / 2
        self._order = np.argsort(self.place.real, kind="stable")
        self._x, self._y = self.place.real[self._order], self.place.imag[self._order]

    def _flat(self, vectors: np.ndarray) -> np.ndarray:
        return dot(vectors, self._east) + 1j * dot(vectors, self._north)

    def _towards(self, places: np.ndarray) -> np.ndarray:
        z = places[..., None] / _DEG
        return (2 * (z.real * self._east + z.imag * self._north) + (1 - abs(z) ** 2) * self._centre) / (1 + abs(z) ** 2)

    def within(self, place: complex, radius: float) -> np.ndarray:
        """Rows of the stars in a circle."""
        strip = slice(*np.searchsorted(self._x, [place.real - radius, place.real + radius]))
        return self._order[strip][(self._x[strip] - place.real) ** 2 + (self._y[strip] - place.imag) ** 2 < radius**2]

    def nearest(self, place: complex) -> int:
        return int(np.argmin(np.abs(self.place - place)))

    def is_covered(self, places: np.ndarray) -> np.ndarray:
        x, y, z = np.moveaxis(self._towards(places), -1, 0)
        return self._covered[healpy.vec2pix(healpy.npix2nside(len(self._covered)), x, y, z, nest=True)]

    def on_sky(self, place: complex, radius: float, motion: complex) -> tuple[float, ...]:
        """l, b, radius_deg, pm_l_cosb and pm_b."""
        l, b = sky_angles(self._towards(np.array(place)))
        towards, east, north = sky_basis(l, b)
        vector = carried(motion.real * self._east + motion.imag * self._north, self._centre, towards)
        radius /= 1 + abs(place / _DEG) ** 2
        return float(l), float(b), radius, float(dot(vector, east)), float(dot(vector, north))
