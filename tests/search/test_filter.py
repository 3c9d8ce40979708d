import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from numpy.testing import assert_allclose, assert_array_equal
from search import oracle
from search.skies import Sky, galaxy, isochrone, make_stars, settings, ssp

from sf_dask.populations.distances import solve
from sf_dask.search import layout as row
from sf_dask.search.filter import astrometry, passes_parallax_cut


def random_stars(n=3000):
    rng = np.random.default_rng(0)
    measured = np.where(rng.random(n) < 0.3, 1, np.nan)
    return make_stars(
        n,
        l=rng.uniform(-40, 40, n) % 360,
        b=rng.uniform(-30, 90, n),
        pm_l_cosb=rng.normal(0, 5, n),
        pm_b=rng.normal(0, 5, n),
        pm_l_error=rng.uniform(0.05, 0.5, n),
        pm_corr=rng.uniform(-0.9, 0.9, n),
        colour=rng.uniform(0.2, 2.2, n),
        magnitude=rng.uniform(13, 19, n),
        radial_velocity=rng.normal(0, 300, n) * measured,
        radial_velocity_error=2 * measured,
    )


def test_the_parallax_cut_follows_the_least_distance():
    stars = make_stars(5, parallax=[0.53, 0.54, -3, np.nan, 1.3], parallax_error=[0.1, 0.1, 0.1, np.nan, 0.1])
    assert passes_parallax_cut(stars, settings().cuts).tolist() == [True, False, True, True, False]
    nearer = settings(cuts={"min_distance_kpc": 1}).cuts
    assert passes_parallax_cut(stars, nearer).tolist() == [True, True, True, True, False]


def test_the_cuts_agree_with_astropy():
    sky = Sky(random_stars(), settings(cuts={"max_distance_kpc": 60, "max_galactocentric_kpc": 40}))
    found = solve(ssp().solutions, sky.stars["colour"], sky.stars["colour_error"])
    stars = sky.stars[found.star]
    distance = 10 ** ((stars["magnitude"].astype(float) - found.absolute_mag) / 5 - 2)
    point = SkyCoord(
        l=stars["l"] * u.deg,
        b=stars["b"] * u.deg,
        distance=distance * u.kpc,
        pm_l_cosb=stars["pm_l_cosb"] * u.mas / u.yr,
        pm_b=stars["pm_b"] * u.mas / u.yr,
        radial_velocity=np.nan_to_num(stars["radial_velocity"]) * u.km / u.s,
        frame="galactic",
    )
    offset = point.cartesian.xyz.to_value(u.kpc).T
    velocity = point.velocity.d_xyz.to_value(u.km / u.s).T + galaxy().sun_velocity
    radius, tangential = (
        oracle.norm(offset + galaxy().sun_position),
        oracle.norm(np.cross(velocity, offset)) / distance,
    )
    in_range = (distance >= 3) & (distance <= 60) & (radius >= 3) & (radius <= 40)
    kept = in_range & (np.where(np.isnan(stars["radial_velocity"]), tangential, oracle.norm(velocity)) < 600)
    expected = sum(np.isin(np.arange(len(sky.stars)), found.star[rows]) for rows in (slice(None), in_range, kept))
    assert np.bincount(expected).min() > 50
    assert_array_equal(sky.reached, expected)
    assert_array_equal(sky.entries[:, row.STAR], found.star[kept])
    assert_allclose(sky.seeds[:, row.SEED_DM], oracle.modulus(distance[kept]), atol=1e-5)


def test_the_colour_cut_is_at_three_errors():
    offsets = np.array([-3.2, -2.8]) * np.hypot(0.01, 0.015)
    stars = make_stars(2, colour=isochrone().colour.max() - offsets, magnitude=13)
    assert (Sky(stars, settings()).reached > 0).tolist() == [False, True]


def test_a_parallax_narrows_the_trial_distances():
    stars = make_stars(1, parallax=0.1, parallax_error=0.002)
    seeds = Sky(stars, settings(photometry="none")).seeds
    assert seeds[:, row.SEED_LOW].min() == pytest.approx(oracle.modulus(1 / 0.106), abs=1e-4)
    assert seeds[:, row.SEED_HIGH].max() == pytest.approx(oracle.modulus(1 / 0.094), abs=1e-4)


def test_the_error_ellipse_keeps_the_motion_and_its_covariance():
    stars = random_stars()
    rows, (towards, *galactic) = astrometry(stars), oracle.basis(stars["l"], stars["b"])
    first = rows[:, row.AXIS_X : row.AXIS_X + 3]
    turn = np.einsum("inx,jnx->nij", galactic, [first, np.cross(towards, first)])
    pm = np.einsum("nij,nj->in", turn, rows[:, [row.PM_A, row.PM_B]])
    assert_allclose(pm, [stars["pm_l_cosb"], stars["pm_b"]], atol=1e-5)
    covariance = np.einsum("nij,nj,nkj->nik", turn, rows[:, [row.VAR_A, row.VAR_B]], turn)
    assert_allclose(covariance, oracle.pm_covariance(stars), atol=1e-6)
