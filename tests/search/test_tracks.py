"""At the search's own step, tracks are good to a tenth of the tube's width."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from search import oracle, probes
from search.skies import galaxy, make_stars, settings

from sf_dask.dynamics.frames import K, to_galactocentric, to_observed
from sf_dask.dynamics.leapfrog import integrate
from sf_dask.search import layout as row
from sf_dask.search.filter import astrometry
from sf_dask.search.tracks import ARC, MAX_STEPS, PATH_ROWS, empty_bundle

REFERENCE = pd.read_csv(Path(__file__).parents[1] / "dynamics" / "reference_orbits.csv")
COLUMNS = ["l", "b", "distance_kpc", "pm_l_cosb", "pm_b", "radial_velocity"]
LIMITS = {"sky_pc": 10, "pm_l_kms": 0.2, "pm_b_kms": 0.2, "distance_pc": 10, "velocity_kms": 0.2}


def errors_along(points, start):
    """The errors of the track through one of the points, at those others that it should reach."""
    config, (l, b, distance, pm_l, pm_b, velocity) = settings(), points.T
    rows = astrometry(
        make_stars(len(points), l=l, b=b, pm_l_cosb=pm_l, pm_b=pm_b, radial_velocity=velocity, parallax=1 / distance)
    )
    bundle, path = empty_bundle(), np.zeros((2 * MAX_STEPS + 1, PATH_ROWS), np.float32)
    bundle.trials.T[:] = oracle.modulus(distance[start]), pm_l[start], pm_b[start], velocity[start]
    n_nodes = probes.shoot(bundle, rows[start], galaxy().forces, row.make_setup(config, galaxy()), path)
    pool, found = (np.zeros((n, len(points) + 16), np.float32) for n in (row.SEED_ROWS, 8))
    pool[:, : len(points)] = rows.T
    probes.match(path, n_nodes, pool, len(points), found)
    sky, pm_a, pm_b, _, parallax, radial, _, beside = found[:, : len(points)]

    arc = np.append(0, np.cumsum(oracle.norm(np.diff(oracle.basis(l, b)[0], axis=0))))
    reached = np.degrees(np.abs(arc - arc[start])) < 0.995 * config.tube.half_length_deg
    for near in np.flatnonzero(distance < config.cuts.min_distance_kpc):
        reached[slice(near, None) if near > start else slice(near + 1)] = False
    assert beside[reached].all()
    assert np.degrees(np.abs(path[:n_nodes, ARC]).max()) < 1.0001 * config.tube.half_length_deg
    errors = (
        1000 * sky * distance,
        K * pm_a * distance,
        K * pm_b * distance,
        1000 * parallax * distance**2,
        radial,
    )
    return pd.DataFrame(dict(zip(LIMITS, np.abs(errors), strict=True)))[reached]


def assert_within_limits(errors):
    worst = errors.max()
    assert (worst < pd.Series(LIMITS)).all(), worst.to_dict()


@pytest.mark.parametrize("name", REFERENCE.orbit.unique())
def test_tracks_pass_through_the_reference_points(name):
    errors = errors_along(REFERENCE.loc[REFERENCE.orbit == name, COLUMNS].to_numpy(), 10)
    assert len(errors) >= 1
    assert_within_limits(errors)


def finely_sampled(name):
    """The reference has a point each 5 Myr. The fine leapfrog, which is tested against it, fills them in."""
    state = to_galactocentric(galaxy(), *REFERENCE.loc[REFERENCE.orbit == name, COLUMNS].iloc[10])
    past, future = (integrate(galaxy(), state[None], dt, 5000, every=10)[0] for dt in (-0.01, 0.01))
    return np.column_stack(to_observed(galaxy(), np.concatenate([past[:0:-1], future])))


@pytest.mark.parametrize("name", REFERENCE.orbit.unique())
def test_tracks_hold_between_the_reference_points(name):
    errors = errors_along(finely_sampled(name), 500)
    assert len(errors) > 20
    assert_within_limits(errors)
