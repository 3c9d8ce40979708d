from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sf_dask.dynamics import frames

SUN = SimpleNamespace(sun_position=np.array([-8.5, 0, 0]), sun_velocity=np.array([11.1, 233.7, 7.25]))
MAS_YR = u.mas / u.yr
longitudes = st.floats(0, 360)
latitudes = st.floats(-90, 90) | st.sampled_from([-90.0, 90.0])
motions = st.floats(-30, 30)


@pytest.fixture(scope="module")
def stars():
    rng = np.random.default_rng(1)
    return rng.uniform(0, 360, 200), rng.uniform(-90, 90, 200), *rng.normal(0, 5, (2, 200))


def astropy_galactic(ra, dec, pmra, pmdec):
    return SkyCoord(ra * u.deg, dec * u.deg, pm_ra_cosdec=pmra * MAS_YR, pm_dec=pmdec * MAS_YR).galactic


def test_constants_are_astropys():
    assert_allclose(frames.K, (u.au / u.yr).to("km/s"), rtol=1e-14)
    assert_allclose(frames.MYR, u.Myr.to("kpc s/km"), rtol=1e-14)


def test_rotation_matches_astropy_both_ways(stars):
    theirs = astropy_galactic(*stars)
    galactic = theirs.l.deg, theirs.b.deg, theirs.pm_l_cosb.value, theirs.pm_b.value
    assert_allclose(frames.icrs_to_galactic(*stars[:2]), galactic[:2], atol=1e-10)
    assert_allclose(frames.pm_icrs_to_galactic(*stars), galactic[2:], atol=1e-10)
    assert_allclose(frames.galactic_to_icrs(*galactic[:2]), stars[:2], atol=1e-10)
    assert_allclose(frames.pm_galactic_to_icrs(*galactic), stars[2:], atol=1e-10)


def test_errors_match_the_scatter_of_samples_that_astropy_rotates():
    draws = np.random.default_rng(2).multivariate_normal([0, 0], [[1, -0.18], [-0.18, 0.09]], 2000).T
    theirs = astropy_galactic(np.full(2000, 40.0), np.full(2000, -25.0), *draws)
    rotated = np.array([theirs.pm_l_cosb.value, theirs.pm_b.value])
    icrs, galactic = ((*pair.std(axis=1), np.corrcoef(pair)[0, 1]) for pair in (draws, rotated))
    assert_allclose(frames.pm_errors_icrs_to_galactic(40, -25, *icrs), galactic)
    assert_allclose(frames.pm_errors_galactic_to_icrs(theirs.l.deg[0], theirs.b.deg[0], *galactic), icrs)


def test_zero_errors_have_no_correlation_and_missing_ones_stay_missing():
    assert frames.pm_errors_icrs_to_galactic(10, 20, 0, 0, 0) == (0, 0, 0)
    assert np.isnan(frames.pm_errors_icrs_to_galactic(10, 20, np.nan, 1, 0)).all()


def test_states_are_astropys_cartesian_ones_plus_the_sun(stars):
    l, b, pm_l, pm_b = stars
    theirs = SkyCoord(
        l * u.deg,
        b * u.deg,
        np.full(200, 12.0) * u.kpc,
        pm_l_cosb=pm_l * MAS_YR,
        pm_b=pm_b * MAS_YR,
        radial_velocity=np.full(200, -80.0) * u.km / u.s,
        frame="galactic",
    )
    states = frames.to_galactocentric(SUN, l, b, 12, pm_l, pm_b, -80)
    assert_allclose(states[:, :3], theirs.cartesian.xyz.value.T + SUN.sun_position, atol=1e-10)
    assert_allclose(states[:, 3:], theirs.velocity.d_xyz.value.T + SUN.sun_velocity, atol=1e-9)


@given(longitudes, latitudes, st.floats(0.1, 300), motions, motions, st.floats(-600, 600))
def test_a_state_survives_being_observed(l, b, distance, pm_l, pm_b, speed):
    state = frames.to_galactocentric(SUN, l, b, distance, pm_l, pm_b, speed)
    seen = frames.to_observed(SUN, state)
    assert 0 <= seen.l < 360
    assert_allclose(frames.to_galactocentric(SUN, *seen), state, atol=1e-7)


@given(longitudes, latitudes, motions, motions)
def test_a_proper_motion_is_the_same_vector_after_a_round_trip_even_at_the_poles(l, b, pm_l, pm_b):
    ra, dec = frames.galactic_to_icrs(l, b)
    back = frames.pm_icrs_to_galactic(ra, dec, *frames.pm_galactic_to_icrs(l, b, pm_l, pm_b))
    state = frames.to_galactocentric(SUN, *frames.icrs_to_galactic(ra, dec), 1, *back, 0)
    assert_allclose(state, frames.to_galactocentric(SUN, l, b, 1, pm_l, pm_b, 0), atol=1e-9)
