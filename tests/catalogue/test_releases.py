"""DR4's draft columns, and the warnings for a cut or a correction whose column is absent."""

import numpy as np
import pytest

from sf_dask.catalogue.sources import file_warnings, inspect_catalogue, read_stars
from sf_dask.config import load_config
from sf_dask.pipeline.request import make_request


@pytest.fixture
def dr4(table):
    rows = np.arange(len(table))
    table["ruwe"], table["tentative_parallax_bias"] = 1.0, np.where(rows == 59, np.nan, -0.001 * rows)
    table["unreliable_astrometry"], table["unreliable_g_photometry"] = rows < 2, rows < 5
    return table


@pytest.mark.parametrize("form", ["csv", "fits", "vot", "parquet"])
def test_dr4s_columns_name_the_release_and_are_used(dr4, tmp_path, form):
    dr4.write(path := tmp_path / f"stars.{form}", **({"format": "votable"} if form == "vot" else {}))
    found = inspect_catalogue([path], load_config(preset="atlas", dust="none"))
    (cleaned,) = read_stars(*found.parts, found.config, None)
    assert found.config.release == "dr4"
    assert cleaned.counts == {"rows read": 60, "flagged unreliable_astrometry": 2, "flagged unreliable_g_photometry": 3}
    corrected = dr4["parallax"] - np.nan_to_num(dr4["tentative_parallax_bias"])
    np.testing.assert_allclose(cleaned.stars["parallax"], corrected[5:], atol=1e-6)
    assert found.warnings == [
        f"stars.{form} has no phot_bp_rp_excess_factor: the usual cut on blended photometry is not made."
    ]


def test_a_table_in_memory_keeps_dr4s_columns(dr4):
    request = make_request(dr4, load_config(preset="atlas"))
    assert request.config.release == "dr4"
    assert {"tentative_parallax_bias", "unreliable_astrometry"} < {column.key for column in request.parts[0].columns}


def test_the_settings_win_over_dr4s_columns(dr4, ingest, tmp_path):
    dr4.write(path := tmp_path / "stars.csv")
    stars = ingest(path, release="dr4", cuts={"parallax_zero_point_mas": 0.1})[0]
    np.testing.assert_allclose(stars["parallax"], dr4["parallax"] - 0.1, atol=1e-6)
    stars, _, (warning,) = ingest(path, release="dr3")
    np.testing.assert_allclose(stars["parallax"], dr4["parallax"] + 0.017, atol=1e-6)
    assert "tentative_parallax_bias, which is not used" in warning


@pytest.mark.parametrize(
    ("settings", "absent", "said"),
    [
        ({"preset": "atlas"}, [], "no ruwe: the usual cut ruwe < 1.4 is not made"),
        ({"preset": "atlas"}, [], "no phot_bp_rp_excess_factor: the usual cut on blended photometry is not made"),
        ({"preset": "atlas", "release": "dr4"}, [], "no unreliable_astrometry or unreliable_g_photometry"),
        ({"release": "dr4"}, [], "no tentative_parallax_bias: no zero point is subtracted"),
        ({"photometry": "none"}, ["phot_g_mean_mag"], "the magnitude limit of 19 is not applied"),
    ],
)
def test_no_cut_or_correction_vanishes_in_silence(table, ingest, settings, absent, said):
    assert ingest(table)[2] == []
    table.remove_columns(absent)
    assert any(said in warning for warning in ingest(table, **settings)[2])


@pytest.mark.parametrize(("name", "n_warnings"), [("result.csv", 1), (f"GaiaSource_{0:019d}_{2**62:019d}.parquet", 0)])
def test_50000_rows_were_cut_short_unless_fetch_wrote_them(make_table, tmp_path, name, n_warnings):
    make_table(50_000).to_pandas().pipe(lambda rows: getattr(rows, f"to_{name.split('.')[1]}")(tmp_path / name))
    config = load_config(dust="none")
    (part,) = inspect_catalogue([tmp_path / name], config).parts
    warnings = file_warnings([part], [sum(map(len, part.tables()))], [[]])
    assert ["exactly 50,000 rows" in each and "cut short" in each for each in warnings] == [True] * n_warnings
