"""benchmarks/follow_up.py holds the full comparison with fresh runs."""

import shutil

import numpy as np
import pandas as pd
import pytest
from fields import GRID, star_table
from matplotlib.figure import Figure
from scipy.special import expit

import sf_dask
from sf_dask import plots
from sf_dask.analysis.injection import Surveyor, as_catalogue
from sf_dask.analysis.recovery import recover
from sf_dask.analysis.selection import Selection, terms_of
from sf_dask.pipeline.partition.sky import TILE_LEVEL, sky_of
from sf_dask.pipeline.reopening import reopen
from sf_dask.report.page import render
from sf_dask.report.summary import describe_completeness


def test_injected_streams_are_listed_as_a_fresh_run_lists_them(small_survey, small_field, client, tmp_path):
    run = reopen(small_survey[0])
    tile = int(sky_of(run).sizes(TILE_LEVEL).argmax())
    surveyor = Surveyor(run, tile, 4, np.random.default_rng(0))
    streams = [surveyor.inject(kpc, n_stars, 50, 8) for kpc in (6, 12, 20) for n_stars in (5, 90)]
    survey = sf_dask.run(
        pd.concat([small_field, *(as_catalogue(each.stars, run.config) for each in streams)]), tmp_path, GRID, client
    )
    owners = star_table(survey).stream
    fresh = [(owners.reindex(each.stars["source_id"]) >= 0).mean() > 0.5 for each in streams]
    assert recover(run, tile, streams, 8) == fresh == [False, True] * 3


def test_the_maps_are_added_shown_and_dropped_once_they_no_longer_hold(small_survey, small_field, client, tmp_path):
    store = shutil.copytree(small_survey[0], tmp_path / "store")
    survey = sf_dask.completeness(store, trials=24, client=client)
    maps = survey.completeness
    chance = maps.chance.sel(distance=12, width_pc=50).mean("cell")
    assert maps.sizes["trial"] == 24 and chance.sel(n_stars=8) < 0.3 and chance.sel(n_stars=256) > 0.8
    assert (maps.trial_n_seen <= maps.trial_n_stars).all() and (maps.trial_n_seen < maps.trial_n_stars).any()
    assert maps.sizes["cell"] * 3.36 == pytest.approx(np.pi * 5**2, rel=0.7) and survey.attrs == small_survey[1].attrs
    shown = plots.completeness_map(survey, ax=Figure().add_subplot()).images[0].get_array().compressed()
    assert set(shown) == set(maps.chance.sel(distance=12, n_stars=32, width_pc=50).values)
    assert "Of 24 injected" in describe_completeness(survey) and render(survey, "x").count("The chance of listing") == 3

    assert "chance" in sf_dask.run(small_field, store, GRID | {"streams": {"min_membership": 0.8}}, client).completeness
    assert (
        "chance"
        not in sf_dask.run(small_field, store, GRID | {"streams": {"max_false_alarm": 0.01}}, client).completeness
    )
    with pytest.raises(sf_dask.InputError, match="no completeness yet"):
        plots.completeness_curves(small_survey[1])


@pytest.mark.parametrize("options", [{"trials": 3}, {"length": 0}, {"length": np.nan}, {"seed": -1}])
def test_senseless_options_are_refused(small_survey, options):
    with pytest.raises(sf_dask.InputError, match="cannot be"):
        sf_dask.completeness(small_survey[0], **options)


def test_the_regression_recovers_a_known_chance_within_its_errors():
    rng = np.random.default_rng(0)
    kinds = np.exp(rng.uniform(*np.log([[3, 5, 20, 0.5, 0.7], [45, 320, 400, 2, 1.4]]), (600, 5))).T
    truth = expit(
        4 * np.log(kinds[1] / 25) - 1.5 * np.log(kinds[0] / 12) ** 2 - 2 * np.log(kinds[2] / 90) - np.log(kinds[3])
    )
    chance, error = Selection.fitted(terms_of(*kinds), rng.random(len(truth)) < truth).chance(terms_of(*kinds))
    assert abs(chance - truth).mean() < 0.04 and (abs(chance - truth) < 2.5 * error + 0.01).mean() > 0.9
