"""Stores that release 0.3.0 finished or left open, resume, grow and take what a fit needs. `make.py` made them."""

import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from faults import At
from fields import SETTINGS, star_table

import sf_dask
from sf_dask.pipeline.reopening import reopen
from sf_dask.pipeline.stages.streams import final_fit
from sf_dask.report.status import describe_store

HERE = Path(__file__).parent
RELEASED = SETTINGS | {"mask": "mask.csv", "known_tracks": "tracks.csv"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    zipfile.ZipFile(HERE / "0.3.0.zip").extractall(tmp_path)
    zipfile.ZipFile(HERE / "0.1.0.zip").extract("stars.parquet", tmp_path)
    shutil.copytree(tmp_path / "finished", tmp_path / "growing", dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def old(folder):
    return star_table(sf_dask.open_survey("finished"))


def edit(name, old, new):
    assert old in Path(name).read_text()
    Path(name).write_text(Path(name).read_text().replace(old, new))


def assert_same_members(stars, old):
    before, now = (set(each.query("stream == 0").index) for each in (old, stars))
    assert len(before) > 35 and len(before ^ now) <= 0.02 * len(before) + 0.5


def test_a_finished_store_opens_is_left_alone_and_says_what_it_lacks(capsys):
    before = {path: path.stat().st_mtime_ns for path in Path("finished").rglob("*")}
    survey = sf_dask.run("stars.parquet", "finished", RELEASED)
    assert (survey.attrs["format_version"], survey.attrs["versions"]["sf_dask"]) == (1, "0.3.0")
    assert survey.streams["name"].values.tolist() == ["Mine"]
    assert before == {path: path.stat().st_mtime_ns for path in Path("finished").rglob("*")}
    assert re.search("already complete.*0.3.0 kept neither.*--refresh", capsys.readouterr().err)
    assert "--refresh" in describe_store("finished")
    with pytest.raises(sf_dask.InputError, match=r"finished: sf_dask 0\.3\.0 kept neither.*--refresh"):
        reopen("finished")


def test_a_refresh_adds_what_a_fit_needs_and_keeps_every_score(old, client, monkeypatch):
    names, seen = set(sf_dask.open_survey("finished").streams.variables), At().watch(monkeypatch)
    survey = sf_dask.run("stars.parquet", "finished", RELEASED, client, refresh=True)
    stars = star_table(survey)
    assert not {"search", "null_search"} & set(seen.jobs) and names <= set(survey.streams.variables)
    assert list(stars.filter(old.columns)) == list(old) and stars.score.equals(old.score)
    np.testing.assert_allclose(stars.significance, old.significance, atol=1e-4)
    assert_same_members(stars, old)
    assert final_fit(reopen("finished"), 0).description.variables["score"] == pytest.approx(
        float(survey.streams.score[0]), 1e-3
    )


def test_another_name_in_its_tracks_is_noticed(old, client):
    edit("tracks.csv", "Mine", "Ours")
    survey = sf_dask.run("stars.parquet", "finished", RELEASED, client)
    assert survey.streams["name"].values.tolist() == ["Ours"] and star_table(survey).score.equals(old.score)


@pytest.mark.parametrize(("store", "change"), [("finished", ("226,1,1", "226,1,2")), ("searching", ("0.5", "0.7"))])
def test_another_mask_is_refused(store, change):
    edit("mask.csv", *change)
    with pytest.raises(sf_dask.InputError, match="the content of the mask has changed"):
        sf_dask.run("stars.parquet", store, RELEASED)


@pytest.mark.parametrize("store", ["searching", "writing", "growing"])
def test_a_killed_run_resumes_without_repeating_its_search(store, old, client, monkeypatch):
    saved = sum(
        -int(np.subtract(*map(int, path.stem.split("-")))) for path in Path(store).glob("work/scores/*10/*.npz")
    )
    seen, mh = At().watch(monkeypatch), [-2, -1.5] if store == "growing" else [-1.5]
    assert saved and "unfinished" in describe_store(store)
    survey = sf_dask.run("stars.parquet", store, RELEASED | {"mh": mh}, client)
    n_rows = sum(survey.attrs["counts"]["by_ssp"]["mh-1.5_age10"].values())
    assert sum(job.n_stars for job in seen.jobs.get("search", ())) == len(mh) * n_rows - saved
    scores = survey.stars.score_by_ssp.values[np.isin(survey.stars.source_id, old.index), -1, 0]
    # Another kind of processor finds other orbits for a few of the stars that were left to search.
    assert np.isclose(scores, old.score, atol=0.01).mean() >= (0.99 if store == "searching" else 1)
    assert survey.attrs["format_version"] == 3 and survey.streams["name"].values.tolist() == ["Mine"]
    assert_same_members(star_table(survey), old)


def test_it_grows(old, client, monkeypatch):
    seen = At().watch(monkeypatch)
    grown = sf_dask.run("stars.parquet", "finished", RELEASED | {"age": [10, 12]}, client)
    assert {job.label.split("SSP ")[1] for job in seen.jobs["search"] + seen.jobs["null_search"]} == {
        *("mh-1.5_age12", "mh-1.5_age12_scrambled")
    }
    np.testing.assert_array_equal(
        grown.stars.score_by_ssp.values[np.isin(grown.stars.source_id, old.index), 0, 0], old.score
    )
