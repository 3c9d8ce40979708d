from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special

from sf_dask.dynamics import galaxy as galaxy_module
from sf_dask.dynamics.galaxy import load_galaxy
from sf_dask.dynamics.multipole import G
from sf_dask.dynamics.table import acceleration, potential_at
from sf_dask.errors import InputError
from sf_dask.settings import Sun

REFERENCE = pd.read_csv(Path(__file__).with_name("reference_forces.csv"))
MODELS = ["db98-1", "db98-2", "db98-3", "db98-4", "mcmillan17"]
coordinates = st.floats(-100, 100)


@pytest.fixture
def from_text(tmp_path):
    def load(text):
        (tmp_path / "own.Tpot").write_text(text)
        return load_galaxy(tmp_path / "own.Tpot")

    return load


@pytest.mark.parametrize("name", MODELS)
def test_tables_match_galpot(name):
    galaxy, rows = load_galaxy(name), REFERENCE[REFERENCE.model == name]
    points = list(zip(rows.R_kpc, np.zeros(180), rows.z_kpc, strict=True))
    ours = np.array([acceleration(galaxy.forces, *point) for point in points])
    miss = np.hypot(ours[:, 0] - rows.force_R, ours[:, 2] - rows.force_z)
    assert (miss / np.hypot(rows.force_R, rows.force_z)).max() < 1e-3
    depths = np.array([potential_at(galaxy.potential, *point) for point in points])
    assert_allclose(depths - potential_at(galaxy.potential, 8.0, 0.0, 0.0), rows.phi_minus_phi_8_0, atol=15)


def test_layout_is_the_documented_one(from_text):
    galaxy = from_text("0 1 1e9 1 1 4 5 0")
    gm = G * 2 * np.pi * 1e9 * 5**3  # Hernquist's sphere
    u, w = np.meshgrid(np.arange(1, 256) / 256, np.arange(-255, 256) / 256, indexing="ij")
    radius, z = 20 * u**2 / (1 - u**2), np.sign(w) * 20 * w**2 / (1 - w**2)
    r = np.hypot(radius, z)
    pull, s = -gm / (r + 5) ** 2 / r, r**2 + 1
    assert galaxy.forces.dtype == np.float32 and galaxy.forces.flags.c_contiguous
    assert np.isfinite(galaxy.forces).all()
    assert_allclose(galaxy.forces[1:], np.stack([pull * s, pull * z * np.sqrt(s)], axis=-1), rtol=5e-4)
    assert_allclose(galaxy.potential[1:], -gm / (r + 5), rtol=1e-4)


def test_a_razor_thin_disc_has_freemans_rotation_curve(from_text):
    galaxy = from_text("1 1e9 3 0 0 0 0")
    for radius in (1.0, 4.0, 8.0, 30.0):
        y = radius / 6
        bessels = special.i0(y) * special.k0(y) - special.i1(y) * special.k1(y)
        expected = -4 * np.pi * G * 1e9 * 3 * y**2 * bessels / radius
        assert acceleration(galaxy.forces, radius, 0.0, 0.0)[0] == pytest.approx(expected, rel=1e-3)


def test_a_rippled_disc_with_a_hole_pulls_on_its_axis_as_its_rings_do(from_text):
    galaxy = from_text("1 1e9 3 0 2 0.4 0")

    def ring(radius, z):
        sigma = 1e9 * np.exp(-2 / radius - radius / 3 + 0.4 * np.cos(radius / 3))
        return -2 * np.pi * G * sigma * radius * z / np.hypot(radius, z) ** 3

    for z in (1.0, 5.0, 20.0):
        expected = integrate.quad(ring, 0, 150, args=(z,))[0]
        assert acceleration(galaxy.forces, 0.0, 0.0, z)[2] == pytest.approx(expected, rel=5e-4)


def test_a_steep_cusp_keeps_its_central_mass(from_text):
    galaxy = from_text("0 1 1e9 1 2.9 2.9 1 0")
    expected = -4 * np.pi * G * 1e9 * 10**0.1 / 0.1 / 100
    assert acceleration(galaxy.forces, 10.0, 0.0, 0.0)[0] == pytest.approx(expected, rel=2e-4)


@given(coordinates, coordinates, coordinates)
def test_force_is_the_slope_of_the_potential(x, y, z):
    galaxy, point = load_galaxy("mcmillan17"), np.array([x + np.copysign(1, x), y, z])
    sides = [[potential_at(galaxy.potential, *(point + sign * step)) for step in 1e-4 * np.eye(3)] for sign in (-1, 1)]
    force = acceleration(galaxy.forces, *point)
    assert np.linalg.norm(np.subtract(*sides) / 2e-4 - force) < 3e-3 * np.linalg.norm(force)


def test_lookups_are_finite_on_the_axis_and_past_the_edge_and_pass_nan_on():
    galaxy = load_galaxy("db98-3")
    for point in [(0.0, 0.0, 0.0), (0.0, 0.0, -5.0), (1e9, 0.0, 0.0), (0.0, 1e9, 1e9), (0.0, 0.0, -1e9)]:
        assert np.isfinite([*acceleration(galaxy.forces, *point), potential_at(galaxy.potential, *point)]).all()
    assert np.isnan(acceleration(galaxy.forces, np.nan, 0.0, np.nan)).all()
    assert np.isnan(potential_at(galaxy.potential, np.nan, 0.0, 1.0))


def test_each_model_brings_its_sun_and_settings_overrule_it():
    paper, mcmillan = load_galaxy("db98-1"), load_galaxy("mcmillan17")
    assert_allclose([*paper.sun_position, *paper.sun_velocity], [-8.5, 0, 0, 11.1, 233.705, 7.25], atol=0.01)
    assert_allclose([mcmillan.sun_position[0], mcmillan.sun_velocity[1]], [-8.21, 233.1 + 12.24], atol=0.02)
    moved = load_galaxy("db98-1", Sun(distance_kpc=8, peculiar_velocity_kms=(1, 0, 3)))
    assert_allclose([*moved.sun_position, *moved.sun_velocity], [-8, 0, 0, 1, 222.1, 3], atol=0.05)


def test_a_copy_of_a_built_in_file_is_that_model(from_text):
    text = (Path(galaxy_module.__file__).parent / "models" / "mcmillan17.Tpot").read_text()
    copy, named = from_text("# A comment\n" + text), load_galaxy("mcmillan17")
    assert_array_equal(copy.forces, named.forces)
    assert_array_equal(copy.sun_position, named.sun_position)


def test_the_cache_outlives_neither_an_edited_file_nor_an_edited_table(from_text):
    light = from_text("0 1 1e9 1 1 4 5 0")
    assert_allclose(from_text("0 1 2e9 1 1 4 5 0").potential, 2 * light.potential)
    light.forces[:] = 0
    assert from_text("0 1 1e9 1 1 4 5 0").forces.any()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "number of discs is missing"),
        ("1 1e9 3 0.3 0 0", "number of spheroids is missing"),
        ("2 1e9 3 0.3 0 0 0", "2 discs need 10 numbers"),
        ("1.5 1e9 3 0.3 0 0 0", "not a count"),
        ("1\n1e9 three 0.3 0 0\n0", "'three' on line 2"),
        ("1 nan 3 0.3 0 0 0", "not a finite number"),
        ("1 1e9 3 0.3 0 0 0 7", "follow the last spheroid"),
        ("0 0", "positive density"),
        ("1 1e9 0 0.3 0 0 0", "disc 1 needs a positive R_d"),
        ("0 1 1e9 0 1 3 5 0", "flattening"),
        ("0 1 1e9 1 3 4 5 0", "mass is infinite"),
        ("0 1 1e9 1 0 0 5 0", "r_cut"),
        ("1 1e9 3 0.3 0 900 0", "overflows"),
        ("0 1 1e90 1 1 4 5 0", "not finite"),
        ("1 1e9 10 0.3 90 0 0", "no inward force"),
    ],
)
def test_a_bad_file_is_refused_by_name_and_cause(from_text, text, cause):
    with pytest.raises(InputError, match=rf"own\.Tpot.*{cause}"):
        from_text(text)


def test_what_is_no_potential_is_refused(tmp_path):
    (tmp_path / "binary.Tpot").write_bytes(b"\xff\xfe\x80")
    for potential, cause in [
        ("db98-5", "Unknown potential 'db98-5'.*mcmillan17"),
        (tmp_path / "absent.Tpot", "Cannot read"),
        (tmp_path / "binary.Tpot", "not a text file"),
        (3, "cannot be used"),
        ([], "cannot be used"),
    ]:
        with pytest.raises(InputError, match=cause):
            load_galaxy(potential)
