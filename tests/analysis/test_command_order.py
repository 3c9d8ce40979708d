"""One command after another: what the user gave still holds, and a command that was stopped can be repeated."""

import errno
import os
import shutil

import numpy as np
import pandas as pd
import pytest
from fields import GRID, assert_same, star_table

import sf_dask
from sf_dask.analysis import amending, measuring, refitting
from sf_dask.pipeline.reopening import reopen
from sf_dask.pipeline.stages.streams import FITS
from sf_dask.report.status import describe_store
from sf_dask.store.storage import Storage


def invented_trials(run, tile, shares, length_deg, seed):
    """Stands in for the injections, which are slow and do not matter here."""
    place, n_stars = FITS.load(run.storage, 0).description.track, 5 + 100 * shares[:, 0]
    columns = place["l"][len(place["l"]) // 2], place["b"][len(place["b"]) // 2], 12, n_stars, 50, length_deg
    return np.column_stack(np.broadcast_arrays(*columns, n_stars, n_stars > 30))


@pytest.fixture
def measure(monkeypatch):
    monkeypatch.setattr(measuring, "run_trials", invented_trials)
    return lambda store: sf_dask.completeness(store, trials=20, workers=1)


@pytest.fixture
def quick_fits(monkeypatch):
    """A fit gives the stored one, with the constraints that it was told."""

    def fit(run, stream, known, galaxy):
        return stored._replace(known=known)

    def use(store):
        nonlocal stored
        stored = FITS.load(reopen(store).storage, 0)
        monkeypatch.setattr(refitting, "final_fit", fit)

    stored = None
    return use


@pytest.fixture
def derived(small_survey, quick_fits, tmp_path):
    quick_fits(small_survey[0])
    sf_dask.refit(small_survey[0], tmp_path / "derived")
    return tmp_path / "derived"


def fail_at(patch, method, name, error):
    """Raise when a method of `Storage` first meets the file `name`."""
    usual = getattr(Storage, method)

    def failing(storage, *arguments):
        if name in arguments:
            raise error
        return usual(storage, *arguments)

    patch.setattr(Storage, method, failing)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name"),
    [
        ("put_in_place", "completeness"),
        ("write", "inventory.json"),
        ("write", "kept/inventory.json"),
    ],
)
def test_completeness_on_a_refit_finishes_after_a_full_disk(derived, small_survey, measure, monkeypatch, method, name):
    with monkeypatch.context() as patch, pytest.raises(sf_dask.RunError, match="no room left"):
        fail_at(patch, method, name, OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)))
        measure(derived)
    assert "putting the results in place" in describe_store(derived)
    with pytest.raises(sf_dask.InputError, match=r"unfinished\. Repeat the command"):
        sf_dask.open_survey(derived)
    with pytest.raises(sf_dask.InputError, match="already holds a store"):  # its results are not thrown away
        sf_dask.refit(small_survey[0], derived, distance="12,1")
    assert measure(derived).completeness.sizes["trial"] == 20 and "are sound" in describe_store(derived)


@pytest.mark.slow
def test_a_refit_that_was_killed_as_it_finished_is_repeated(small_survey, quick_fits, tmp_path, monkeypatch):
    """A copy of the store at each of its last steps is what a kill there would leave."""
    quick_fits(small_survey[0])
    usual, left = Storage.write, []

    def copying(storage, name, content):
        usual(storage, name, content)
        if name in ("zarr.json", "inventory.json"):
            skipped = shutil.ignore_patterns("locks")
            left.append(shutil.copytree(storage.url, tmp_path / str(len(left)), ignore=skipped))

    with monkeypatch.context() as patch:
        patch.setattr(Storage, "write", copying)
        whole = sf_dask.refit(small_survey[0], tmp_path / "whole", distance="12,1")
    assert len(left) == 4
    for store in left:
        assert_same(sf_dask.refit(small_survey[0], store, distance="12,1"), whole)
        assert not (store / amending.WORK).exists()


@pytest.mark.slow
def test_maps_stay_only_while_they_hold(small_survey, small_field, measure, quick_fits, tmp_path, capsys):
    store = shutil.copytree(small_survey[0], tmp_path / "a")
    quick_fits(store)
    maps = measure(store).completeness
    assert sf_dask.refit(store, tmp_path / "b", distance="12,1").completeness.identical(maps)
    assert "chance" not in sf_dask.refit(store, tmp_path / "c", potential="mcmillan17").completeness
    assert "has none" in capsys.readouterr().err
    marked = measure(tmp_path / "c")
    assert "search's potential" in marked.completeness.attrs["warning"] in marked.attrs["warnings"]

    for cure in measure, lambda store: sf_dask.run(small_field, store, GRID):
        (store / "completeness/trial_l/c/0").unlink()
        with pytest.raises(sf_dask.InputError, match=r"trial_l/c/0 is missing.*repeat `sf-dask completeness`"):
            sf_dask.open_survey(store)
        assert cure(store).completeness.identical(maps) == (cure is measure)
    assert "maps will be removed" in capsys.readouterr().err and "are sound" in describe_store(store)


@pytest.mark.slow
def test_what_refit_was_told_holds_after_trace(small_survey, small_field, measure, tmp_path, capsys):
    row, members = small_survey[1].streams.sel(stream=0), star_table(small_survey[1]).query("stream == 0").index[::4]
    truth = small_field.set_index("source_id").true_radial_velocity[members]
    track = pd.DataFrame({name: row[f"track_{name}"].values for name in ("ra", "dec", "pmra", "pmdec")})
    track.assign(stream="Here").to_csv(tmp_path / "here.csv", index=False)
    track.assign(stream="Far", dec=track.dec - 60).to_csv(tmp_path / "far.csv", index=False)
    velocities = pd.DataFrame({"source_id": members, "rv": truth.values, "e_rv": 1.0})
    sf_dask.refit(small_survey[0], tmp_path / "a", velocities=velocities, distance="12,0.05", potential="mcmillan17")
    measure(tmp_path / "a")

    traced = sf_dask.trace(tmp_path / "a", tmp_path / "b", known_tracks=tmp_path / "here.csv")
    row = traced.streams.sel(stream=0)
    assert row.n_velocities >= 10 and row.radial_velocity_error < 2 and row.potential == "mcmillan17"
    assert (
        row.distance_error < 0.07 and "chance" not in traced.completeness and "not used" not in capsys.readouterr().err
    )

    # A store without the stream still remembers what holds for the whole survey.
    assert not sf_dask.trace(tmp_path / "a", tmp_path / "c", known_tracks=tmp_path / "far.csv").streams.sizes["stream"]
    assert "lies at none of the targets" in capsys.readouterr().err
    row = sf_dask.trace(tmp_path / "c", tmp_path / "d", known_tracks=tmp_path / "here.csv").streams.sel(stream=0)
    assert row.n_velocities >= 10 and row.potential == "mcmillan17" and row.distance_error > 0.1
