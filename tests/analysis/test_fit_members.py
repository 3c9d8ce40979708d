"""`fit-members`, and all that can be done with its store."""

import shutil

import matplotlib
import numpy as np
import pandas as pd
import pytest
from fields import FLAGS, SETTINGS, assert_same, mock_field, stream_at
from typer.testing import CliRunner

import sf_dask
from sf_dask import InputError, cli, plots
from sf_dask.pipeline.stages import given
from sf_dask.report.export import export_store
from sf_dask.report.page import render
from sf_dask.report.status import describe_store
from sf_dask.report.summary import summarise

IN_PROCESS = SETTINGS | {"workers": 1, "maps": {"nside": 8}}
N_INTERLOPERS = 6


@pytest.fixture(scope="module")
def table():
    """A deep stream with interlopers; a near one with velocities and a wide gap; and three stars of the first."""
    far = stream_at(0.0, 50.0, n_stars=40, mag_limit=20)
    interlopers = mock_field(0.0, 50.0, 3.0, density=0.004).head(N_INTERLOPERS)
    near = stream_at(150.0, 50.0, (4.0, 12.0, -8.0, 30.0), n_stars=70, length_deg=70, width_pc=20, seed=1)
    near = near.assign(source_id=near["source_id"] + 1000, radial_velocity=near["true_radial_velocity"])
    near = near.sort_values("ra").assign(radial_velocity_error=2.0).iloc[np.r_[:25, 50:70]]
    groups = {"far, 10": pd.concat([far, interlopers]), "far, 9": far.head(3), "near": near}
    return pd.concat([rows.assign(stream=name) for name, rows in groups.items()], ignore_index=True)


@pytest.fixture(scope="module")
def store(table, tmp_path_factory):
    sf_dask.fit_members(table, path := tmp_path_factory.mktemp("members") / "members.zarr", IN_PROCESS)
    return path


@pytest.fixture(scope="module")
def survey(store):
    return sf_dask.open_survey(store)


def members_of(survey, name, table):
    found = survey.stream(name).members["source_id", "stream_distance", "stream_radial_velocity"].to_pandas()
    return found.merge(table[table["stream"] == name], on="source_id")


def test_each_group_is_fitted_at_its_true_distance_and_velocity(survey, table):
    assert survey.streams["name"].values.tolist() == ["far, 10", "near"]
    far, near = (members_of(survey, name, table) for name in ("far, 10", "near"))
    assert len(far) >= 39 and len(near) >= 43  # and so on both sides of the gap
    for found in far, near:
        assert np.median(found["stream_distance"] / found["true_distance"]) == pytest.approx(1, abs=0.1)
    assert np.median(abs(near["stream_radial_velocity"] - near["true_radial_velocity"])) < 3
    assert survey.streams["n_velocities"][1] >= 43 and survey.streams["radial_velocity_error"][1] < 3


def test_no_row_is_dropped_and_interlopers_are_unlikely(survey, table):
    assert survey.attrs["counts"]["catalogue"] == {"rows read": len(table)} and survey.stars.sizes["star"] == len(table)
    assert 19.5 < survey.attrs["config"]["mag_limit"] == pytest.approx(table["phot_g_mean_mag"].max(), abs=0.01)
    strays = np.isin(survey.stars["source_id"], table["source_id"][40 : 40 + N_INTERLOPERS])
    assert strays.sum() == N_INTERLOPERS and (survey.stars["membership"].values[strays] < 0.1).all()
    assert (survey.stars["given_stream"].values[strays] == 0).all()
    assert "likely interlopers" in summarise(survey)


def test_nothing_that_needs_a_search_is_invented(survey):
    for group, names in (
        (survey.streams, ["significance", "false_alarm", "detection_score"]),
        (survey.stars, ["significance", "score", "distance", "radial_velocity", "score_by_ssp"]),
        (survey.maps, ["best_score", "best_significance"]),
    ):
        assert [name for name in names if not np.isnan(group[name].values).all()] == []


def test_a_small_group_is_rejected_and_its_stars_stay_in_their_other_group(store, survey, table):
    assert survey.rejected[["name", "reason", "n_given"]].to_pandas().values.tolist() == [
        ["far, 9", "too few members", 3]
    ]
    assert any("group far, 9" in warning for warning in survey.attrs["warnings"])
    told = sf_dask.explain(store, table["source_id"][[0, 40]])
    assert told["fate"].tolist() == ["member", "field"]
    assert "group far, 9" in told["explanation"].iloc[0] and "stream 0 (far, 10)" in told["explanation"].iloc[0]
    assert "nan" not in "".join(told["explanation"])


def test_the_store_can_be_shown_and_exported(store, survey, table, tmp_path):
    assert "complete, with 94 stars and 2 streams" in describe_store(store, verify=True)
    files = {name: str(tmp_path / f"{name}.csv") for name in ("stars", "streams", "tracks")}
    export_store(str(store), files | {"galstreams": str(tmp_path / "tracks")}, False)
    assert sorted(pd.read_csv(files["stars"])["source_id"]) == sorted(table["source_id"])
    matplotlib.use("agg")
    assert "given" in plots.sky_map(survey).texts[0].get_text()
    matplotlib.pyplot.close("all")


@pytest.mark.slow
def test_the_report_lists_streams_and_rejected_groups(survey):
    page = render(survey, "members")
    assert 'id="stream-1"' in page and "far, 9" in page and "Significances are" not in page


def test_what_needs_a_search_is_refused(store, table, tmp_path):
    (clusters := tmp_path / "clusters.csv").write_text("ra,dec,distance,pmra,pmdec\n229,0,20,-2,-2\n")
    for command in (
        lambda: sf_dask.run(table, store, SETTINGS),
        lambda: sf_dask.completeness(store),
        lambda: sf_dask.trace(store, tmp_path / "traced.zarr", progenitors=[clusters]),
        lambda: export_store(str(store), {"map": str(tmp_path / "map.fits")}, False),
        lambda: export_store(str(store), {"stars": str(tmp_path / "stars.csv")}, False, min_significance=5),
    ):
        with pytest.raises(InputError, match="was made by `fit-members`"):
            command()
    assert list(tmp_path.iterdir()) == [clusters]


def test_only_the_same_command_may_use_the_store(store, table, capsys):
    sf_dask.fit_members(table, store, IN_PROCESS)
    assert "already complete" in capsys.readouterr().err
    with pytest.raises(InputError, match="grouped otherwise"):
        sf_dask.fit_members(table.assign(stream=table["stream"][::-1].values), store, IN_PROCESS)
    with pytest.raises(InputError, match="dust was none and is now sfd"):
        sf_dask.fit_members(table, store, IN_PROCESS | {"dust": "sfd"})


@pytest.mark.slow
def test_refit_takes_velocities_a_distance_and_a_potential(store, survey, table, tmp_path):
    night = table[["source_id"]].assign(radial_velocity=table["true_radial_velocity"], radial_velocity_error=1.0)[:10]
    known = {"velocities": night, "distance": (12.0, 0.1), "potential": "mcmillan17"}
    after = sf_dask.refit(store, tmp_path / "after.zarr", stream="far, 10", **known)
    row = after.streams.isel(stream=0)
    assert row["n_velocities"] == 10 and row["n_members"] >= 39 and row["potential"] == "mcmillan17"
    assert (
        row["distance_error"] < 0.15 and row["radial_velocity_error"] < survey.streams["radial_velocity_error"][0] / 2
    )
    assert np.isnan(row["significance"]) and after.rejected.sizes["fit"] == 1


def test_real_workers_give_the_same_store_and_mend_it(client, store, survey, table, tmp_path):
    copy = shutil.copytree(store, tmp_path / "copy.zarr")
    shutil.rmtree(copy / "streams/distance")
    assert_same(sf_dask.fit_members(table, copy, IN_PROCESS, client), survey)


@pytest.mark.slow
def test_a_failed_fit_stops_no_other_and_a_stopped_run_resumes(survey, table, tmp_path, monkeypatch):
    final_fit, fitted = given.final_fit, []

    def unlucky(run, stream):
        fitted.append(stream)
        if fitted[1:] == [1]:
            raise KeyboardInterrupt
        if stream == 0:
            raise np.linalg.LinAlgError("Singular matrix")
        return final_fit(run, stream)

    monkeypatch.setattr(given, "final_fit", unlucky)
    with pytest.raises(KeyboardInterrupt):
        sf_dask.fit_members(table, tmp_path / "out.zarr", IN_PROCESS)
    assert "unfinished" in describe_store(tmp_path / "out.zarr")
    monkeypatch.setattr(given, "first_fit", None)
    resumed = sf_dask.fit_members(table, tmp_path / "out.zarr", IN_PROCESS)
    assert fitted == [0, 1, 1] and resumed.streams["name"].values.tolist() == ["near"]
    assert "Singular matrix" in resumed.rejected["reason"].values[1]
    assert resumed.streams["distance"][0] == survey.streams["distance"][1]
    assert len(resumed.stream(0).members) == len(survey.stream("near").members)


@pytest.mark.slow
def test_the_command_fits_a_table_without_groups_as_one_stream(table, tmp_path):
    table[:40].drop(columns="stream").to_csv(file := tmp_path / "one.csv", index=False)
    flags = "--out", tmp_path / "one.zarr", "--workers", 1, "--mag-limit", 19.5, "--lmc", "1e11", *FLAGS
    result = CliRunner().invoke(cli.app, list(map(str, ["fit-members", file, *flags])), catch_exceptions=False)
    n_faint = (table["phot_g_mean_mag"][:40] > 19.5).sum()
    assert n_faint and f" {n_faint}  dropped: fainter than the limit" in result.stdout
    (name,) = (streams := sf_dask.open_survey(tmp_path / "one.zarr").streams)["name"].values
    assert name and name in result.stdout and 3e10 < streams["lmc_mass"] < 3e11


@pytest.mark.slow
def test_a_store_whose_groups_are_all_rejected_is_whole(table, tmp_path):
    rows = table[:4].assign(stream=["a", "a", "a", "b"], pmra=[1.0, 2.0, 3.0, np.nan])
    survey = sf_dask.fit_members(rows, tmp_path / "none.zarr", IN_PROCESS)
    assert survey.streams.sizes["stream"] == 0 and survey.rejected["n_given"].values.tolist() == [3, 0]
    assert "no proper motion" in sf_dask.explain(tmp_path / "none.zarr", rows["source_id"][3])["explanation"].item()
    assert "2  groups rejected" in summarise(survey)


@pytest.mark.slow
def test_real_streams_near_and_far_keep_their_members(shared, tmp_path):
    atlas = pd.read_csv(shared / "atlas/members.csv.gz").query("stream in (27, 87)")  # New-7 and Tucana III
    settings = {"preset": "atlas", "dust": "none", "columns": {"phot_g_mean_mag": "g0", "bp_rp": "bp_rp0"}}
    streams = sf_dask.fit_members(atlas, tmp_path / "atlas.zarr", settings | {"workers": 1}).streams
    assert streams["name"].values.tolist() == ["27", "87"]
    assert (streams["n_members"].values > 0.9 * atlas.groupby("stream").size().values).all()
    # The first is that of the members' mean parallax, and the second that of the dwarf galaxy itself.
    assert streams["distance"].values == pytest.approx([4.3, 25.1], rel=0.2)
