import sys
from types import SimpleNamespace

import astropy.units as u
import gala.potential as gala
import galpy.potential as galpy
import numpy as np
import pytest
from gala.units import UnitSystem, galactic
from numpy.testing import assert_allclose

from sf_dask.dynamics.galaxy import load_galaxy
from sf_dask.dynamics.multipole import G
from sf_dask.dynamics.table import acceleration, potential_at
from sf_dask.errors import InputError
from sf_dask.settings import Sun

RNG = np.random.default_rng(3)
POINTS = RNG.normal(size=(60, 3)) * np.geomspace(2, 60, 60)[:, None] * [1, 1, 0.3]
MASS, CORE = 3e11, 4.0


def assert_matches(galaxy, forces, potential):
    ours = np.array([acceleration(galaxy.forces, *point) for point in POINTS])
    assert (np.linalg.norm(ours - forces, axis=1) / np.linalg.norm(forces, axis=1)).max() < 1e-3
    assert_allclose([potential_at(galaxy.potential, *point) for point in POINTS], potential, atol=5)


def assert_is_plummer(galaxy, height=0.0):
    offsets = POINTS - [0, 0, height]
    softened = np.sqrt((offsets**2).sum(axis=1) + CORE**2)
    assert_matches(galaxy, -G * MASS * offsets / softened[:, None] ** 3, -G * MASS / softened)


def galpy_plummer(share=1.0, **scales):
    return galpy.PlummerPotential(amp=share * MASS * u.Msun, b=CORE * u.kpc, **scales)


class ScalarPlummer(galpy.PlummerPotential):
    def _Rforce(self, R, z, phi=0.0, t=0.0):
        return super()._Rforce(float(R), float(z))


def test_galpy_in_natural_units_takes_its_default_scales():
    model, radius = galpy.MWPotential2014, np.hypot(*POINTS.T[:2])
    where = radius / 8, POINTS[:, 2] / 8
    outward = galpy.evaluateRforces(model, *where) / radius
    forces = np.c_[outward[:, None] * POINTS[:, :2], galpy.evaluatezforces(model, *where)] * 220**2 / 8
    galaxy = load_galaxy(model)
    assert_matches(galaxy, forces, galpy.evaluatePotentials(model, *where) * 220**2)
    assert_allclose([galaxy.sun_position[0], galaxy.sun_velocity[1]], [-8, 232.24])


def test_galpy_scales_lists_and_sums_describe_the_same_mass():
    half = galpy_plummer(0.5, ro=8.3, vo=240)
    scalar = ScalarPlummer(amp=MASS * u.Msun, b=CORE * u.kpc)
    for potential in (galpy_plummer(ro=7.5, vo=100), [half, [half]], half + half, scalar):
        assert_is_plummer(load_galaxy(potential))


def test_a_galpy_composites_own_scales_overrule_its_parts():
    parts = galpy.NFWPotential(normalize=0.5), galpy.MiyamotoNagaiPotential(normalize=0.5)
    galaxy = load_galaxy(galpy.CompositePotential(*parts, ro=8.3, vo=235))
    assert_allclose([galaxy.sun_position[0], galaxy.sun_velocity[1]], [-8.3, 235 + 12.24])


def test_a_galpy_ro_that_is_a_mere_unit_needs_a_sun():
    with pytest.raises(InputError, match=r"Set sun\.distance_kpc"):
        load_galaxy(galpy_plummer(ro=1, vo=1))
    assert_is_plummer(load_galaxy(galpy_plummer(ro=1, vo=1), Sun(distance_kpc=8.2)))


def test_a_point_mass_does_not_ring_through_the_table():
    galaxy, r = load_galaxy(galpy.KeplerPotential(amp=MASS * u.Msun)), np.linalg.norm(POINTS, axis=1)
    assert_matches(galaxy, -G * MASS * POINTS / r[:, None] ** 3, -G * MASS / r)


@pytest.mark.filterwarnings("ignore:'where' used without 'out'")
def test_a_galpy_expansion_of_one_term_is_hernquists_sphere():
    galaxy, r = load_galaxy(galpy.SCFPotential(amp=4.0, a=2.0)), np.linalg.norm(POINTS, axis=1)
    gm = 2 * 8 * 220**2
    assert_matches(galaxy, -gm * POINTS / (r * (r + 16) ** 2)[:, None], -gm / (r + 16))


def test_galas_milky_way():
    model = gala.MilkyWayPotential(version="v2")
    forces = model.acceleration(POINTS.T).to_value("km2 / (s2 kpc)").T
    assert_matches(load_galaxy(model), forces, model.energy(POINTS.T).to_value("km2 / s2"))


def test_gala_in_other_units_and_off_the_plane():
    units = UnitSystem(u.pc, u.yr, u.kg, u.radian)
    assert_is_plummer(load_galaxy(gala.PlummerPotential(MASS * u.Msun, CORE * u.kpc, units=units)))
    raised = gala.PlummerPotential(MASS, CORE, units=galactic, origin=[0, 0, 1.5])
    assert_is_plummer(load_galaxy(raised), height=1.5)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: galpy.MWPotential2014 + galpy.DehnenBarPotential(), "not axisymmetric"),
        (lambda: galpy.LogarithmicHaloPotential(b=0.99), "not axisymmetric"),
        (lambda: [galpy_plummer(ro=8), galpy_plummer(ro=8.2)], "differ in ro or vo"),
        (lambda: galpy_plummer().toPlanar(), "three-dimensional"),
        (lambda: gala.LM10Potential(), "not axisymmetric"),
        (lambda: gala.PlummerPotential(MASS, CORE, units=galactic, origin=[1.0, 0, 0]), "not axisymmetric"),
        (lambda: gala.PlummerPotential(1, 1), "no units"),
        (lambda: gala.Hamiltonian(gala.PlummerPotential(MASS, CORE, units=galactic)), "Hamiltonian"),
        (lambda: [galpy_plummer(), gala.PlummerPotential(1, 1)], "cannot be used"),
    ],
)
def test_an_unusable_potential_is_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        load_galaxy(build())


class AgamaPlummer:
    """Stands in for agama.Potential, in units of 2 kpc and 10 km/s."""

    __module__ = "agama"

    def potential(self, points):
        return -G * MASS / 200 / np.sqrt((points**2).sum(axis=1) + (CORE / 2) ** 2)

    def force(self, points):
        return points * (self.potential(points) / ((points**2).sum(axis=1) + (CORE / 2) ** 2))[:, None]


@pytest.mark.parametrize(("length", "velocity"), [(2.0, 10.0), (2000 * u.pc, 10 * u.km / u.s)])
def test_agamas_unit_setting_is_applied(monkeypatch, length, velocity):
    agama = SimpleNamespace(getUnits=lambda: {"length": length, "velocity": velocity})
    monkeypatch.setitem(sys.modules, "agama", agama)
    assert_is_plummer(load_galaxy(AgamaPlummer()))


def test_agama_without_units_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "agama", SimpleNamespace(getUnits=dict))
    with pytest.raises(InputError, match="setUnits"):
        load_galaxy(AgamaPlummer())
