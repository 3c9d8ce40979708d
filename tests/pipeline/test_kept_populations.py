"""A worker keeps an SSP's tables from run to run, but only for runs that would work out the same."""

from dataclasses import replace

import numpy as np
import pytest
from fields import GRID

from sf_dask.config import load_config
from sf_dask.pipeline.models import new_population, population_of
from sf_dask.pipeline.reopening import reopen


@pytest.mark.parametrize(
    ("change", "ssp"),
    [
        ({}, 1),
        ({"cuts": {"colour_sigma": 2}}, 0),
        ({"population": {"colour_scatter_mag": 0.1}}, 0),
        ({"population": {"blue_horizontal_branch": True}}, 0),
    ],
)
def test_a_population_is_shared_only_if_it_is_equal(small_survey, change, ssp):
    run = reopen(small_survey[0])
    first = population_of(run, run.ssps[0])
    assert population_of(replace(run, token="equal"), run.ssps[0]) is first
    other = replace(run, token=str(change), config=load_config(GRID | change))
    kept = population_of(other, run.ssps[ssp])
    assert kept is not first
    np.testing.assert_array_equal(kept.solutions.peaks, new_population(other, run.ssps[ssp]).solutions.peaks)
