"""A finished store, run again with other settings; and what it keeps for a fit."""

import shutil
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray
from faults import At, interrupt
from fields import GRID, SETTINGS, assert_same, field_with_stream, mock_field, star_table, stream_at

import sf_dask
from sf_dask.dynamics.frames import galactic_to_icrs
from sf_dask.pipeline.reopening import reopen
from sf_dask.pipeline.stages.candidates import CANDIDATES
from sf_dask.pipeline.stages.streams import FITS, final_fit
from sf_dask.report.status import describe_store
from sf_dask.store.storage import Storage

STRICTER = GRID | {"streams": {"min_membership": 0.97}}


@pytest.fixture
def store(small_survey, tmp_path):
    return shutil.copytree(small_survey[0], tmp_path / "out")


def marks(store, pattern):
    return {path: path.stat().st_mtime_ns for path in store.glob(pattern) if path.is_file()}


def test_stricter_membership_redoes_the_last_stages_and_says_so(small_field, store, client, monkeypatch, capsys):
    before, untouched = star_table(sf_dask.open_survey(store)), marks(store, "stars/score/**/*")
    seen = At().watch(monkeypatch)
    survey = sf_dask.run(small_field, store, STRICTER, client)
    assert "streams.min_membership was 0.7 and is now 0.97. Redoing: members, write." in capsys.readouterr().err
    assert list(seen.jobs) == ["members", "write"] and marks(store, "stars/score/**/*") == untouched
    members = star_table(survey).query("stream == 0").index
    assert members.equals(before.query("membership > 0.97").index) and 0 < len(members) < (before.stream == 0).sum()
    assert survey.streams.n_members.values.tolist() == [len(members)] and not (store / "work").exists()
    assert survey.attrs["config"]["streams"]["min_membership"] == 0.97


def test_other_settings_give_what_a_fresh_run_gives_and_the_first_ones_the_first_result(
    small_field, small_survey, store, client, tmp_path, monkeypatch
):
    other = GRID | {"maps": {"nside": 32}, "streams": {"calibration": "neighbours", "max_false_alarm": 0.01}}
    fresh, seen = sf_dask.run(small_field, tmp_path / "fresh", other, client), At().watch(monkeypatch)
    redone = sf_dask.run(small_field, store, other, client)
    assert_same(redone, fresh)
    assert redone.attrs == fresh.attrs and not (store / "calibration").exists()
    assert_same(sf_dask.run(small_field, store, GRID, client), small_survey[1])
    assert "null_search" in seen.jobs and not {"ingest", "field", "search"} & set(seen.jobs)


def test_old_results_stay_readable_until_the_new_are_whole(small_field, small_survey, store, client, monkeypatch):
    for change in {"max_false_alarm": 1e-300}, {"min_membership": 0.97}:
        At(write=interrupt).watch(monkeypatch)
        with pytest.raises(KeyboardInterrupt):
            sf_dask.run(small_field, store, GRID | {"streams": change}, client)
        assert_same(sf_dask.open_survey(store), small_survey[1])
        assert "members, " in describe_store(store).split("Redoing")[1]

    usual, moved = Storage.put_in_place, []

    def crashing(storage, *paths):
        moved.append(paths)
        return usual(storage, *paths) if len(moved) < 3 else 1 / 0

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Storage, "put_in_place", crashing)
        sf_dask.run(small_field, store, STRICTER, client)
    with pytest.raises(sf_dask.InputError, match="unfinished"):  # and so no mixture of old and new
        sf_dask.open_survey(store)
    seen = At().watch(monkeypatch)
    stars = star_table(sf_dask.run(small_field, store, STRICTER, client))
    assert not seen.jobs and (stars.stream == 0).equals(star_table(small_survey[1]).membership > 0.97)


def test_a_track_s_name_and_motion_count(small_field, small_survey, store, client, tmp_path):
    row, path = small_survey[1].streams.sel(stream=0), tmp_path / "tracks.csv"
    for name, sign, expected in ("Mine", 1, "Mine"), ("Ours", 1, "Ours"), ("Ours", -1, row["name"].item()):
        motion = {"pmra": sign * row.track_pmra, "pmdec": sign * row.track_pmdec}
        pd.DataFrame({"stream": name, "ra": row.track_ra, "dec": row.track_dec} | motion).to_csv(path, index=False)
        survey = sf_dask.run(small_field, store, GRID | {"known_tracks": path}, client)
        assert survey.streams["name"].values.tolist() == [expected]


@pytest.mark.parametrize("change", [{"streams": {"find_compact_objects": False}}, {"tube": {"width_pc": 80}}])
def test_what_would_change_the_search_is_refused(small_field, store, change):
    before = marks(store, "**/*")
    with pytest.raises(sf_dask.InputError, match="holds another search") as refusal:
        sf_dask.run(small_field, store, GRID | {"maps": {"nside": 32}} | change)
    assert "nside" not in str(refusal.value) and marks(store, "**/*") == before


def test_a_fit_runs_from_the_store_alone(small_survey):
    """Its catalogue was a table in memory, so there is no file to read."""
    run = reopen(small_survey[0])
    again, kept = final_fit(run, 0), FITS.load(run.storage, 0)
    np.testing.assert_allclose(again.description.track["distance"], kept.description.track["distance"], rtol=1e-3)
    np.testing.assert_array_equal(again.description.stars["row"], kept.description.stars["row"])
    assert again.description.variables["score"] == pytest.approx(float(small_survey[1].streams.score[0]), abs=0.01)


def test_a_refresh_mends_what_a_store_keeps(small_field, small_survey, store, client, monkeypatch):
    (store / "kept/fits/0.npz").write_bytes(b"")
    with pytest.raises(sf_dask.InputError, match=r"kept/fits/0\.npz is cut short.*repeat the `run`"):
        reopen(store)
    seen = At().watch(monkeypatch)
    assert_same(sf_dask.run(small_field, store, GRID, client, refresh=True), small_survey[1])
    assert "final_fits" in seen.jobs and not {"search", "null_search"} & set(seen.jobs)


def test_each_row_is_searched_with_its_measurements_or_has_a_cause(client, tmp_path):
    rows, mask = field_with_stream(30, 55, density=0.004).assign(ruwe=1.0), tmp_path / "mask.csv"
    rows.loc[0, "pmra"], rows.loc[1, "ruwe"], rows.loc[2, "phot_g_mean_mag"] = np.nan, 3, 19.5
    mask.write_text("ra,dec,radius_deg,pm_spread\n{},{},1,0.3\n".format(*galactic_to_icrs(30, 55)))
    settings, given = SETTINGS | {"quality": "ruwe < 1.4", "mask": mask}, pd.concat([rows, rows[-1:]])
    survey = sf_dask.run(given, tmp_path / "out", settings, client)
    stars, cut = star_table(survey), xarray.open_zarr(tmp_path / "out", group="cut")
    causes = pd.Series(np.array(cut.cause.attrs["causes"])[cut.cause.values], cut.source_id.values)
    assert Counter([*stars.index, *causes.index]) == Counter(given.source_id)
    assert causes[rows.source_id[:3]].tolist() == ["no proper motion", "fails ruwe < 1.4", "fainter than the limit"]
    counts = survey.attrs["counts"]["catalogue"] | survey.attrs["counts"]["by_ssp"]["mh-1.5_age10"]
    assert dict(Counter(causes)) == {
        cause: n for cause, n in counts.items() if n and cause not in ("rows read", "searched")
    }
    assert {"repeated", "in a cluster or dwarf galaxy", "parallax cut", "distance cut"} <= set(causes)
    for name in "pmra", "pmra_error", "pmdec", "pmdec_error", "parallax", "parallax_error", "radial_velocity_error":
        np.testing.assert_allclose(
            stars[f"observed_{name}"], rows.set_index("source_id")[name][stars.index], 1e-5, 1e-5
        )

    mask.write_text(mask.read_text().replace("0.3\n", "0.6\n"))
    with pytest.raises(sf_dask.InputError, match="the content of the mask has changed"):
        sf_dask.run(given, tmp_path / "out", settings, client)


def test_a_long_stream_is_fitted_by_one_tile_and_then_by_one_task(client, tmp_path, monkeypatch):
    stream = stream_at(200, 80, (9.0, 2.0, -6.0, 50.0), n_stars=200, length_deg=30)
    seen = At(write=interrupt).watch(monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        sf_dask.run(pd.concat([mock_field(200, 80, 17, density=0.006), stream]), tmp_path, SETTINGS, client)
    tiles = [int(path.stem) for path in tmp_path.glob("work/candidates/*.npz")]
    fits = [found for tile in tiles for found in CANDIDATES.load(Storage.at(tmp_path), tile).candidates]
    fits = [found for found in fits if not found.reason]
    assert len(tiles) > 3 and len(fits) == 1 and np.ptp(fits[0].piece.model.extent) > 27
    assert [job.label for job in seen.jobs["final_fits"]] == ["stream 0"] and (tmp_path / "work/fits/0.npz").exists()
