import numpy as np
import pytest
from astropy.table import Table
from fields import star_table

from sf_dask import InputError
from sf_dask.report.export import check_target, export_store, export_table


@pytest.mark.parametrize("extension", ["parquet", "csv", "fits", "ecsv", "vot"])
def test_astropy_reads_the_stars_back(small_survey, extension, tmp_path):
    survey, path = small_survey[1], tmp_path / f"stars.{extension}"
    export_table(survey.stars, "star", str(path))
    table, stars = Table.read(path), star_table(survey)
    assert table.colnames[0] == "source_id" and set(table.colnames[1:]) == set(stars.columns)
    np.testing.assert_array_equal(table["source_id"], stars.index)
    np.testing.assert_allclose(table["score"], stars.score, rtol=1e-6)
    if extension not in ("csv", "parquet"):
        assert table["distance"].unit == "kpc"


def test_an_unknown_format_and_an_existing_file_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        check_target(str(tmp_path / "a.csv"), overwrite=False)
    with pytest.raises(InputError, match=r"\.parquet"):
        check_target(str(tmp_path / "a.xlsx"), overwrite=False)


@pytest.mark.parametrize("extension", ["csv", "fits", "vot", "ecsv", "parquet"])
def test_streams_and_their_tracks_are_exported(small_survey, extension, tmp_path):
    store, survey = small_survey
    export_store(str(store), {name: str(tmp_path / f"{name}.{extension}") for name in ("streams", "tracks")}, False)
    streams, tracks = (Table.read(tmp_path / f"{name}.{extension}") for name in ("streams", "tracks"))
    assert list(streams["name"]) == list(survey.streams["name"].values) and streams["n_members"][0] > 40
    np.testing.assert_allclose(tracks["distance"], survey.streams.track_distance.values.ravel())


@pytest.mark.parametrize(("extension", "expected"), [("csv", "'=Fjörm"), ("fits", "=Fj\\xf6rm"), ("vot", "=Fjörm")])
def test_a_name_from_a_users_file_stays_text(small_survey, extension, expected, tmp_path):
    streams = small_survey[1].streams.copy(deep=True)
    streams["name"].values[0] = "=Fjörm"
    export_table(streams, "stream", str(tmp_path / f"a.{extension}"))
    assert Table.read(tmp_path / f"a.{extension}")["name"][0] == expected


@pytest.mark.parametrize("extension", ["csv", "fits", "vot", "ecsv", "parquet"])
def test_no_streams_make_an_empty_table(small_survey, extension, tmp_path):
    export_table(small_survey[1].streams.isel(stream=[]), "stream", str(tmp_path / f"a.{extension}"))
    table = Table.read(tmp_path / f"a.{extension}")
    assert len(table) == 0 and "false_alarm" in table.colnames
