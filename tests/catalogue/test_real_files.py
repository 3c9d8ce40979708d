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
        ("formats/archive_dr2.vot.gz", "VOTable"),
        ("formats/archive_dr3.vot", "VOTable"),
        ("formats/archive_dr3.ecsv", "ECSV"),
        ("formats/bulk_dr3_not_sources.ecsv", "ECSV"),
        ("formats/hats_toy", "HATS"),
        ("formats/vizier_after_spreadsheet.csv", "semicolons"),
        ("formats/vizier_semicolons.tsv", "VizieR"),
        ("fields/gd1_members.csv", "no column ra"),
        ("fields/gd1_dr2_ps1.csv", "--photometry ps1"),
    ],
)
def test_unread_forms_are_refused_with_their_cause(shared, ingest, name, cause):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        ingest(shared / name)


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
