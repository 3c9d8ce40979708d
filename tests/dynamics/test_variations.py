from dataclasses import replace

import numpy as np
import pytest

from sf_dask.dynamics.galaxy import BUILT_IN_SUN_KPC, load_galaxy
from sf_dask.dynamics.table import acceleration, potential_at
from sf_dask.dynamics.variations import N_VARIATIONS, circular_speed, towards_measured_sun, varied
from sf_dask.settings import Sun

GALAXY = load_galaxy("db98-1")


@pytest.mark.parametrize("sigmas", np.eye(N_VARIATIONS)[:3])
@pytest.mark.parametrize("place", [(8.0, 1.0, 2.0), (3.0, -14.0, -20.0), (40.0, 0.0, 9.0)])
def test_a_variations_force_is_the_slope_of_its_potential(sigmas, place):
    other = varied(GALAXY, sigmas, with_potential=True)
    change, force = (
        other.potential - GALAXY.potential,
        np.subtract(acceleration(other.forces, *place), acceleration(GALAXY.forces, *place)),
    )
    slope = [
        (potential_at(change, *(place + step)) - potential_at(change, *(place - step))) / 0.2
        for step in 0.1 * np.eye(3)
    ]
    assert np.linalg.norm(force + slope) < 0.02 * np.linalg.norm(force)


@pytest.mark.parametrize("name", BUILT_IN_SUN_KPC)
@pytest.mark.parametrize("radius_kpc", [8.0, 20.0, 40.0])
def test_the_variations_span_the_published_models(name, radius_kpc):
    usual = circular_speed(GALAXY, radius_kpc)
    spread = np.linalg.norm([circular_speed(varied(GALAXY, each), radius_kpc) - usual for each in np.eye(N_VARIATIONS)])
    assert abs(circular_speed(load_galaxy(name), radius_kpc) - usual) < 2 * spread < 0.25 * usual


def test_the_centre_lies_between_a_models_sun_and_the_measured_one():
    centre = varied(GALAXY, towards_measured_sun(GALAXY))
    assert -centre.sun_position[0] == pytest.approx(8.365) and centre.sun_velocity[1] == pytest.approx(242, abs=1)
    np.testing.assert_allclose(varied(GALAXY, np.full(N_VARIATIONS, 1e-9)).sun_velocity, GALAXY.sun_velocity)


@pytest.mark.parametrize("name", ["db98-4", "mcmillan17"])
def test_a_measured_sun_keeps_the_proper_motion_of_the_galactic_centre_in_any_potential(name):
    galaxy = replace(load_galaxy(name, Sun(measured=True)), has_measured_sun=True)
    for sigmas in np.zeros(N_VARIATIONS), np.array([2.0, -2, 1, 0, 3, 0]):
        other = varied(galaxy, sigmas)
        assert other.sun_velocity[1] / (4.74047 * -other.sun_position[0]) == pytest.approx(6.411, abs=0.008)
    assert -other.sun_position[0] == pytest.approx(8.38) and not towards_measured_sun(galaxy).any()
