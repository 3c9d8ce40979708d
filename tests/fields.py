"""Small catalogues, and ways to run and compare searches, that several tests share."""

import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd

from sf_dask.dynamics.galaxy import load_galaxy
from sf_dask.mocks import field as mocks
from sf_dask.mocks.orbit_stream import smeared_orbit

SETTINGS = {"mh": -1.5, "age": 10, "dust": "none"}
FLAGS = ["--mh=-1.5", "--age", "10", "--dust", "none"]
GRID = SETTINGS | {"mh": [-2.0, -1.5]}  # of the fixture small_survey
GRID_FLAGS = ["--mh=-2,-1.5", *FLAGS[1:]]
FIRST_STREAM_ID = 2**62

# The harder Galaxy, in which a stream has three times its real rivals.
mock_field = partial(mocks.mock_field, model="dense-halo")


def stream_at(l, b, motion=(12.0, -3.5, 3.0, -40.0), **options):
    options = {"n_stars": 50, "length_deg": 10} | options
    return smeared_orbit(load_galaxy("db98-1"), l, b, *motion, **options)


def field_with_stream(l, b, radius=5.0, density=0.04, **options):
    field = mock_field(l, b, radius, density=density)
    return pd.concat([field, stream_at(l, b, **options)], ignore_index=True)


def star_table(survey):
    stars = survey.stars.compute()
    names = [name for name in stars.variables if stars[name].dims == ("star",)]
    return pd.DataFrame({name: stars[name].values for name in names}).set_index("source_id")


def assert_same(survey, other):
    for group in "stars", "maps", "streams":
        ours, theirs = (getattr(each, group).compute() for each in (survey, other))
        assert set(ours.variables) == set(theirs.variables)
        for name in ours.variables:
            np.testing.assert_array_equal(ours[name].values, theirs[name].values, err_msg=f"{group}/{name}")
    assert survey.attrs["counts"] == other.attrs["counts"]


def command(*arguments):
    return [sys.executable, "-m", "sf_dask", *map(str, arguments)]


def sf(*arguments, **options):
    return subprocess.run(command(*arguments), capture_output=True, text=True, timeout=600, **options)
