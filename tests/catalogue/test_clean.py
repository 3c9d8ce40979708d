import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from numpy.testing import assert_allclose

from sf_dask.catalogue import error_model
from sf_dask.errors import InputError

BANDS = {
    "blue": {"column": "gmag", "isochrone_column": "g", "error": 0.03, "extinction": 3},
    "red": {"column": "Gmag", "isochrone_column": "G", "error_column": "e_Gmag", "extinction": 2},
    "magnitude": "blue",
}


def astropy_galactic(table, pmra, pmdec):
    return SkyCoord(
        table["ra"] * u.deg,
        table["dec"] * u.deg,
        pm_ra_cosdec=np.broadcast_to(pmra, len(table)) * u.mas / u.yr,
        pm_dec=np.broadcast_to(pmdec, len(table)) * u.mas / u.yr,
    ).galactic


def test_astrometry_and_its_covariance_agree_with_astropy(table, ingest):
    stars = ingest(table)[0]
    expected = astropy_galactic(table, table["pmra"].value, table["pmdec"].value)
    for name in ("l", "b", "pm_l_cosb", "pm_b"):
        assert_allclose(stars[name], getattr(expected, name).value, atol=2e-6)
    a, d, r = (table[name].value for name in ("pmra_error", "pmdec_error", "pmra_pmdec_corr"))
    cholesky = [astropy_galactic(table, a, r * d), astropy_galactic(table, 0, d * np.sqrt(1 - r**2))]
    along_l, along_b = np.array([[c.pm_l_cosb.value, c.pm_b.value] for c in cholesky]).swapaxes(0, 1)
    assert_allclose(stars["pm_l_error"], np.hypot(*along_l), rtol=1e-5)
    assert_allclose(stars["pm_b_error"], np.hypot(*along_b), rtol=1e-5)
    covariance = stars["pm_corr"] * stars["pm_l_error"] * stars["pm_b_error"]
    assert_allclose(covariance, (along_l * along_b).sum(axis=0), atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "shift"),
    [({}, 0.017), ({"release": "dr2"}, 0.029), ({"cuts": {"parallax_zero_point_mas": 0}}, 0)],
)
def test_parallax_zero_point(table, ingest, settings, shift):
    assert_allclose(ingest(table, **settings)[0]["parallax"], table["parallax"] + shift, atol=1e-6)


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("ra", np.nan, "no position"),
        ("dec", 91, "no position"),
        ("pmra", -999, "no proper motion"),
        ("pmdec", np.inf, "no proper motion"),
        ("phot_g_mean_mag", 1e20, "no photometry"),
        ("phot_g_mean_mag", 99.99, "no photometry"),
        ("bp_rp", -999, "no photometry"),
        ("pmra_error", 0, "bad error"),
        ("pmdec_error", np.nan, "bad error"),
        ("parallax_error", -1, "bad error"),
        ("pmra_pmdec_corr", 1.5, "bad error"),
        ("phot_bp_mean_flux_over_error", 0, "bad error"),
        ("source_id", -999, "no source_id"),
        ("phot_g_mean_mag", 19.01, "fainter than the limit"),
    ],
)
def test_each_dropped_row_is_counted_under_its_first_cause(table, ingest, column, value, cause):
    table["phot_g_mean_mag"][3] = 20
    table[column][3] = value
    stars, counts, _ = ingest(table)
    assert counts == {cause: 1}
    assert table["source_id"][3] not in stars["source_id"]


def test_a_star_needs_no_parallax_or_velocity(table, ingest):
    table["parallax"][0], table["radial_velocity"][1], table["radial_velocity_error"][2] = np.nan, -999, 0
    stars, counts, _ = ingest(table)
    assert counts == {}
    for name, rows in {"parallax": [0], "radial_velocity": [1, 2]}.items():
        for field in (name, f"{name}_error"):
            assert np.flatnonzero(np.isnan(stars[field])).tolist() == rows


def test_absent_errors_come_from_the_parallax_error_then_from_g(table, ingest):
    table.remove_columns(["pmra_error", "pmdec_error", "pmra_pmdec_corr", "radial_velocity_error"])
    stars, _, warnings = ingest(table, release="dr2")
    assert_allclose(stars["pm_b_error"], 1.55 * table["parallax_error"], rtol=1e-6)
    assert np.all(stars["radial_velocity_error"] == 10)
    assert "no pmra_error or pmdec_error: using parallax_error times the DR2 ratio" in warnings[0]
    assert "no radial_velocity_error" in warnings[1]
    del table["parallax_error"]
    table["phot_g_mean_mag"] = 15
    stars, _, warnings = ingest(table, dust="sfd")
    assert_allclose(stars["parallax_error"], 870**0.5 / 1000, rtol=1e-6)
    assert_allclose(stars["pm_l_error"], 0.96 * 870**0.5 / 1000, rtol=1e-6)
    assert len(warnings) == 3


def test_gaia_colour_from_bp_and_rp(table, ingest):
    del table["bp_rp"]
    table["phot_bp_mean_mag"], table["phot_rp_mean_mag"] = 17.5, 16.75
    table["phot_bp_mean_flux_over_error"], table["phot_rp_mean_flux_over_error"] = 100 / 3, 25
    stars = ingest(table)[0]
    assert np.all(stars["colour"] == 0.75)
    assert_allclose(stars["colour_error"], 1.0857 * 0.05, rtol=1e-4)


def test_no_photometry(table, ingest):
    del table["bp_rp"]
    table["phot_g_mean_mag"][:2] = np.nan, 20
    stars, counts, _ = ingest(table, photometry="none")
    assert counts == {"fainter than the limit": 1}
    assert np.isnan(stars["magnitude"]).sum() == 1
    assert np.isnan(stars["colour"]).all() and np.isnan(stars["colour_error"]).all()
    stars, counts, warnings = ingest(table["ra", "dec", "pmra", "pmdec"], photometry="none", dust="sfd")
    assert counts == {} and np.isnan(stars["magnitude"]).all()
    assert_allclose(stars["pm_b_error"], error_model.proper_motion_error(19, "dr3"), rtol=1e-6)
    assert any("at the magnitude limit" in warning for warning in warnings)


def test_named_bands(table, ingest):
    table["gmag"], table["Gmag"] = 18.5, 18.0
    with pytest.raises(InputError, match="no column e_Gmag"):
        ingest(table, bands=BANDS)
    table["e_Gmag"] = 0.04
    stars = ingest(table, bands=BANDS)[0]
    assert stars[["magnitude", "colour", "colour_error"]][0].tolist() == pytest.approx((18.5, 0.5, 0.05))


@pytest.mark.parametrize(
    ("ruin", "cause"),
    [
        (lambda ids: ids.astype(float), "floating point"),
        (lambda ids: ids.astype(float).astype(np.int64), "through floating point"),
        (lambda ids: ids // 10**4 * 10**4, "spreadsheet"),
        (lambda ids: [f"{value:.5E}" for value in ids], "spreadsheet"),
        (lambda ids: ids.astype(np.uint64) * 4, "no 64-bit integer"),
    ],
)
@pytest.mark.parametrize("name", ["ids.csv", "ids.fits"])
def test_ruined_identifiers_are_refused(make_table, ingest, tmp_path, ruin, cause, name):
    table = make_table(120)
    table["source_id"] = ruin(table["source_id"].value)
    table.write(tmp_path / name)
    for catalogue in (table, tmp_path / name):
        with pytest.raises(InputError, match=cause):
            ingest(catalogue)


def test_small_float_identifiers_are_exact(table, ingest):
    table["source_id"] = np.arange(len(table), dtype=float)
    assert ingest(table)[0]["source_id"].tolist() == list(range(len(table)))
