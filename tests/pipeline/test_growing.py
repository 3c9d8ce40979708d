import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from faults import At, interrupt
from fields import GRID, SETTINGS, assert_same, star_table

import sf_dask
from sf_dask.report.status import describe_store

RELEASED = Path(__file__).parents[1] / "released/0.1.0.zip"  # a catalogue, and stores of it that this release wrote


def searched(observer, stage):
    return {job.label.split("SSP ")[1] for job in observer.jobs.get(stage, ())}


def test_a_grown_store_equals_a_fresh_one_and_searches_only_what_is_new(
    small_field, small_survey, client, tmp_path, monkeypatch
):
    store = tmp_path / "out"
    first = star_table(sf_dask.run(small_field, store, SETTINGS, client))
    with pytest.raises(sf_dask.InputError, match=r"give the whole grid: --mh=-2,-1\.5 --age=10"):
        sf_dask.run(small_field, store, SETTINGS | {"mh": -2}, client)
    with pytest.raises(sf_dask.InputError, match=r"mag_limit was 19\.0 and is now 18\.0"):
        sf_dask.run(small_field, store, GRID | {"mag_limit": 18}, client)

    seen = At(calibrate=interrupt).watch(monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        sf_dask.run(small_field, store, GRID, client)
    assert searched(seen, "search") == {"mh-2_age10"} and searched(seen, "null_search") == {"mh-2_age10_scrambled"}
    assert star_table(sf_dask.run(small_field, store, SETTINGS, client)).equals(first)
    assert re.search(r"(?s)complete, with.*Growing to +mh -2,-1\.5.*unfinished.*Search +100%", describe_store(store))

    seen = At(write=interrupt).watch(monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        sf_dask.run(small_field, store, GRID, client)
    assert not searched(seen, "search")
    assert star_table(sf_dask.open_survey(store)).equals(first)
    assert_same(sf_dask.run(small_field, store, GRID, client), small_survey[1])


def test_stores_of_the_first_release_open_resume_and_grow(client, tmp_path, monkeypatch):
    with zipfile.ZipFile(RELEASED) as archive:
        archive.extractall(tmp_path)
    catalogue, old = tmp_path / "stars.parquet", sf_dask.open_survey(tmp_path / "finished")
    stars = star_table(old)
    assert old.attrs["versions"]["sf_dask"] == "0.1.0" and old.streams.n_members.values[0] > 35
    assert np.nanmax(old.maps.best_score) == stars.score.max()

    seen = At().watch(monkeypatch)
    resumed = star_table(sf_dask.run(catalogue, tmp_path / "unfinished", GRID, client))
    assert not searched(seen, "search")
    np.testing.assert_array_equal(resumed.score, stars.score)

    shutil.copytree(tmp_path / "finished", tmp_path / "grown")
    grown = sf_dask.run(catalogue, tmp_path / "grown", GRID | {"age": [10, 12]}, client)
    assert searched(seen, "search") == {"mh-2_age12", "mh-1.5_age12"}
    was_there = np.isin(grown.stars.source_id, stars.index)
    np.testing.assert_array_equal(grown.stars.score_by_ssp.values[was_there, :, :1], old.stars.score_by_ssp)
    assert np.isfinite(grown.stars.distance).all() and grown.streams.n_members.values[0] > 35
