"""The sample must show the true sky, however the input is ordered and stored."""

import healpy
import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

from sf_dask.catalogue.sources import inspect_catalogue
from sf_dask.dynamics.frames import icrs_to_galactic
from sf_dask.pipeline.partition.sky import pixels_of
from sf_dask.planning.census import Census
from sf_dask.planning.sample import Limits, take_sample
from sf_dask.settings import Config

CONFIG = Config(dust="none", photometry="none", sky_check="warn")  # the stars below are no likely ones
N_ROWS = 60_000


@pytest.fixture(scope="module")
def sorted_sky():
    """Crowded to the north, where half of the stars are too near. In the order of Gaia's own files."""
    rng = np.random.default_rng(1)
    ra, dec = rng.uniform(0, 360, N_ROWS), np.degrees(np.arcsin(1 - 2 * rng.random(N_ROWS) ** 1.5))
    near = (dec > 30) & (rng.random(N_ROWS) < 0.5)
    table = pd.DataFrame({"ra": ra, "dec": dec, "parallax": 5.0 * near, "pmra": rng.normal(0, 3, N_ROWS), "pmdec": 1.0})
    table = table.assign(parallax_error=0.1, pmra_error=0.1, pmdec_error=0.1).round(4)
    return table.iloc[np.argsort(healpy.ang2pix(1024, ra, dec, nest=True, lonlat=True))]


def census_of(paths, limits):
    rng = np.random.default_rng(0)
    sample = take_sample(inspect_catalogue(list(map(str, paths)), CONFIG).parts, CONFIG, limits, rng)
    return sample, Census(sample, CONFIG, rng)


def true_counts(table, level):
    l, b = icrs_to_galactic(*table[table.parallax == 0][["ra", "dec"]].to_numpy().T)
    return np.bincount(pixels_of({"l": l, "b": b}, level), minlength=12 * 4**level)


def write(table, folder, name, n_files):
    for number, rows in enumerate(np.array_split(np.arange(len(table)), n_files)):
        path, piece = folder / f"{number}.{name}", table.iloc[rows]
        if name == "parquet":
            piece.to_parquet(path, index=False)
        elif name == "fits":
            Table.from_pandas(piece).write(path)
        else:
            piece.to_csv(path, index=False)
        yield path


@pytest.mark.parametrize(("name", "n_files"), [("parquet", 1), ("csv", 1), ("fits", 3), ("csv.gz", 80)])
def test_a_small_sample_of_sorted_input_maps_the_whole_sky(sorted_sky, tmp_path, name, n_files):
    limits = Limits(stars=8000, plain_bytes=600_000, slices=150, gzipped_bytes=1, gzipped_files=40)
    sample, census = census_of(write(sorted_sky, tmp_path, name, n_files), limits)
    truth = true_counts(sorted_sky, 0)
    assert len(sample.stars) <= limits.stars
    assert sample.counts["rows read"] == pytest.approx(N_ROWS, rel=0.05)
    assert census.sky.n_stars == pytest.approx(truth.sum(), rel=0.05)
    assert np.abs(census.sky.sizes(0) - truth).sum() < 0.15 * truth.sum()
    assert len(census.sky.occupied(3)) > 0.95 * 768  # the gaps between slices are not taken for empty sky


def test_small_input_is_counted_exactly(sorted_sky, tmp_path):
    _, census = census_of(write(sorted_sky, tmp_path, "csv", 2), Limits())
    np.testing.assert_array_equal(census.sky.counts, true_counts(sorted_sky, 8))


def test_look_alikes_have_the_true_density_and_do_not_move_as_one(sorted_sky, tmp_path):
    _, census = census_of(write(sorted_sky, tmp_path, "parquet", 1), Limits(stars=3000))
    cells = np.arange(4, 8)
    stars = census.stars_of(cells, 0, 1.0)
    assert set(pixels_of(stars, 0)) == set(cells)
    assert len(stars) == pytest.approx(true_counts(sorted_sky, 0)[cells].sum(), rel=0.15)
    assert len(stars) > 3 * len(census.stars)
    assert len(np.unique(stars["l"])) > 0.99 * len(stars) < len(np.unique(stars["pm_b"]))
    assert len(census.stars_of(cells, 0, 0.25)) == pytest.approx(len(stars) / 4, abs=2)
