import shutil
import warnings

import astropy.units as u
import healpy
import numpy as np
import pytest
import xarray
import xdggs
from fields import FIRST_STREAM_ID, SETTINGS, assert_same, star_table
from threadpoolctl import threadpool_limits

import sf_dask
from sf_dask.pipeline.partition.batches import gaps
from sf_dask.pipeline.stages.write import chunks


@pytest.mark.parametrize("group", ["stars", "maps", "streams"])
def test_plain_xarray_opens_each_group_with_units(small_survey, group):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        dataset = xarray.open_zarr(small_survey[0], group=group)
    assert len(dataset.variables) > 5
    for variable in dataset.drop_vars("cell_ids", errors="ignore").variables.values():  # xdggs allows it none
        u.Unit(variable.attrs["units"])


def test_xdggs_decodes_the_maps_as_plain_xarray_opens_them(small_survey):
    grid = xdggs.decode(xarray.open_zarr(small_survey[0], group="maps")).dggs.grid_info
    assert (2**grid.level, grid.indexing_scheme) == (small_survey[1].attrs["config"]["maps"]["nside"], "nested")


def test_the_root_says_how_it_was_made_and_every_row_is_accounted_for(small_survey, small_field):
    store, survey = small_survey
    attrs = xarray.open_zarr(store).attrs
    assert attrs["format_version"] == 3 and attrs["config"]["mh"] == [-2.0, -1.5]
    assert attrs["versions"]["numpy"] == np.__version__ and attrs["fingerprints"]["catalogue"][0]["hash"]
    dropped = dict(survey.attrs["counts"]["catalogue"])
    assert dropped.pop("rows read") == len(small_field)
    for tally in survey.attrs["counts"]["by_ssp"].values():
        assert sum(dropped.values()) + sum(tally.values()) == len(small_field)
    assert not (store / "work").exists()


def test_a_store_that_was_copied_in_part_is_refused(small_survey, tmp_path):
    shutil.copytree(small_survey[0], tmp_path / "copy", ignore=shutil.ignore_patterns("maps"))
    with pytest.raises(sf_dask.InputError, match=r"copy/maps/zarr\.json is missing.*Copy the store again"):
        sf_dask.open_survey(tmp_path / "copy")


def test_each_star_has_its_best_ssp_and_members_their_true_orbit(small_survey, small_field):
    survey = small_survey[1]
    stars, by_ssp = star_table(survey), survey.stars.score_by_ssp.values[:, :, 0]
    np.testing.assert_array_equal(stars.score, np.nanmax(by_ssp, axis=1))
    np.testing.assert_array_equal(stars.mh, survey.stars.mh_grid.values[np.nanargmax(by_ssp, axis=1)])
    np.testing.assert_allclose(stars.filter(regex="^score_").sum(axis=1), stars.score, atol=1e-3)
    members = stars[stars.index >= FIRST_STREAM_ID]
    truth = small_field.set_index("source_id").loc[members.index]
    assert members.mh.median() == -1.5
    assert np.median(abs(members.distance / truth.true_distance - 1)) < 0.04
    assert np.median(abs(members.radial_velocity - truth.true_radial_velocity)) < 15


def test_maps_equal_a_plain_binning_of_the_stars(small_survey):
    survey = small_survey[1]
    stars, maps = star_table(survey), survey.maps
    stars["cell"] = healpy.ang2pix(2 ** maps.cell_ids.attrs["level"], stars.l, stars.b, nest=True, lonlat=True)
    stars["one"] = survey.stars.score_by_ssp.values[:, 0, 0]
    cells, by_cell = np.arange(maps.sizes["cell"]), stars.groupby("cell")
    np.testing.assert_array_equal(maps.score.sel(mh=-2, age=10), by_cell.one.max().reindex(cells))
    np.testing.assert_array_equal(maps.n_stars.sel(mh=-2, age=10), by_cell.one.count().reindex(cells, fill_value=0))
    best = stars.loc[by_cell.score.idxmax()].set_index("cell").reindex(cells)
    np.testing.assert_array_equal(maps.best_score, best.score)
    np.testing.assert_array_equal(maps.best_mh, best.mh)


@pytest.mark.slow
def test_small_chunks_hold_the_same(small_field, small_survey, tmp_path, monkeypatch):
    from distributed import Client

    monkeypatch.setattr(chunks, "CHUNK_VALUES", 1000)
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with threadpool_limits(1), Client(**options) as threads:  # one BLAS thread, as worker processes have
        survey = sf_dask.run(small_field, tmp_path / "a", SETTINGS | {"mh": [-2, -1.5]}, threads)
    assert len(survey.stars.score.chunks[0]) > 5
    assert_same(survey, small_survey[1])


def test_gaps_are_what_the_finished_ranges_leave():
    rng = np.random.default_rng(0)
    for _ in range(200):
        done = sorted((range(*np.sort(rng.integers(0, 60, 2))) for _ in range(4)), key=lambda rows: rows.start)
        left = [row for gap in gaps(range(10, 50), done) for row in gap]
        assert left == [row for row in range(10, 50) if not any(row in rows for rows in done)]
