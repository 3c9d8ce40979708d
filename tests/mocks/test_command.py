import sys

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from scipy.spatial import KDTree

from sf_dask import cli
from sf_dask.catalogue.dust import load_dust
from sf_dask.catalogue.sources import inspect_catalogue, read_stars
from sf_dask.dynamics.frames import icrs_to_galactic
from sf_dask.errors import InputError
from sf_dask.mocks import command, output, sky
from sf_dask.mocks.areas import Cone
from sf_dask.mocks.command import write_mock
from sf_dask.mocks.field import mock_field
from sf_dask.populations.grid import builtin_isochrone
from sf_dask.populations.isochrone import subdivide
from sf_dask.settings import Config

SMALL = {"radius": 1.5, "density": 0.2}


def as_searched(*paths, **settings):
    config = Config(**settings)
    parts = inspect_catalogue([str(path) for path in paths], config).parts
    stars = np.concatenate([chunk for part in parts for chunk, _ in read_stars(part, config, load_dust(config.dust))])
    return pd.DataFrame(stars).set_index("source_id").sort_index()


def truth_of(path):
    return pd.read_csv(f"{path}.truth.csv").set_index("source_id")


def test_every_format_holds_the_same_stars(tmp_path, monkeypatch):
    monkeypatch.setattr(output, "ROWS_AT_ONCE", 100)
    for name in ("f.parquet", "f.csv", "f.fits", "parts"):
        write_mock(tmp_path / name, stream=["smeared"], **SMALL)
    expected, parts = as_searched(tmp_path / "f.parquet"), sorted((tmp_path / "parts").iterdir())
    assert len(parts) > 1
    for paths in ([tmp_path / "f.csv"], [tmp_path / "f.fits"], parts):
        pd.testing.assert_frame_equal(as_searched(*paths), expected)
    assert (
        Table.read(tmp_path / "f.fits")["source_id"].tolist() == pd.read_csv(tmp_path / "f.csv")["source_id"].tolist()
    )


def test_streams_are_added_to_the_same_field_and_nothing_marks_them(tmp_path):
    write_mock(tmp_path / "bare.parquet", **SMALL)
    write_mock(tmp_path / "f.parquet", stream=["distance=8,n_stars=400,mh=-2"], random_streams=2, **SMALL)
    bare, stars = (pd.read_parquet(tmp_path / name).set_index("source_id") for name in ("bare.parquet", "f.parquet"))
    truth = truth_of(tmp_path / "f.parquet")
    pd.testing.assert_frame_equal(stars.drop(truth.index), bare)
    assert truth_of(tmp_path / "bare.parquet").empty
    assert stars.index.is_monotonic_increasing and stars.index.is_unique
    assert truth.groupby("stream").size()[0] == 400 and truth.groupby("stream").size().min() >= 50
    assert Cone(radius=1.5).contains(*icrs_to_galactic(stars["ra"], stars["dec"])).all()
    assert np.mean(truth.index % 2**48) / 2**48 == pytest.approx(0.5, abs=0.05)
    members = stars.loc[truth.index]
    bright = members["phot_g_mean_mag"] < 14.99
    assert bright.any() and members["radial_velocity"][bright].notna().all()
    pull = (members["parallax"] + 0.017 - 1 / truth["true_distance"]) / members["parallax_error"]
    assert (pull.mean(), pull.std()) == pytest.approx((0, 1), abs=0.13)


def test_the_search_s_defaults_take_off_the_dust_that_a_mock_s_put_on(tmp_path):
    for name, dust in (("dusty.parquet", {}), ("clear.parquet", {"dust": "none"})):
        write_mock(tmp_path / name, l=170, b=-35, radius=0.5, **dust)
    dusty, clear = as_searched(tmp_path / "dusty.parquet"), as_searched(tmp_path / "clear.parquet", dust="none")
    assert abs((dusty["colour"] - clear["colour"]).median()) < 0.002
    assert (as_searched(tmp_path / "dusty.parquet", dust="none")["colour"] - clear["colour"]).median() > 0.1


def test_a_crowded_cell_in_layers_keeps_its_counts_and_streams(tmp_path, monkeypatch):
    monkeypatch.setattr(sky, "DRAWS_PER_LAYER", 3000)
    write_mock(tmp_path / "f.parquet", radius=1, stream=["smeared"])
    stars = pd.read_parquet(tmp_path / "f.parquet")
    assert stars["source_id"].is_unique and stars["ra"].is_unique
    assert truth_of(tmp_path / "f.parquet").index.isin(stars["source_id"]).sum() == 50
    assert len(stars) - 50 == pytest.approx(len(mock_field(30, 55, 1)), rel=0.05)


def test_the_whole_sky_has_both_caps_and_an_nbody_stream(tmp_path):
    nbody = "nbody,particles=300,time_gyr=1,n_stars=10,tidal_radius_pc=70"
    write_mock(tmp_path / "f.csv", all_sky=True, min_latitude=85, density=0.05, stream=[nbody], random_streams=2)
    stars = as_searched(tmp_path / "f.csv")
    assert stars["b"].abs().min() == pytest.approx(85.01, abs=0.011)
    assert (stars["b"] > 0).mean() == pytest.approx(0.5, abs=0.05)
    assert truth_of(tmp_path / "f.csv").groupby("stream")["kind"].first().tolist() == ["nbody", "smeared", "smeared"]


@pytest.mark.parametrize("name", ["f.parquet", "parts"])
def test_nothing_is_replaced_unasked_or_by_a_failure(tmp_path, monkeypatch, name):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def full_disk(parts, path):
        output.write_catalogue(parts, path)
        raise OSError("No space left on device")

    write_mock(tmp_path / name, **SMALL)
    before = contents()
    with pytest.raises(InputError, match="--overwrite"):
        write_mock(tmp_path / name, **SMALL)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(command, "write_catalogue", full_disk)
        write_mock(tmp_path / name, seed=1, overwrite=True, **SMALL)
    assert contents() == before
    write_mock(tmp_path / name, seed=1, overwrite=True, **SMALL)
    assert contents() != before and contents().keys() == before.keys()


def test_a_folder_of_other_things_is_never_replaced(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(InputError, match="not one of a mock's parts"):
        write_mock(tmp_path, overwrite=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stream": ["spiral"]}, "no kind of stream"),
        ({"stream": ["nbody,width_pc=3"]}, "no key 'width_pc'"),
        ({"stream": ["distance=far"]}, "distance cannot be 'far'"),
        ({"stream": ["distance=-1"]}, "--stream 'distance=-1'.*positive"),
        ({"stream": ["n_stars=2.5"]}, "whole number"),
        ({"stream": ["l=3"]}, "one of l and b"),
        ({"stream": ["mh=-5"]}, r"\[M/H\] -5"),
        ({"stream": ["nbody,w0=20"]}, "w0 cannot be"),
        ({"stream": ["radial_velocity=900"]}, "No plausible halo orbit"),
        ({"stream": ["l=200,b=-40,distance=10,pm_l_cosb=3,pm_b=1,radial_velocity=0"]}, "Only 0 of"),
        ({"all_sky": True, "radius": 2}, "--radius has no meaning with --all-sky"),
        ({"min_latitude": 20}, "Add --all-sky"),
        ({"density": 0}, "density cannot be"),
        ({"density": 1e-12}, "no stars"),
        ({"inject": ["f.csv"]}, "no stream to add"),
    ],
)
def test_bad_options_are_refused_and_leave_nothing(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        write_mock(tmp_path / "f.parquet", **options)
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def own():
    """A ring of sky, shallower than the search's limit, with errors three times Gaia's."""
    stars = mock_field(170, -35, 3, dust="sfd", density=2, mag_limit=18.5).query("phot_g_mean_mag < 18.5")
    stars = stars[~Cone(170, -35, 1).contains(*icrs_to_galactic(stars["ra"], stars["dec"]))]
    return stars.assign(pmra_error=3 * stars["pmra_error"], source_id=stars["source_id"] + 5 * 10**18)


def test_injected_stars_are_like_their_hosts_and_leave_them_unchanged(tmp_path, own, monkeypatch):
    files, out = [tmp_path / "a.parquet", tmp_path / "b.csv"], tmp_path / "out.fits"
    own[::2].to_parquet(files[0])
    own[1::2].to_csv(files[1], index=False)
    stream = "l=170,b=-35,distance=8,n_stars=300"
    monkeypatch.setattr(
        sys, "argv", ["sf-dask", "mock", "--inject", *map(str, files), f"--out={out}", "--stream", stream]
    )
    with pytest.raises(SystemExit, match="0"):
        cli.main()
    stars, truth = as_searched(out), truth_of(out)
    pd.testing.assert_frame_equal(stars.drop(truth.index), as_searched(*files))
    assert len(truth) == 300 and not truth.index.isin(own["source_id"]).any()
    place = stars.loc[truth.index, ["l", "b"]].to_numpy().T
    assert Cone(170, -35, 3).contains(*place).all() and not Cone(170, -35, 1).contains(*place).any()
    rows = Table.read(out).to_pandas().set_index("source_id").loc[truth.index]
    assert rows["phot_g_mean_mag"].max() < 18.51
    np.testing.assert_allclose(rows["pmra_error"], 3 * rows["pmdec_error"], rtol=1e-5)
    usual = np.interp(
        rows["phot_g_mean_mag"], *own.sort_values("phot_g_mean_mag")[["phot_g_mean_mag", "pmra_error"]].T.values
    )
    np.testing.assert_allclose(rows["pmra_error"], usual, rtol=0.02)
    assert (rows["bp_rp"] - stars.loc[truth.index, "colour"]).median() > 0.1
    line = subdivide(builtin_isochrone(-1.5, 12), colour_step=0.001, mag_step=0.001)
    absolute_mag = stars.loc[truth.index, "magnitude"] - 5 * np.log10(truth["true_distance"]) - 10
    tree = KDTree(np.column_stack([line.colour, line.absolute_mag]))
    assert np.median(tree.query(np.column_stack([stars.loc[truth.index, "colour"], absolute_mag]))[0]) < 0.012


def test_a_host_without_errors_or_identifiers_stays_so(tmp_path, own):
    bare = own[["ra", "dec", "pmra", "pmdec", "phot_g_mean_mag"]].rename(columns=str.upper)
    bare = bare.assign(phot_bp_mean_mag=own["bp_rp"] + 16, phot_rp_mean_mag=16.0)
    bare.to_parquet(tmp_path / "own.parquet")
    write_mock(tmp_path / "f.parquet", inject=[str(tmp_path / "own.parquet")], random_streams=1)
    stars, truth = as_searched(tmp_path / "f.parquet"), truth_of(tmp_path / "f.parquet")
    pd.testing.assert_frame_equal(stars.drop(truth.index), as_searched(tmp_path / "own.parquet"))
    assert len(truth) >= 50 and stars["parallax"].isna().all()


def test_hosts_that_cannot_be_served_are_refused(tmp_path, own):
    own.to_parquet(tmp_path / "a.parquet")
    for column, message in (("pmra_error", "only one of .* has pmra_error"), ("bp_rp", "only in Gaia's bands")):
        own.drop(columns=column).to_parquet(tmp_path / "b.parquet")
        with pytest.raises(InputError, match=message):
            write_mock(
                tmp_path / "f.csv", inject=[str(tmp_path / f"{name}.parquet") for name in "ab"], random_streams=1
            )
    with pytest.raises(InputError, match="would replace"):
        write_mock(tmp_path / "a.parquet", inject=[str(tmp_path / "a.parquet")], random_streams=1, overwrite=True)
