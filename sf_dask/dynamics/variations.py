"""Plausible changes to any Galaxy: to its inner mass, its outer mass, its shape, and the Sun's place and speed."""

from dataclasses import replace
from functools import cache

import numpy as np

from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.table import MID_PLANE, N_R, N_Z, acceleration_at, node_kpc

N_VARIATIONS = 5

# Each is one standard deviation. Together they give the circular speed an error of 5% at the Sun and 9% at 30 kpc.
_SHELLS = (5500.0, 2.0, 15.0), (9500.0, 15.0, 150.0)  # a squared speed in (km/s)^2, between two radii in kpc
_FLATTENING = 0.16 * 190.0**2, 8.0  # 0.08 in the axis ratio of a halo of 190 km/s, and its core in kpc
_SUN_KPC, _SUN_KMS = 0.25, 5.0
# The GRAVITY Collaboration's distance of Sgr A*, and that times its proper motion (Reid & Brunthaler 2020).
_MEASURED_SUN_KPC, _MEASURED_SUN_KMS = 8.23, 250.0


@cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    """The forces and the potential of each change to the mass, laid out as a Galaxy's."""
    radius, z = np.meshgrid(node_kpc(np.arange(N_R)), node_kpc(np.arange(N_Z) - MID_PLANE), indexing="ij")
    r2, terms = radius**2 + z**2, []  # each the potential, F_R / R and F_z
    for speed2, inner, outer in _SHELLS:
        pull = -speed2 * (1 / (r2 + inner**2) - 1 / (r2 + outer**2))
        terms.append((speed2 / 2 * np.log((r2 + inner**2) / (r2 + outer**2)), pull, pull * z))
    speed2, core = _FLATTENING
    soft = r2 + core**2
    outward = speed2 * z**2 / soft**2
    terms.append((speed2 / 2 * z**2 / soft, outward, z * (outward - speed2 / soft)))
    potential, force_r, force_z = np.moveaxis(np.array(terms), 1, 0)
    return np.stack([force_r * (r2 + 1), force_z * np.sqrt(r2 + 1)], axis=-1).astype(np.float32), potential


def circular_speed(galaxy: Galaxy, radius_kpc: float) -> float:
    """In the plane, in km/s."""
    return float(np.sqrt(max(-radius_kpc * acceleration_at(galaxy.forces, float(radius_kpc), 0.0, 0.0)[0], 0.0)))


def varied(galaxy: Galaxy, sigmas: np.ndarray, with_potential: bool = False) -> Galaxy:
    """A Galaxy with each variation at so many standard deviations. The Sun keeps its motion about the circular speed.

    Only energies and turning points need the table of the potential, which is otherwise left as it is.
    """
    forces, potential = galaxy.forces.copy(), galaxy.potential
    for sigma, force, change in zip(sigmas, *_tables(), strict=False):
        forces += np.float32(sigma) * force
        potential = potential + sigma * change if with_potential else potential
    other = replace(galaxy, forces=forces, potential=potential)
    before = -galaxy.sun_position[0]
    after = before + _SUN_KPC * sigmas[3]
    gain = circular_speed(other, after) - circular_speed(galaxy, before) + _SUN_KMS * sigmas[4]
    return replace(
        other, sun_position=np.array([-after, 0, 0]), sun_velocity=galaxy.sun_velocity + np.array([0, gain, 0])
    )


def towards_measured_sun(galaxy: Galaxy) -> np.ndarray:
    """The variations, of at most one standard deviation, that move a Galaxy's Sun half-way to the measured one.

    About that centre, both the model as it was published and the Milky Way as it is known are plausible.
    """
    sigmas, gain = (
        np.zeros(N_VARIATIONS),
        varied(galaxy, np.eye(N_VARIATIONS)[0]).sun_velocity[1] - galaxy.sun_velocity[1],
    )
    sigmas[0] = (_MEASURED_SUN_KMS - galaxy.sun_velocity[1]) / gain
    sigmas[3] = (_MEASURED_SUN_KPC + galaxy.sun_position[0]) / _SUN_KPC
    return np.clip(sigmas / 2, -1, 1)
