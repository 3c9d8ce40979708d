"""Potentials of galpy, gala and agama, in our units. A library is imported only if its object is given."""

import contextlib
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sf_dask.dynamics.frames import Array
from sf_dask.errors import InputError

ASTROPY_SUN_KPC = 8.122
SYMMETRY_TOLERANCE = 1e-4

Field3D = Callable[[Array, Array, float], Array]
"""From R, z and one azimuth to the potential, F_R and F_z at time zero, stacked."""


class Foreign(NamedTuple):
    name: str
    field_3d: Field3D
    sun_distance_kpc: float

    def field(self, radius: Array, z: Array) -> Array:
        return self.field_3d(radius, z, 0.0)


def adapt(potential: Any) -> Foreign:
    """Refuses what is not an axisymmetric potential with units."""
    parts = _flatten(potential)
    libraries = {_library(part) for part in parts}
    if libraries == {"galpy"}:
        foreign = _from_galpy(parts)
    elif libraries == {"gala"} and parts[0] is potential:
        foreign = _from_gala(potential)
    elif libraries == {"agama"} and parts[0] is potential:
        foreign = _from_agama(potential)
    else:
        raise InputError(
            f"The potential is a {type(potential).__name__}, which cannot be used. Give a model's name, a "
            ".Tpot file, one galpy, gala or agama potential, or a list of galpy potentials."
        )
    _require_axisymmetry(foreign)
    return foreign


def is_mirrored(foreign: Foreign) -> bool:
    """Whether the two sides of the plane are alike."""
    radius, z = _probes()
    above, below = foreign.field(radius, z), foreign.field(radius, -z)
    return not _forces_differ(above, below * [[1], [1], [-1]], 1e-9)


def _flatten(potential: Any) -> list[Any]:
    if isinstance(potential, list | tuple):
        return [part for member in potential for part in _flatten(member)]
    return [potential]


def _library(potential: Any) -> str | None:
    """By ancestry, so that a user's subclass counts."""
    packages = {base.__module__.partition(".")[0] for base in type(potential).__mro__}
    return next((name for name in ("galpy", "gala", "agama") if name in packages), None)


def _probes() -> tuple[Array, Array]:
    r, latitude = np.meshgrid(np.geomspace(0.5, 200, 14), [0.02, 0.4, 1.1])
    return (r * np.cos(latitude)).ravel(), (r * np.sin(latitude)).ravel()


def _forces_differ(one: Array, other: Array, tolerance: float) -> bool:
    return bool((np.hypot(*(one - other)[1:]) > tolerance * np.hypot(*one[1:])).any())


def _require_axisymmetry(foreign: Foreign) -> None:
    radius, z = _probes()
    first, *others = (foreign.field_3d(radius, z, azimuth) for azimuth in (0.0, 0.7, 1.9, 4.1))
    if any(_forces_differ(first, other, SYMMETRY_TOLERANCE) for other in others):
        raise InputError(
            f"The potential {foreign.name} is not axisymmetric about z. Leave out bars, spiral arms and "
            "triaxial, tilted or off-centre parts."
        )


def _galpy_parts(potentials: Any) -> list[Any]:
    """Taken apart, so that one part that refuses arrays does not slow the others."""
    composite = getattr(importlib.import_module("galpy.potential"), "CompositePotential", ())
    return [part for one in potentials for part in (_galpy_parts(one) if isinstance(one, composite) else [one])]


def _from_galpy(potentials: list[Any]) -> Foreign:
    galpy, parts = importlib.import_module("galpy.potential"), _galpy_parts(potentials)
    name = "galpy " + "+".join(type(part).__name__ for part in parts)
    if not all(isinstance(part, galpy.Potential) for part in parts):
        raise InputError(
            f"The potential {name} has a part that is not a three-dimensional potential. Leave out planar, "
            "linear and velocity-dependent forces."
        )
    # A composite's own ro and vo overrule those of its parts.
    physical = map(importlib.import_module("galpy.util.conversion").get_physical, potentials)
    scales = np.array([(each["ro"], each["vo"]) for each in physical], dtype=float)
    if not np.allclose(scales, scales[0], rtol=1e-8):
        raise InputError(f"The parts of the potential {name} differ in ro or vo. Give them all the same.")
    ro, vo = scales[0]

    def field(radius: Array, z: Array, azimuth: float) -> Array:
        natural = np.sum([_call_galpy(part, radius / ro, z / ro, azimuth) for part in parts], axis=0)
        return natural * [[vo**2], [vo**2 / ro], [vo**2 / ro]]

    return Foreign(name, field, float(ro))


def _call_galpy(part: Any, radius: Array, z: Array, azimuth: float) -> Array:
    """By the quickest way that agrees with single points: some potentials refuse or misread arrays."""

    def in_python(radius: Any, z: Any) -> list[Any]:
        phi = azimuth + 0 * z
        return [one(radius, z, phi=phi, t=0.0, use_physical=False) for one in (part, part.Rforce, part.zforce)]

    def one_by_one(indices: Any) -> Array:
        return np.array([np.hstack(in_python(radius[i], z[i])) for i in indices], dtype=float).T

    def in_c(radius: Array, z: Array) -> list[Any]:
        c = importlib.import_module("galpy.potential.interpRZPotential")
        forces = [c.eval_force_c(part, radius, z, zforce=vertical)[0] for vertical in (False, True)]
        return [c.eval_potential_c(part, radius, z)[0], *forces]

    # The expansions take many minutes in Python. galpy's C is undocumented, and not safe on every potential.
    is_expansion = type(part).__name__ in ("SCFPotential", "DiskSCFPotential")
    suits_c = getattr(part, "hasC", False) and not getattr(part, "isNonAxi", True)
    ways = [in_c, in_python] if is_expansion and suits_c else [in_python]
    spot = np.linspace(0, len(radius) - 1, 6).astype(int)[1:-1]
    expected = one_by_one(spot)
    for way in ways:
        with contextlib.suppress(Exception):
            values = np.array(way(radius, z), dtype=float)
            if values.shape == (3, len(z)) and np.allclose(values[:, spot], expected, rtol=1e-6, atol=1e-14):
                return values
    return one_by_one(range(len(radius)))


def _from_gala(potential: Any) -> Foreign:
    units, gala = importlib.import_module("astropy.units"), importlib.import_module("gala.potential")
    name = f"gala {type(potential).__name__}"
    if not isinstance(potential, gala.PotentialBase) or potential.ndim != 3:
        raise InputError(f"{name} is not a three-dimensional potential. Of a Hamiltonian, give `.potential`.")
    if isinstance(potential.units, importlib.import_module("gala.units").DimensionlessUnitSystem):
        raise InputError(f"The potential {name} has no units. Build it with units=gala.units.galactic.")

    def field(radius: Array, z: Array, azimuth: float) -> Array:
        points = _cartesian(radius, z, azimuth) * units.kpc
        force = potential.acceleration(points).to_value("km2 / (s2 kpc)")
        return _cylindrical(potential.energy(points).to_value("km2 / s2"), force, azimuth)

    return Foreign(name, field, ASTROPY_SUN_KPC)


def _from_agama(potential: Any) -> Foreign:
    name = f"agama {type(potential).__name__}"
    if not (hasattr(potential, "potential") and hasattr(potential, "force")):
        raise InputError(f"{name} is not a potential. Give an agama.Potential.")
    units = importlib.import_module("agama").getUnits()
    if not units:
        raise InputError(
            f"The potential {name} has no units. Call agama.setUnits(length=1, velocity=1, mass=1) before building it."
        )
    kpc, kms = _number(units["length"], "kpc"), _number(units["velocity"], "km / s")

    def field(radius: Array, z: Array, azimuth: float) -> Array:
        points = np.ascontiguousarray(_cartesian(radius, z, azimuth).T) / kpc
        force = np.asarray(potential.force(points)).T * kms**2 / kpc
        return _cylindrical(np.asarray(potential.potential(points)) * kms**2, force, azimuth)

    return Foreign(name, field, ASTROPY_SUN_KPC)


def _number(value: Any, unit: str) -> float:
    return float(value.to_value(unit) if hasattr(value, "to_value") else value)


def _cartesian(radius: Array, z: Array, azimuth: float) -> Array:
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])


def _cylindrical(potential: Array, force: Array, azimuth: float) -> Array:
    return np.stack([potential, force[0] * np.cos(azimuth) + force[1] * np.sin(azimuth), force[2]])
