import functools
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import astropy.units as u
import healpy
import mocpy
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from fields import SETTINGS, assert_same

import sf_dask
from sf_dask.catalogue.sources import inspect_catalogue
from sf_dask.pipeline.region import read_region

RNG = np.random.default_rng(5)
RA, DEC = RNG.uniform(0, 360, 60_000), np.degrees(np.arcsin(RNG.uniform(-1, 1, 60_000)))
PLACES = SkyCoord(RA, DEC, unit="deg")


def check(text, inside):
    """Also that no cell, or run of cells, that holds a star of the region is passed over; and that most others are."""
    region = read_region(text)
    np.testing.assert_array_equal(region.contains(RA, DEC), inside)
    for level in 0, 3, 7, 12:
        cells = healpy.ang2pix(2**level, RA, DEC, nest=True, lonlat=True)
        assert region.touches(level, cells)[inside].all()
        assert all(region.touches_range(level, max(cell - 5, 0), cell) for cell in cells[inside][:40].tolist())
    assert inside.any() and region.touches(12, cells).sum() < 1.6 * inside.sum()


@pytest.mark.parametrize("cone", [(359, 2, 12), (-10, 88, 9), (120, -40, 100)])
def test_cones_agree_with_astropy(cone):
    check("cone:" + ",".join(map(str, cone)), PLACES.separation(SkyCoord(*cone[:2], unit="deg")).deg < cone[2])


def test_latitudes_agree_with_astropy():
    check("latitude:20", abs(PLACES.galactic.b.deg) > 20)


def test_a_track_s_corridor_follows_great_circles_between_its_points(tmp_path):
    (tmp_path / "a, b.csv").write_text("stream,ra,dec\nGD-1,340,0\nGD-1,30,0\nother,1,60\nother,2,60\n")
    ends = np.minimum(*(PLACES.separation(SkyCoord(ra, 0, unit="deg")).deg for ra in (340, 30)))
    check(f"track:{tmp_path}/a, b.csv,gd1,4", (((RA > 340) | (RA < 30)) & (abs(DEC) < 4)) | (ends < 4))
    with pytest.raises(sf_dask.InputError, match=r"no track GD-2\. It has GD-1"):
        read_region(f"track:{tmp_path}/a, b.csv,GD-2,4")


@pytest.mark.parametrize(("form", "options"), [("fits", {}), ("fits", {"pre_v2": True}), ("json", {}), ("ascii", {})])
def test_mocs_agree_with_mocpy(tmp_path, form, options):
    moc = mocpy.MOC.from_ring(3 * u.deg, 70 * u.deg, internal_radius=5 * u.deg, external_radius=25 * u.deg, max_depth=8)
    moc.save(str(tmp_path / "moc"), form, **options)
    check(str(tmp_path / "moc"), moc.contains_skycoords(PLACES))


@pytest.mark.parametrize(
    "text", ["cone:1,2", "cone:1,95,2", "cone:1,2,0", "latitude:90", "box:1,2,3,4", "track:a", "no.fits", __file__]
)
def test_a_bad_region_is_named(text):
    with pytest.raises(sf_dask.InputError, match=r"^region "):
        read_region(text)


def as_hats(table, root, level=4):
    for cell, part in table.groupby(healpy.ang2pix(2**level, table.ra, table.dec, nest=True, lonlat=True)):
        (folder := root / f"dataset/Norder={level}/Dir=0").mkdir(parents=True, exist_ok=True)
        part.to_parquet(folder / f"Npix={cell}.parquet")
    (root / "properties").write_text("obs_collection=mock\n")
    return sorted(root.rglob("*.parquet"))


def test_a_region_gives_what_a_catalogue_cut_beforehand_gives_and_reads_no_more(small_field, client, tmp_path):
    centre = SkyCoord(0, 50, unit="deg", frame="galactic").icrs
    apart = SkyCoord(small_field.ra, small_field.dec, unit="deg").separation(centre).deg
    as_hats(small_field, tmp_path / "hats")
    (tmp_path / "hats/dataset/Norder=4/Dir=0/Npix=5.parquet").write_text("damaged, and far away")
    settings = SETTINGS | {"region": f"cone:{centre.ra.deg},{centre.dec.deg},3.5"}
    cut = sf_dask.run(small_field[apart < 3.5], tmp_path / "cut", SETTINGS, client)
    assert_same(sf_dask.run(tmp_path / "hats", tmp_path / "store", settings, client), cut)
    with pytest.raises(sf_dask.InputError, match="another search: region was"):
        sf_dask.run(tmp_path / "hats", tmp_path / "store", settings | {"region": settings["region"] + "1"}, client)
    with pytest.raises(sf_dask.InputError, match="no star lies in the region"):
        sf_dask.run(small_field, tmp_path / "none", SETTINGS | {"region": "cone:10,10,1"}, client)


def test_bulk_files_are_chosen_by_their_names():
    region, cell = read_region("cone:45,10,1"), int(healpy.ang2pix(256, 45, 10, nest=True, lonlat=True))
    assert region.may_be_in(f"a/GaiaSource_{cell - 9:06d}-{cell + 3000:06d}.csv.gz")
    assert region.may_be_in(f"a/GaiaSource_{cell << 43}_{(cell << 43) + 99}.csv.gz") and region.may_be_in("a/stars.csv")
    assert not region.may_be_in("a/GaiaSource_500000-503111.csv.gz")
    assert not region.may_be_in(f"GaiaSource_{2**62}_{2**62 + 2**50}.csv.gz")


@pytest.mark.parametrize("slash", ["", "/"])
def test_a_folder_on_a_plain_web_server_is_read(table, ingest, tmp_path, slash):
    """Python's own server quotes the = in names, and sends no parts of files."""
    files = as_hats(table.to_pandas(), tmp_path / "gaia.dr3", level=0)
    server = ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        url = f"http://127.0.0.1:{server.server_port}/gaia.dr3{slash}"
        assert sorted(ingest(url)[0]["source_id"]) == sorted(pd.concat(map(pd.read_parquet, files)).source_id)
        assert len(inspect_catalogue([url], sf_dask.Config(), read_region("cone:45,42,2")).parts) == 1
    finally:
        server.shutdown()
