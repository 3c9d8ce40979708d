"""ICRS, Galactic and Galactocentric coordinates.

Angles are in degrees, distances in kpc, speeds in km/s and proper motions in mas/yr. A proper motion in
longitude includes the cosine of the latitude. Arguments broadcast against one another.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

K = 4.740470463533348
"""The speed in km/s of 1 mas/yr at 1 kpc."""

MYR = 1.022712165045695e-3
"""One Myr in kpc/(km/s)."""

ICRS_TO_GALACTIC = np.array(
    [
        [-0.05487565771259163, -0.8734370519556159, -0.48383507361671546],
        [0.4941094371927268, -0.4448297212232952, 0.7469821839866676],
        [-0.8676661375596576, -0.19807633727300053, 0.4559838136873016],
    ]
)
"""The rotation of Cartesian vectors, in astropy's definition of the Galactic frame."""


class HasSun(Protocol):
    """What the frames need of a `Galaxy`."""

    @property
    def sun_position(self) -> Array: ...

    @property
    def sun_velocity(self) -> Array: ...


class Observed(NamedTuple):
    """A point of phase space as seen from the Sun."""

    l: Array
    b: Array
    distance: Array
    pm_l_cosb: Array
    pm_b: Array
    radial_velocity: Array


def sky_basis(l_deg: ArrayLike, b_deg: ArrayLike) -> tuple[Array, Array, Array]:
    """Unit vectors towards a point and along its growing longitude and latitude, each (..., 3)."""
    l, b = np.broadcast_arrays(np.radians(_floats(l_deg)), np.radians(_floats(b_deg)))
    cos_l, sin_l, cos_b, sin_b = np.cos(l), np.sin(l), np.cos(b), np.sin(b)
    towards = np.stack([cos_b * cos_l, cos_b * sin_l, sin_b], axis=-1)
    east = np.stack([-sin_l, cos_l, np.zeros_like(l)], axis=-1)
    north = np.stack([-sin_b * cos_l, -sin_b * sin_l, cos_b], axis=-1)
    return towards, east, north


def sky_angles(vectors: ArrayLike) -> tuple[Array, Array]:
    """Longitude in [0, 360) and latitude of vectors (..., 3) of any length."""
    x, y, z = np.moveaxis(_floats(vectors), -1, 0)
    # The second modulo catches a tiny negative angle, which the first rounds up to 360.
    return np.degrees(np.arctan2(y, x)) % 360.0 % 360.0, np.degrees(np.arctan2(z, np.hypot(x, y)))


def to_galactocentric(
    galaxy: HasSun,
    l: ArrayLike,
    b: ArrayLike,
    distance: ArrayLike,
    pm_l_cosb: ArrayLike,
    pm_b: ArrayLike,
    radial_velocity: ArrayLike,
) -> Array:
    """States (..., 6) of x, y, z, vx, vy, vz, on axes parallel to the heliocentric Galactic ones."""
    towards, east, north = sky_basis(l, b)
    across = K * _column(distance) * (_column(pm_l_cosb) * east + _column(pm_b) * north)
    position = galaxy.sun_position + _column(distance) * towards
    velocity = galaxy.sun_velocity + _column(radial_velocity) * towards + across
    return np.concatenate(np.broadcast_arrays(position, velocity), axis=-1)


def to_observed(galaxy: HasSun, states: ArrayLike) -> Observed:
    """The inverse of `to_galactocentric`."""
    position = _floats(states)[..., :3] - galaxy.sun_position
    velocity = _floats(states)[..., 3:] - galaxy.sun_velocity
    l, b = sky_angles(position)
    towards, east, north = sky_basis(l, b)
    distance = np.sqrt(_dot(position, position))
    pm_l_cosb, pm_b = _dot(velocity, east) / (K * distance), _dot(velocity, north) / (K * distance)
    return Observed(l, b, distance, pm_l_cosb, pm_b, _dot(velocity, towards))


def icrs_to_galactic(ra: ArrayLike, dec: ArrayLike) -> tuple[Array, Array]:
    """l and b."""
    return sky_angles(_rotate(ICRS_TO_GALACTIC, sky_basis(ra, dec)[0]))


def galactic_to_icrs(l: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
    """ra and dec."""
    return sky_angles(_rotate(ICRS_TO_GALACTIC.T, sky_basis(l, b)[0]))


def pm_icrs_to_galactic(ra: ArrayLike, dec: ArrayLike, pmra: ArrayLike, pmdec: ArrayLike) -> tuple[Array, Array]:
    """pm_l_cosb and pm_b."""
    return _turn_vector(*_turn(ICRS_TO_GALACTIC, ra, dec), pmra, pmdec)


def pm_galactic_to_icrs(l: ArrayLike, b: ArrayLike, pm_l_cosb: ArrayLike, pm_b: ArrayLike) -> tuple[Array, Array]:
    """pmra and pmdec."""
    return _turn_vector(*_turn(ICRS_TO_GALACTIC.T, l, b), pm_l_cosb, pm_b)


def pm_errors_icrs_to_galactic(
    ra: ArrayLike, dec: ArrayLike, pmra_error: ArrayLike, pmdec_error: ArrayLike, correlation: ArrayLike
) -> tuple[Array, Array, Array]:
    """The errors of pm_l_cosb and pm_b, and their correlation."""
    return turn_errors(*_turn(ICRS_TO_GALACTIC, ra, dec), pmra_error, pmdec_error, correlation)


def pm_errors_galactic_to_icrs(
    l: ArrayLike, b: ArrayLike, pm_l_cosb_error: ArrayLike, pm_b_error: ArrayLike, correlation: ArrayLike
) -> tuple[Array, Array, Array]:
    """The errors of pmra and pmdec, and their correlation."""
    return turn_errors(*_turn(ICRS_TO_GALACTIC.T, l, b), pm_l_cosb_error, pm_b_error, correlation)


def _turn(matrix: Array, longitude: ArrayLike, latitude: ArrayLike) -> tuple[Array, Array]:
    """The new frame's east on the old east and north. At a pole it follows the longitude that we report."""
    towards, east, _ = sky_basis(longitude, latitude)
    _, new_east, new_north = sky_basis(*sky_angles(_rotate(matrix, towards)))
    old_east = _rotate(matrix, east)
    return _dot(old_east, new_east), -_dot(old_east, new_north)


def _turn_vector(cos: Array, sin: Array, east: ArrayLike, north: ArrayLike) -> tuple[Array, Array]:
    return cos * _floats(east) + sin * _floats(north), cos * _floats(north) - sin * _floats(east)


def turn_errors(
    cos: Array, sin: Array, east_error: ArrayLike, north_error: ArrayLike, correlation: ArrayLike
) -> tuple[Array, Array, Array]:
    east, north = _floats(east_error) ** 2, _floats(north_error) ** 2
    cross = _floats(correlation) * _floats(east_error) * _floats(north_error)
    new_east = np.sqrt(np.maximum(cos**2 * east + 2 * cos * sin * cross + sin**2 * north, 0))
    new_north = np.sqrt(np.maximum(sin**2 * east - 2 * cos * sin * cross + cos**2 * north, 0))
    new_cross = cos * sin * (north - east) + (cos**2 - sin**2) * cross
    product = new_east * new_north
    return new_east, new_north, np.clip(new_cross / np.where(product == 0, np.inf, product), -1, 1)


def _rotate(matrix: Array, vectors: Array) -> Array:
    """Not `@`, whose rounding depends on how many rows BLAS is given."""
    return np.stack([_dot(row, vectors) for row in matrix], axis=-1)


def _dot(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1] + a[..., 2] * b[..., 2]


def _floats(values: ArrayLike) -> Array:
    return np.asarray(values, dtype=np.float64)


def _column(values: ArrayLike) -> Array:
    return _floats(values)[..., None]
