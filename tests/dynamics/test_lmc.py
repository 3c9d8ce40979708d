"""Orbits with the LMC, against gala's direct N-body integration and against the equations of motion."""

from dataclasses import replace
from functools import cache

import astropy.units as u
import gala.dynamics as gd
import gala.potential as gp
import numpy as np
import pytest
from astropy.constants import G
from astropy.coordinates import SkyCoord
from gala.units import galactic
from scipy.integrate import solve_ivp
from scipy.special import erf

from sf_dask import InputError
from sf_dask.dynamics import lmc
from sf_dask.dynamics.debris import deflections
from sf_dask.dynamics.frames import MYR
from sf_dask.dynamics.galaxy import load_galaxy
from sf_dask.dynamics.leapfrog import integrate

MASS, SCALE_KPC, GM = 1.5e11, 8.5 * 1.5**0.6, (G * 1.5e11 * u.Msun).to_value(u.kpc * u.km**2 / u.s**2)
MILKY_WAY = gp.NFWPotential(6e11, 16, units=galactic)
# The second is like Orphan-Chenab's orbit, and passes the LMC.
STARS = np.array([[-14.0, 0, 7, -100, -260, -80], [-17.0, -7, 14, -200, 80, 190], [5.0, -25, -20, 30, -40, 180]])


@cache
def galaxy():
    return replace(load_galaxy(MILKY_WAY), lmc_mass=MASS)


def lmc_now():
    motion = {
        "pm_ra_cosdec": 1.858 * u.mas / u.yr,
        "pm_dec": 0.385 * u.mas / u.yr,
        "radial_velocity": 262.2 * u.km / u.s,
    }
    seen = SkyCoord(81.28 * u.deg, -69.78 * u.deg, 49.6 * u.kpc, **motion).galactic
    position, velocity = seen.cartesian.xyz.to_value(u.kpc), seen.velocity.d_xyz.to_value(u.km / u.s)
    return np.append(position + galaxy().sun_position, velocity + galaxy().sun_velocity)


def enclosed(radii):
    return np.log1p(radii) - radii / (1 + radii)


def test_stars_move_as_in_galas_n_body_of_two_galaxies():
    """gala has no friction, and its Milky Way is pulled at its centre as ours is. Its NFW halo has no cut."""
    cloud = gp.NFWPotential(MASS / enclosed(10), SCALE_KPC, units=galactic)
    states = np.vstack([np.zeros(6), lmc_now(), STARS]).T
    bodies = gd.DirectNBody(
        gd.PhaseSpacePosition(states[:3] * u.kpc, states[3:] * u.km / u.s), [MILKY_WAY, cloud, None, None, None]
    ).integrate_orbit(dt=-lmc.STEP_MYR, n_steps=175)
    positions = np.moveaxis((bodies.xyz - bodies.xyz[..., :1]).to_value(u.kpc), 0, -1)
    assert np.linalg.norm(positions[:, 1:, None] - positions[:, None, 1:2], axis=-1).max() < 10 * SCALE_KPC

    moving = replace(galaxy())
    vars(moving)["lmc"] = galaxy().lmc._replace(path=np.ascontiguousarray(positions[:, 1]))
    ours, static = (integrate(each, STARS, -0.25, 1400, 8)[..., :3] for each in (moving, replace(moving, lmc_mass=0.0)))
    theirs = positions[:, 2:].swapaxes(0, 1)
    assert abs(ours - theirs).max() < 0.02 and (abs(static - theirs).max(axis=(1, 2)) > 1).all()


def test_the_lmc_falls_in_as_the_equations_say():
    def rates(_, state):
        position, velocity = state[:3], state[3:]
        radius, speed = np.linalg.norm(position), np.linalg.norm(velocity)
        circular = MILKY_WAY.circular_velocity(position)[0].to_value(u.km / u.s)
        gravity = circular**2 / radius + GM * enclosed(min(radius / SCALE_KPC, 10)) / enclosed(10) / radius**2
        g_density, x = GM / MASS * MILKY_WAY.density(position)[0].to_value(u.Msun / u.kpc**3), speed / circular
        drag = 4 * np.pi * GM * g_density * np.log(radius / (1.2 * SCALE_KPC)) / speed**3
        drag *= erf(x) - 2 * x / np.sqrt(np.pi) * np.exp(-x * x)
        return MYR * np.append(velocity, -gravity * position / radius - drag * velocity)

    times = -lmc.STEP_MYR * np.arange(len(galaxy().lmc.path))
    expected = solve_ivp(rates, times[[0, -1]], lmc_now(), t_eval=times, rtol=1e-6).y[:3].T
    assert abs(galaxy().lmc.path - expected).max() < 0.3 and np.linalg.norm(expected[-1]) > 150


@pytest.mark.parametrize("name", ["mcmillan17", MILKY_WAY])
def test_a_streams_stars_are_where_each_gets_to_by_itself_in_short_steps(name):
    moving = replace(load_galaxy(name), lmc_mass=MASS)
    static, leads = replace(moving, lmc_mass=0.0), np.array([-97.0, -31, 0, 12, 85])
    for state in STARS[:, None]:
        earlier = integrate(moving, state, -0.1, 8000, 8000)[:, -1]
        laid, orbit = (
            np.vstack([integrate(static, start, lead / 1000, 1000, 1000)[:, -1] for lead in leads])
            for start in (earlier, state)
        )
        expected = integrate(moving, laid, 0.1, 8000, 8000, -800)[:, -1] - orbit
        misses, sizes = (
            np.linalg.norm(each.reshape(-1, 2, 3), axis=-1).max(axis=0)
            for each in (deflections(moving, state, leads)[0] - expected, expected)
        )
        assert (misses < 0.1 * sizes).all() and sizes[1] > 3


def test_a_light_lmc_deflects_nothing_and_its_path_is_not_extrapolated():
    assert abs(deflections(replace(galaxy(), lmc_mass=1e3), STARS, np.linspace(-80, 80, 9))).max() < 1e-3
    for dt_myr in 1.0, -100.0:
        with pytest.raises(InputError, match="last 800 Myr"):
            integrate(galaxy(), STARS, dt_myr, 10)
