import shutil

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from faults import At, interrupt
from fields import FIRST_STREAM_ID, SETTINGS, assert_same, field_with_stream, mock_field, star_table, stream_at

import sf_dask


class BeforeTheSearch(At):
    def begin(self, meter, jobs):
        if meter.stage == "search":
            interrupt()


@pytest.fixture
def in_windows(client, tmp_path, monkeypatch):
    """Gives a survey for each size of window. They share the stages before the search, which know of no windows."""

    def surveys(catalogue, settings, nsides):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            BeforeTheSearch().watch(patch)
            sf_dask.run(catalogue, tmp_path / "start", settings, client)
        for nside in nsides:
            store, seen = shutil.copytree(tmp_path / "start", tmp_path / str(nside)), At().watch(monkeypatch)
            yield sf_dask.run(catalogue, store, settings | {"window_nside": nside}, client)
            assert not nside or {2 ** job.cell[0] for job in seen.jobs["search"]} == {nside}

    return surveys


@pytest.mark.parametrize(("l", "b", "statistic"), [(0, 42, "ratio"), (200, 89.5, "ratio"), (45, -89, "paper")])
def test_windows_batches_and_row_order_change_nothing(l, b, statistic, client, tmp_path):
    catalogue, settings = field_with_stream(l, b), SETTINGS | {"statistic": statistic}
    whole = sf_dask.run(catalogue, tmp_path / "a", settings | {"window_nside": 1}, client)
    shuffled = Table.from_pandas(catalogue.sample(frac=1, random_state=1))
    tiled = sf_dask.run(shuffled, tmp_path / "b", settings | {"window_nside": 16, "batch_seconds": 0.03}, client)
    assert_same(whole, tiled)
    assert (star_table(whole).nlargest(30, "score").index >= FIRST_STREAM_ID).sum() >= 26


def test_a_field_wider_than_the_halo_has_no_seams(in_windows):
    """Near stars have the widest tubes, so they are the ones to show a halo that is too short."""
    stream = stream_at(100, 60, (4.5, 8.0, 9.0, 60.0), n_stars=120, length_deg=40)
    catalogue = pd.concat([mock_field(100, 60, 20, density=0.008), stream], ignore_index=True)
    assert_same(*in_windows(catalogue, SETTINGS, (1, 8)))


@pytest.mark.slow
def test_one_worker_and_several_files_give_the_same(small_field, small_survey, tmp_path):
    table = small_field.drop(columns=["true_distance", "true_radial_velocity"])
    table[:3000].to_parquet(tmp_path / "a.parquet")
    Table.from_pandas(table[3000:]).write(tmp_path / "b.fits")
    files = [tmp_path / "b.fits", tmp_path / "a.parquet"]
    assert_same(sf_dask.run(files, tmp_path / "out", SETTINGS | {"mh": "-2,-1.5", "workers": 1}), small_survey[1])


def test_an_ssp_scores_the_same_alone_and_a_repeated_row_counts_once(small_field, small_survey, client, tmp_path):
    alone = sf_dask.run(pd.concat([small_field, small_field[-50:]]), tmp_path / "a", SETTINGS, client)
    in_grid = small_survey[1].stars.score_by_ssp.values[:, 1, 0]
    np.testing.assert_array_equal(alone.stars.score.values, in_grid[np.isfinite(in_grid)])
    assert alone.attrs["counts"]["catalogue"]["repeated"] >= 45


def test_the_sparse_sky_runs_as_an_all_sky_input(shared, in_windows):
    surveys = list(in_windows(shared / "fields/dr2_sparse_sky.parquet", {"release": "dr2"}, (None, 2)))
    assert_same(*surveys)
    stars = star_table(surveys[0])
    assert len(stars) > 10_000 and stars.index.is_unique
    assert stars.b.min() < -80 and stars.b.max() > 80


def test_the_full_grid_and_a_galpy_potential_run_on_workers(small_field, client, tmp_path):
    from galpy.potential import MWPotential2014

    settings = SETTINGS | {"search": "exhaustive", "potential": MWPotential2014, "trials": {"pm_samples": 3}}
    stars = star_table(sf_dask.run(small_field[-500:], tmp_path / "out", settings, client))
    assert stars.nlargest(20, "score").index.isin(small_field.source_id[-50:]).all()
