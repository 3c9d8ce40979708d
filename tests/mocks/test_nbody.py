import numpy as np
import pytest
from galpy.df import kingdf
from scipy.stats import ks_2samp, kstest

from sf_dask.dynamics.frames import MYR, to_galactocentric, to_observed
from sf_dask.dynamics.galaxy import load_galaxy
from sf_dask.dynamics.properties import orbit_properties
from sf_dask.errors import InputError
from sf_dask.mocks.areas import AllSky, Cone
from sf_dask.mocks.gravity import self_gravity
from sf_dask.mocks.king import G, King
from sf_dask.mocks.members import View, draw_members
from sf_dask.mocks.nbody import disrupt, evolve, make_cluster
from sf_dask.populations.grid import builtin_isochrone
from sf_dask.populations.luminosity import count_brighter, luminosity_function

POINT = 0.85, 45.86, 22.0, -3.2, 0.3, -58.6


@pytest.fixture(scope="module")
def galaxy():
    return load_galaxy("db98-1")


@pytest.fixture(scope="module")
def debris(galaxy):
    return disrupt(galaxy, *POINT, time_gyr=1.5, particles=600)


def lengths(vectors):
    return np.linalg.norm(vectors, axis=-1)


@pytest.mark.parametrize("w0", [2.5, 6.0])
def test_king_stars_follow_galpy_s_distribution_function(w0):
    stars = King(2e4, 50, w0).draw(40_000, np.random.default_rng(0))
    radius, speed = lengths(stars[:, :3]) / 0.05, lengths(stars[:, 3:]) / np.sqrt(G * 2e4 / 0.05)
    theirs = kingdf(W0=w0, M=1.0, rt=1.0)
    grid = np.linspace(1e-6, 1, 4000)
    enclosed = np.cumsum(grid**2 * theirs.dens(grid))
    assert kstest(radius, lambda r: np.interp(r, grid, enclosed / enclosed[-1])).statistic < 0.01
    np.random.seed(0)  # noqa: NPY002 (galpy draws from the global state)
    r_cyl, v_r, v_t, z, v_z, _ = theirs.sample(n=40_000, return_orbit=False)
    their_radius, their_speed = np.hypot(r_cyl, z), np.sqrt(v_r**2 + v_t**2 + v_z**2)
    for half in (np.less, np.greater):
        ours, others = (v[half(r, np.median(radius))] for r, v in ((radius, speed), (their_radius, their_speed)))
        assert ks_2samp(ours, others).statistic < 0.02


@pytest.mark.parametrize("n", [2, 16, 333])
def test_self_gravity_is_the_softened_sum(n):
    position = np.random.default_rng(n).normal(20, 0.01, (n, 3))
    apart = position[None] - position[:, None]
    expected = 3 * (apart / (lengths(apart) ** 2 + 0.002**2)[..., None] ** 1.5).sum(axis=1)
    np.testing.assert_allclose(self_gravity(position, 3, 0.002), expected, atol=1e-5 * np.abs(expected).max())


def test_an_isolated_cluster_stays_in_equilibrium():
    cluster = make_cluster(King(), 800, np.random.default_rng(0))

    def drift(states):
        return states + cluster.step_myr * MYR * np.hstack([states[:, 3:], np.zeros((800, 3))])

    def measure(states):
        pairs = np.triu(1 / np.hypot(lengths(states[None, :, :3] - states[:, None, :3]), cluster.softening), 1)
        kinetic = np.sum(states[:, 3:] ** 2) / 2
        virial = -np.sum(states[:, :3] * self_gravity(states[:, :3], cluster.gm, cluster.softening))
        return kinetic - cluster.gm * pairs.sum(), 2 * kinetic / virial, np.median(lengths(states[:, :3]))

    before, after = measure(cluster.states), measure(evolve(cluster, 300, drift))
    assert after[0] == pytest.approx(before[0], rel=2e-3)
    assert after[1:] == pytest.approx((1, before[2]), rel=0.1)


def test_the_remnant_is_where_the_progenitor_is_seen_and_is_cut_out(galaxy, debris):
    today = to_galactocentric(galaxy, *POINT)
    assert 0 < lengths(debris.remnant[:3] - today[:3]) < 0.15
    assert lengths(debris.remnant[3:] - today[3:]) < 2
    assert 100 < len(debris.states) < 550
    assert lengths(debris.states[:, :3] - debris.remnant[:3]).min() > 0.05


def test_the_leading_tail_is_the_more_bound(galaxy, debris):
    ahead = (debris.states[:, :3] - debris.remnant[:3]) @ debris.remnant[3:] / lengths(debris.remnant[3:])
    energy = orbit_properties(galaxy, debris.states).energy - orbit_properties(galaxy, debris.remnant[None]).energy
    assert min((ahead > 0.5).sum(), (ahead < -0.5).sum()) > 30
    assert (energy[ahead > 0.5] < 0).mean() > 0.95
    assert (energy[ahead < -0.5] > 0).mean() > 0.95


def test_members_are_different_particles_inside_the_cone(galaxy, debris):
    cone = Cone(0, 46, 5.3)
    stars = draw_members(galaxy, debris.states, View(cone), n_stars=30)
    sky = to_observed(galaxy, debris.states)
    inside = cone.contains(sky.l, sky.b)
    assert not inside.all()
    truth = set(zip(stars["true_distance"], stars["true_radial_velocity"], strict=True))
    assert len(truth) == 30
    assert truth <= set(zip(sky.distance[inside], sky.radial_velocity[inside], strict=True))
    with pytest.raises(InputError, match=f"Only {inside.sum()} of"):
        draw_members(galaxy, debris.states, View(cone), n_stars=600)


def test_near_debris_shows_more_stars_than_far_debris(galaxy):
    states = to_galactocentric(galaxy, 0, 46, np.repeat([10.0, 20.0], 20_000), 0, 0, 0)
    stars = draw_members(galaxy, states, View(AllSky()), n_stars=1000)
    near, far = count_brighter(luminosity_function(builtin_isochrone(-1.5, 10)), [4, 2.495])
    assert (stars["true_distance"] < 15).mean() == pytest.approx(near / (near + far), abs=0.04)
