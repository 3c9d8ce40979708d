import hashlib
import json

import numpy as np
import pandas as pd
import pytest
from fields import FIRST_STREAM_ID, GRID, field_with_stream, sf, star_table, stream_at

import sf_dask
from sf_dask.analysis import refitting


def contents(store):
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in store.rglob("*") if path.is_file()}


def measured(stars):
    return pd.DataFrame(
        {"source_id": stars.source_id, "radial_velocity": stars.true_radial_velocity, "radial_velocity_error": 1.0}
    )


@pytest.fixture(scope="module")
def stream(small_field):
    return small_field[small_field.source_id >= FIRST_STREAM_ID].astype({"source_id": "int64"})


def test_velocities_then_a_potential_both_hold_and_the_first_store_stays(small_survey, stream, client, tmp_path):
    (store, first), before = small_survey, contents(small_survey[0])
    measured(stream[::4]).to_csv(tmp_path / "v.csv", index=False)
    done = sf("refit", store, "--out", tmp_path / "a", "--velocities", tmp_path / "v.csv")
    assert done.returncode == 0 and first.streams["name"].item() in done.stdout, done.stderr
    second = sf_dask.refit(tmp_path / "a", tmp_path / "b", potential="mcmillan17", client=client)
    assert contents(store) == before and [each["command"] for each in second.attrs["derived"]] == ["refit"] * 2

    truth = stream.set_index("source_id").true_radial_velocity
    for survey, potential in (sf_dask.open_survey(tmp_path / "a"), "db98-1"), (second, "mcmillan17"):
        row, stars = survey.streams.sel(stream=0), star_table(survey)
        assert row.potential == potential and row.n_velocities >= 10 and row.radial_velocity_error < 2
        assert (stars.stream_radial_velocity - truth).abs().median() < 3
        assert (stars.refit_radial_velocity - truth).abs().max() < 1e-3 and stars.refit_radial_velocity.count() >= 10
        np.testing.assert_array_equal(stars.score, first.stars.score)
    assert second.streams.score[0] != first.streams.score[0] and first.streams.radial_velocity_error[0] > 6


def test_one_stream_takes_its_distance_and_the_others_stay(client, tmp_path):
    other = stream_at(0.5, 50.5, (9.0, 2.0, -5.0, 60.0), seed=1)
    first = sf_dask.run(pd.concat([field_with_stream(0, 50, density=0.01), other]), tmp_path / "a", GRID, client)
    near = int(first.streams.distance.argmin("stream"))
    with pytest.raises(sf_dask.InputError, match="one stream, but 2"):
        sf_dask.refit(tmp_path / "a", tmp_path / "b", distance=(9.2, 0.05))
    second = sf_dask.refit(
        tmp_path / "a", tmp_path / "b", stream=first.streams["name"].values[near], distance="9.2,0.05"
    )
    assert second.streams.distance[near] == pytest.approx(9.2, abs=0.05) and second.streams.distance_error[near] < 0.07
    np.testing.assert_array_equal(second.streams.draw_distance[1 - near], first.streams.draw_distance[1 - near])
    with pytest.raises(sf_dask.InputError, match="was made by `refit`"):
        sf_dask.run(other, tmp_path / "b", GRID, client)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(
            ({"distance": text}, "Give kpc and their error")
            for text in ("12", "12,5,0,3", "12000,300", "12,0", (12, np.nan))
        ),
        ({"stream": 7}, "no such stream"),
        ({"potential": "db99"}, "Unknown potential"),
        ({"velocities": pd.DataFrame({"source_id": [-5], "rv": 1.0, "e_rv": 1.0})}, "none of its stars"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(small_survey, tmp_path, options, cause):
    with pytest.raises(sf_dask.InputError, match=cause):
        sf_dask.refit(small_survey[0], tmp_path / "new", **options)
    assert not (tmp_path / "new").exists()


def test_nothing_that_exists_is_replaced(small_survey, tmp_path):
    store = small_survey[0]
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "link").symlink_to(store)
    for out, cause in (
        (store, "is read"),
        (store / "in", "lies in it"),
        (tmp_path / "link", "is read"),
        (tmp_path, "not an sf_dask"),
    ):
        with pytest.raises(sf_dask.InputError, match=cause):
            sf_dask.refit(store, out)


@pytest.mark.slow
def test_a_refit_that_fails_leaves_nothing_and_one_that_was_killed_is_replaced(small_survey, tmp_path, monkeypatch):
    def fail(run, *_):
        with pytest.raises(sf_dask.InputError, match="unfinished"):
            sf_dask.open_survey(run.storage.url)
        (tmp_path / "root").write_bytes((tmp_path / "new/zarr.json").read_bytes())
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(refitting, "final_fit", fail)
        sf_dask.refit(small_survey[0], tmp_path / "new")
    assert not (tmp_path / "new").exists() and "derived" in json.loads((tmp_path / "root").read_text())["attributes"]

    (tmp_path / "new/stars").mkdir(parents=True)
    (tmp_path / "root").rename(tmp_path / "new/zarr.json")
    again = sf_dask.refit(small_survey[0], tmp_path / "new")
    np.testing.assert_allclose(again.streams.distance, small_survey[1].streams.distance, rtol=2e-3)
    with pytest.raises(sf_dask.InputError, match="already holds a store"):
        sf_dask.refit(small_survey[0], tmp_path / "new")
