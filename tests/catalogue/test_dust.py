import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sf_dask.catalogue.dust import deredden, load_dust, redden
from sf_dask.errors import InputError
from sf_dask.settings import Config

NSIDE = 32
PIXELS = np.arange(12 * NSIDE**2)


def write_map(folder, values, **options):
    healpy.write_map(folder / "map.fits", values, dtype=np.float32, overwrite=True, **options)
    return str(folder / "map.fits")


def test_the_built_in_map_at_palomar_5():
    assert load_dust("sfd").ebv(0.85, 45.86) == pytest.approx(0.058, abs=0.004)
    assert load_dust("sfd") is load_dust("sfd")
    assert load_dust("sfd").warnings == () and load_dust("none") is None


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize(("coord", "frame"), [("G", "galactic"), ("C", "icrs")])
def test_orderings_and_frames(tmp_path, nest, coord, frame):
    centres = SkyCoord(*healpy.pix2ang(NSIDE, PIXELS, nest, lonlat=True), unit="deg", frame=frame)
    dust = load_dust(write_map(tmp_path, 1 + centres.galactic.cartesian.y.value, nest=nest, coord=coord))
    l, b = np.linspace(0, 360, 50), np.linspace(-90, 90, 50)
    assert_allclose(dust.ebv(l, b), 1 + np.cos(np.radians(b)) * np.sin(np.radians(l)), atol=2e-3)


@pytest.mark.parametrize("partial", [False, True])
def test_unseen_pixels_drop_stars(table, ingest, tmp_path, partial):
    north = healpy.pix2ang(NSIDE, PIXELS, lonlat=True)[1] > 0
    path = write_map(tmp_path, np.where(north, 0.1, healpy.UNSEEN), coord="C", partial=partial)
    table = table[abs(table["dec"]) > 3]
    stars, counts, _ = ingest(table, dust=path)
    assert counts == {"outside the dust map": np.sum(table["dec"] < 0)}
    assert np.all(stars["dec"] > 0)


def test_the_limit_applies_after_dereddening(table, ingest, tmp_path):
    table["g_mean_psf_mag"], table["i_mean_psf_mag"] = 20.0, 19.1
    table["i_mean_psf_mag"][0] = 19.2
    path = write_map(tmp_path, np.full(len(PIXELS), 0.1))
    stars, counts, warnings = ingest(table, dust=path, photometry="ps1")
    assert counts == {"fainter than the limit": 1}
    assert_allclose(stars["magnitude"], 19.1 - 0.1682, atol=1e-5)
    assert_allclose(stars["colour"], 0.9 - 0.149, atol=1e-5)
    assert "no COORDSYS" in warnings[-1]


def test_a_rewritten_map_is_read_again(tmp_path):
    first = load_dust(write_map(tmp_path, np.full(12, 0.1)))
    second = load_dust(write_map(tmp_path, np.full(12, 0.2)))
    assert second.ebv(10, 10) == pytest.approx(0.2)
    assert first.fingerprint["hash"] != second.fingerprint["hash"]


@pytest.mark.parametrize(("key", "value"), [("ORDERING", ""), ("COORDSYS", "E"), ("NSIDE", 4)])
def test_a_doubtful_header_is_refused(tmp_path, key, value):
    path = write_map(tmp_path, np.zeros(12))
    fits.setval(path, key, value=value, ext=1)
    with pytest.raises(InputError, match=f"map.fits: .*{key}"):
        load_dust(path)


def test_what_is_no_single_map_is_refused(tmp_path):
    with pytest.raises(InputError, match="Name the one to use EBV"):
        load_dust(write_map(tmp_path, np.zeros((2, 12))))
    named = write_map(tmp_path, [np.zeros(12), np.ones(12)], column_names=["TAU353", "EBV"])
    assert load_dust(named).ebv(0, 0) == pytest.approx(1)
    (tmp_path / "text.fits").write_text("no map")
    with pytest.raises(InputError, match="HEALPix"):
        load_dust(str(tmp_path / "text.fits"))


def test_gaia_extinction_at_a_typical_colour():
    linear = Config(corrections={"extinction_law": "linear"})
    assert redden(0, 0.8, 1 / (3.1 * 0.86), linear) == pytest.approx((0.876, 0.8 + 1.075 - 0.648), abs=1e-3)


@given(st.floats(0, 2.5), st.floats(0, 7))
def test_the_full_law_adds_esa_s_terms_in_the_extinction(x, ebv):
    a = 3.1 * 0.86 * ebv
    powers = np.array([a, a**2, a**3, x * a, a * x**2, x * a**2])
    of_g = powers @ [-0.0377160, 0.00151347, -2.52365e-5, 0.0114523, -0.000936915, -0.000260297]
    of_colour = powers @ [-0.0158833, 0.000807545, -1.46807e-5, 0.00668104, -0.00113793, -0.000122263]
    linear = redden(17, x, ebv, Config(corrections={"extinction_law": "linear"}))
    assert np.subtract(redden(17, x, ebv), linear) == pytest.approx([a * of_g, a * of_colour], abs=1e-9)
    assert deredden(*redden(17, x, ebv), ebv) == pytest.approx((17, x), abs=1e-5)


@given(st.floats(-1, 5), st.floats(0, 4), st.sampled_from(["gaia", "ps1"]))
def test_dereddening_undoes_reddening(colour, ebv, photometry):
    config = Config(photometry=photometry)
    assert deredden(*redden(17, colour, ebv, config), ebv, config) == pytest.approx((17, colour), abs=1e-6)
