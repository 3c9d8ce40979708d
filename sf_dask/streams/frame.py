"""A stream's own frame: the great circle that best fits its track, with phi1 along it and phi2 towards its pole."""

from typing import NamedTuple

import numpy as np

from sf_dask.dynamics.frames import galactic_to_icrs, icrs_to_galactic, sky_angles, sky_basis
from sf_dask.dynamics.sphere import dot, unit


class Frame(NamedTuple):
    """Galactic unit vectors."""

    origin: np.ndarray
    pole: np.ndarray

    @classmethod
    def of(cls, track: np.ndarray) -> "Frame":
        """From unit vectors in the order of motion. phi1 grows that way, from zero at their middle."""
        pole = np.linalg.svd(track, full_matrices=False)[2][2]
        pole = pole * np.sign(dot(np.cross(track[:-1], track[1:]), pole).sum())
        middle = track[len(track) // 2]
        return cls(unit(middle - pole * dot(middle, pole)), pole)

    @classmethod
    def from_icrs(cls, origin_ra: float, origin_dec: float, pole_ra: float, pole_dec: float) -> "Frame":
        return cls(*sky_basis(*icrs_to_galactic([origin_ra, pole_ra], [origin_dec, pole_dec]))[0])

    def in_icrs(self) -> dict[str, float]:
        """The arguments of `from_icrs`."""
        (origin_ra, pole_ra), (origin_dec, pole_dec) = galactic_to_icrs(*sky_angles(self))
        return {"origin_ra": origin_ra, "origin_dec": origin_dec, "pole_ra": pole_ra, "pole_dec": pole_dec}

    def angles(self, towards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """phi1 and phi2 of Galactic unit vectors, in degrees."""
        phi1 = np.arctan2(dot(towards, np.cross(self.pole, self.origin)), dot(towards, self.origin))
        return np.degrees(phi1), np.degrees(np.arcsin(np.clip(dot(towards, self.pole), -1, 1)))
