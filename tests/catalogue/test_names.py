"""Other names and frames, the column map, quality cuts and the dust column."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn
from numpy.testing import assert_allclose

from sf_dask.catalogue.extinction import redden
from sf_dask.errors import InputError
from sf_dask.settings import Config

VIZIER = {
    "source_id": "Source",
    "ra": "RA_ICRS",
    "dec": "DE_ICRS",
    "pmra": "pmRA",
    "pmdec": "pmDE",
    "pmra_error": "e_pmRA",
    "pmdec_error": "e_pmDE",
    "pmra_pmdec_corr": "pmRApmDEcor",
    "parallax": "Plx",
    "parallax_error": "e_Plx",
    "radial_velocity": "RV",
    "radial_velocity_error": "e_RV",
    "phot_g_mean_mag": "Gmag",
    "bp_rp": "BP-RP",
    "phot_bp_mean_flux_over_error": "RFBP",
    "phot_rp_mean_flux_over_error": "RFRP",
}


@pytest.mark.parametrize("case", [str, str.lower, str.upper])
def test_vizier_names_in_any_case(table, ingest, tmp_path, case):
    expected = ingest(table)[0]
    table.rename_columns(list(VIZIER), list(map(case, VIZIER.values())))
    table[case("RAJ2000")], table[case("DEJ2000")] = 1.0, 2.0
    table.write(tmp_path / "a.fits")
    for catalogue in table, tmp_path / "a.fits":
        stars, _, warnings = ingest(catalogue)
        assert (stars.tobytes(), warnings) == (expected.tobytes(), [])


def test_a_fits_ascii_table(table, ingest, tmp_path):
    formats = {"i": "I20", "f": "D25.17"}
    columns = [fits.Column(VIZIER[name], formats[data.dtype.kind], array=data) for name, data in table.items()]
    fits.TableHDU.from_columns(columns).writeto(tmp_path / "a.fits")
    assert ingest(tmp_path / "a.fits")[0].tobytes() == ingest(table)[0].tobytes()


@pytest.mark.parametrize("name", ["gmag", "GMAG"])
def test_another_band_is_not_taken_for_g(table, ingest, name):
    table.rename_columns(list(VIZIER), list((VIZIER | {"phot_g_mean_mag": name}).values()))
    with pytest.raises(InputError, match="no column phot_g_mean_mag"):
        ingest(table)


def test_other_spellings_beside_gaia_names_are_only_pointed_out(table, ingest, tmp_path):
    table.rename_columns(["source_id", "parallax"], ["Source", "Plx"])
    table.write(tmp_path / "a.csv")
    stars, _, warnings = ingest(tmp_path / "a.csv")
    assert np.all(stars["source_id"] < 0) and np.isnan(stars["parallax"]).all()
    assert 'source_id = "Source", parallax = "Plx"' in warnings[-1]


@pytest.mark.parametrize("galactic", [{"position"}, {"motion"}, {"position", "motion"}])
def test_galactic_columns(table, ingest, galactic):
    expected = ingest(table)[0]
    motion = {"pm_ra_cosdec": table["pmra"] * u.mas / u.yr, "pm_dec": table["pmdec"] * u.mas / u.yr}
    sky = SkyCoord(table["ra"] * u.deg, table["dec"] * u.deg, **motion).galactic
    if "position" in galactic:
        del table["ra", "dec"]
        table["GLON"], table["GLAT"] = sky.l.wrap_at("180d"), sky.b.to("rad")
    if "motion" in galactic:
        del table["pmra", "pmdec", "pmra_error", "pmdec_error", "pmra_pmdec_corr"]
        table["PM_L_COSB"], table["PM_B"] = sky.pm_l_cosb, sky.pm_b
        for name in "pm_l_error", "pm_b_error", "pm_corr":
            table[name] = expected[name]
    stars, _, warnings = ingest(table)
    assert not warnings
    for name in stars.dtype.names:
        assert_allclose(stars[name], expected[name], atol=1e-9 if stars[name].itemsize == 8 else 2e-6, rtol=0)


def test_pm_l_may_lack_the_cosine_and_must_be_named(table, ingest):
    table.rename_columns(["pmra", "pmdec"], ["pm_l", "pm_b"])
    with pytest.raises(InputError, match=r"If pm_l includes cos\(b\)"):
        ingest(table)
    assert_allclose(ingest(table, columns={"pm_l_cosb": "pm_l"})[0]["pm_l_cosb"], table["pm_l"], atol=1e-6)


def test_the_column_map_wins_over_names_and_units(table, ingest, tmp_path):
    expected = ingest(table)[0]
    table["alpha"], table["mu"] = table["ra"].value / 15 * u.deg, table["pmra"]
    table["BPc"], table["RPc"] = table["bp_rp"] + 16, 16.0
    table["ra"] = table["pmra"] = table["bp_rp"] = 1.0
    table.write(tmp_path / "a.fits")
    columns = {"ra": {"name": "ALPHA", "unit": "hourangle"}, "pmra": "mu"}
    for catalogue in table, tmp_path / "a.fits":
        stars = ingest(catalogue, columns=columns | {"phot_bp_mean_mag": "BPc", "phot_rp_mean_mag": "RPc"})[0]
        for name in "ra", "pm_b", "colour":
            assert_allclose(stars[name], expected[name], atol=2e-6)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"columns": {"parallax": "plx"}}, "no column plx .* Correct parallax under"),
        ({"columns": {"plx": "parallax"}}, "unknown key plx"),
        ({"columns": {"l": "ra"}}, "Name both l and b"),
        ({"columns": {"pmra": {"name": "pmra", "unit": "kg"}}}, "pmra has the unit 'kg'"),
        ({"quality": "ruwe<1.4"}, "no column ruwe .* quality cut ruwe < 1.4"),
        ({"dust_column": "ebv"}, "no column ebv"),
    ],
)
def test_settings_that_do_not_fit_are_refused(table, ingest, settings, cause):
    with pytest.raises(InputError, match=cause):
        ingest(table, **settings)


@pytest.mark.parametrize("cut", ["ruwe", "ruwe < high", "1 < ruwe < 2", "ruwe < 1.4 and x > 2", "< 1"])
def test_a_cut_is_one_comparison(cut):
    with pytest.raises(ValueError, match="a column, a comparison and a number"):
        Config(quality=cut)


@pytest.mark.parametrize("name", ["a.csv", "a.fits", "a.parquet"])
def test_quality_cuts_are_counted_and_agree_between_forms(table, ingest, tmp_path, name):
    row = np.arange(len(table))
    table["RUWE"] = MaskedColumn(np.ones(len(table), np.float32), mask=row == 0)
    table["RUWE"][1:5] = 1.4, 2, -999, 1.39
    table["duplicated_source"] = (row == 2) | (row == 5)
    table.write(tmp_path / name)
    for catalogue in table, tmp_path / name:
        stars, counts, _ = ingest(catalogue, quality=["ruwe<1.4", "duplicated_source = False"])
        assert counts == {"fails ruwe < 1.4": 4, "fails duplicated_source == false": 1}
        assert stars["source_id"].tolist() == table["source_id"][(row == 4) | (row > 5)].tolist()


def test_dust_from_a_column_replaces_the_map(table, ingest):
    expected = ingest(table)[0]
    ebv = np.linspace(0, 1, len(table))
    table["phot_g_mean_mag"], table["bp_rp"] = redden(table["phot_g_mean_mag"], table["bp_rp"], ebv)
    table["E(B-V)"] = MaskedColumn(ebv * 1000, mask=ebv == 1, unit="mmag")
    stars, counts, _ = ingest(table, dust="sfd", dust_column="E(B-V)")
    assert counts == {"no E(B-V)": 1}
    for name in "magnitude", "colour":
        assert_allclose(stars[name], expected[name][:-1], atol=1e-5)
