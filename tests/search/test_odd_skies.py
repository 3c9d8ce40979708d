"""Degenerate input gives finite numbers, and no crash."""

import numpy as np
import pytest
from search.skies import WHOLE_SKY, Sky, make_stars, settings

from sf_dask.search.orbits import find_orbits, judge_orbits

SPREAD = np.linspace(0, 3, 20)
SKIES = {
    "one star": make_stars(1),
    "the poles": make_stars(4, l=[0, 123, 0, 360], b=[90, 90, -90, -90]),
    "no motion": make_stars(20, l=SPREAD, pm_l_cosb=0, pm_b=0),
    "twins": make_stars(40),
    "huge errors": make_stars(
        20,
        l=SPREAD,
        pm_l_error=1e4,
        pm_b_error=1e4,
        parallax=0,
        parallax_error=1e4,
        radial_velocity=0,
        radial_velocity_error=1e4,
        colour_error=0.3,
    ),
    "tiny errors": make_stars(
        20, l=SPREAD, pm_l_error=1e-6, pm_b_error=1e-6, radial_velocity=0, radial_velocity_error=1e-6
    ),
    "full correlation": make_stars(20, l=SPREAD, pm_corr=1),
    "behind the centre": make_stars(3, l=0, b=0, pm_l_cosb=-3.2, pm_b=-0.1, magnitude=19),
}
COARSE = {"pm_samples": 3, "velocity_step_kms": 100}


@pytest.mark.parametrize("exhaustive", [False, True])
@pytest.mark.parametrize("statistic", ["ratio", "paper"])
@pytest.mark.parametrize("photometry", ["gaia", "none"])
@pytest.mark.parametrize("name", SKIES)
def test_odd_stars_get_finite_results(name, photometry, statistic, exhaustive):
    sky = Sky(SKIES[name], settings(statistic=statistic, photometry=photometry, trials=COARSE), log_field=-3.0)
    found = sky.search(np.arange(len(sky.stars)), exhaustive)
    assert len(found) == len(sky.stars)
    assert np.isfinite(found.to_numpy()).all()
    assert found.n_members.between(1, len(sky.stars)).all()


@pytest.mark.parametrize("exhaustive", [False, True])
@pytest.mark.parametrize("stars", [make_stars(0), make_stars(3, colour=9)])
def test_an_empty_index_matches_nothing(stars, exhaustive):
    sky = Sky(stars, settings(trials=COARSE))
    assert sky.search(np.arange(len(stars)), exhaustive).empty
    scene, seeds = sky.scene._replace(n_stars=1), Sky(make_stars(1), settings()).seeds
    verdict = judge_orbits(scene, find_orbits(scene, seeds, exhaustive))
    assert verdict["n_members"].tolist() == [1]
    assert -20 < verdict["score"][0] <= 0


def test_a_track_outside_the_footprint_has_a_finite_score():
    found = Sky(SKIES["no motion"], settings(), covered=~WHOLE_SKY).search(np.arange(20), exhaustive=False)
    assert (found.length_deg == 0).all()
    assert np.isfinite(found.score).all()
