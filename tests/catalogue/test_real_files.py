import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose

from sf_dask.catalogue import error_model
from sf_dask.errors import InputError


@pytest.mark.parametrize(
    "name",
    [
        "formats/archive_dr3.csv",
        "formats/archive_edr3_crossmatch.fits.gz",
        "formats/archive_dr2.vot.gz",
        "formats/archive_dr3.vot",
        "formats/archive_dr3.ecsv",
        "formats/bulk_dr2.csv",
        "formats/dr3_cone_all_columns.parquet",
        "fields/dr3_cone_ngc1841.fits",
        "fields/dr3_stream_members.csv.gz",
    ],
)
def test_real_files_agree_with_other_readers(shared, ingest, name):
    path = shared / name
    if ".fits" in name:
        other = Table.read(path, unit_parse_strict="silent")
        frame = other.to_pandas()
    elif ".vot" in name:
        other = Table.read(path, format="votable", use_names_over_ids=True)
        frame = other.to_pandas()
    elif ".ecsv" in name:
        other = frame = pd.read_csv(path, comment="#")
    else:
        other = frame = pd.read_csv(path) if ".csv" in name else pd.read_parquet(path)
    frame = frame.dropna(subset=["pmra", "bp_rp", "phot_g_mean_mag"])
    stars = ingest(path, mag_limit=30)[0]
    assert stars["source_id"].tolist() == frame["source_id"].tolist()
    assert_allclose(stars["colour"], frame["bp_rp"], atol=1e-6)
    motion = np.hypot(frame["pmra"], frame["pmdec"])
    assert_allclose(np.hypot(stars["pm_l_cosb"], stars["pm_b"]), motion, rtol=1e-6)
    if "b" in frame:
        assert_allclose(stars["b"], frame["b"], atol=1e-5)
    in_memory = ingest(other, mag_limit=30)[0]
    for field in stars.dtype.names:
        assert_allclose(in_memory[field], stars[field], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("formats/bulk_dr3_not_sources.ecsv", "no column pmra, pmdec .* source catalogue"),
        ("formats/hats_toy", "no column pmra, pmdec .* source catalogue"),
        ("formats/vizier_after_spreadsheet.csv", "source_id .* spreadsheet"),
        ("fields/gd1_members.csv", "no column ra"),
        ("fields/gd1_dr2_ps1.csv", "--photometry ps1"),
    ],
)
def test_unread_forms_are_refused_with_their_cause(shared, ingest, name, cause):
    with pytest.raises(InputError, match=f"{name}.*: .*{cause}"):
        ingest(shared / name)


def test_vizier_agrees_with_pandas_and_with_its_spreadsheet_copy(shared, ingest):
    copy = shared / "formats/vizier_after_spreadsheet.csv"
    path = shared / "formats/vizier_semicolons.tsv"
    frame = pd.read_csv(path, sep=";", skiprows=[*range(153), 154, 155], nrows=1596, skipinitialspace=True)
    frame = frame.dropna(subset=["pmRA", "Gmag", "BP-RP"])
    stars, counts, warnings = ingest(
        path, mag_limit=30, cuts={"parallax_zero_point_mas": 0}, corrections={"faint_bp_error": 0}
    )
    assert stars["source_id"].tolist() == frame["Source"].tolist() and len(stars) + sum(counts.values()) == 1596
    names = {"ra": "RA_ICRS", "dec": "DE_ICRS", "parallax": "Plx", "parallax_error": "e_Plx", "magnitude": "Gmag"}
    for ours, theirs in (names | {"colour": "BP-RP", "radial_velocity_error": "e_RVDR2"}).items():
        assert_allclose(stars[ours], frame[theirs], rtol=1e-7)
    assert_allclose(stars["colour_error"], np.hypot(frame["e_BPmag"], frame["e_RPmag"]), rtol=1e-6)
    assert_allclose(
        np.hypot(stars["pm_l_error"], stars["pm_b_error"]), np.hypot(frame["e_pmRA"], frame["e_pmDE"]), 1e-6
    )
    assert len(warnings) == 1 and "another table" in warnings[0]
    assert ingest(copy, mag_limit=30, columns={"source_id": ""})[0]["pm_b"].tolist() == stars["pm_b"].tolist()


def test_gd1_placeholders_count_as_no_photometry(shared, ingest):
    frame = pd.read_csv(path := shared / "fields/gd1_dr2_ps1.csv")
    has_both = (frame["g_mean_psf_mag"] < 1e19) & (frame["i_mean_psf_mag"] < 1e19)
    stars, counts, _ = ingest(path, photometry="ps1", release="dr2", mag_limit=30)
    assert counts == {"no photometry": (~has_both).sum()}
    assert_allclose(stars["magnitude"], frame["i_mean_psf_mag"][has_both], rtol=1e-6)


def test_a_catalogue_without_identifiers_or_parallaxes(shared, ingest):
    stars = ingest(shared / "fields/dr2_sparse_sky.parquet", release="dr2", mag_limit=30)[0]
    assert len(np.unique(stars["source_id"])) == len(np.unique(stars[["ra", "dec"]])) > 100_000
    assert np.isnan(stars["parallax"]).all() and np.all(stars["pm_b_error"] > 0)


@pytest.mark.parametrize(
    ("column", "model"),
    [
        ("parallax_error", error_model.parallax_error),
        ("pmra_error", error_model.proper_motion_error),
        ("phot_g_mean_flux_over_error", error_model.g_error),
        ("phot_bp_mean_flux_over_error", error_model.bp_error),
        ("phot_rp_mean_flux_over_error", error_model.rp_error),
    ],
)
def test_the_error_model_is_within_a_factor_of_two_of_dr3(shared, column, model):
    frame = pd.read_parquet(shared / "formats/dr3_cone_all_columns.parquet")
    frame = frame.query("0.5 < bp_rp < 1.2 and 15 < phot_g_mean_mag < 20")
    errors = 1.0857 / frame[column] if "flux" in column else frame[column]
    assert 0.5 < (errors / model(frame["phot_g_mean_mag"], "dr3")).median() < 2
