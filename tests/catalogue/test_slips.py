"""Slips in a catalogue that would otherwise become discoveries, or lose them."""

import gzip

import healpy
import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from fields import SETTINGS, mock_field, star_table

import sf_dask
from sf_dask.catalogue.plausibility import Sampler
from sf_dask.catalogue.sources import doubts_about, read_stars
from sf_dask.catalogue.values import Rows
from sf_dask.config import load_config
from sf_dask.pipeline.request import make_request
from sf_dask.planning.sample import Limits, take_sample
from sf_dask.report.export import export_store

MOTIONS = ["pmra", "pmdec", "pmra_error", "pmdec_error"]


def warnings_of(path, **settings):
    """Those of `plan`."""
    request = make_request(path, load_config(settings))
    sample = take_sample(request.parts, request.config, Limits(), np.random.default_rng(0))
    return " ".join(request.manifest["warnings"] + sample.warnings)


def scaled(table, names, factor):
    return table.assign(**{name: factor * table[name] for name in names})


def with_gaia_ids(table):
    pixels = healpy.ang2pix(2**12, table.ra, table.dec, nest=True, lonlat=True)
    return table.assign(source_id=pixels * 2**35 + np.arange(len(table)))


SLIPS = {
    "arcsec/yr": lambda t: scaled(t, MOTIONS, 1e-3),
    "uas/yr": lambda t: scaled(t, MOTIONS[:2], 1e3),
    "pmra_error .* arcsec/yr": lambda t: scaled(t, MOTIONS[2:], 1e-3),
    "parallaxes .* arcsec": lambda t: scaled(t, ["parallax", "parallax_error"], 1e-3),
    "parallaxes .* uas": lambda t: scaled(t, ["parallax"], 1e3),
    "may be in radians": lambda t: scaled(t, ["ra", "dec"], np.pi / 180),
    "source_id, are in radians": lambda t: scaled(with_gaia_ids(t[:3]), ["ra", "dec"], np.pi / 180),
    "source_id, are in hours": lambda t: scaled(with_gaia_ids(t), ["ra"], 1 / 15),
    "radial_velocity = -99": lambda t: t.fillna({"radial_velocity": -99}),
    "parallax = 0 in 2": lambda t: t.assign(parallax=t.parallax.where(t.index % 4 > 0, 0)),
    "bp_rp = 0.8": lambda t: t.assign(bp_rp=0.8),
    "same values for pmra": lambda t: t.assign(pmdec=t.pmra),
}


@pytest.mark.parametrize("cause", SLIPS)
def test_what_is_surely_wrong_is_refused_with_its_cause_and_its_override(small_field, tmp_path, cause):
    SLIPS[cause](small_field).to_parquet(path := tmp_path / "slip.parquet")
    with pytest.raises(sf_dask.InputError, match=rf"slip\.parquet: .*{cause}.*--sky-check warn"):
        warnings_of(path)
    assert "slip.parquet has" in warnings_of(path, sky_check="warn")


def test_a_run_refuses_one_bad_file_among_good_ones_before_any_search(small_field, client, tmp_path):
    small_field[::2].to_csv(tmp_path / "good.csv")
    scaled(small_field[1::2], MOTIONS, 1e-3).to_csv(tmp_path / "bad.csv")
    with pytest.raises(sf_dask.InputError, match=r"bad\.csv: .*arcsec/yr"):
        sf_dask.run(tmp_path / "*.csv", tmp_path / "store", SETTINGS, client)
    assert not (tmp_path / "store").exists()
    units = {name: {"name": name, "unit": "arcsec/yr"} for name in MOTIONS}
    assert warnings_of(tmp_path / "bad.csv", columns=units) == ""


def test_rounded_values_and_a_field_at_the_origin_are_no_slips(small_field, tmp_path):
    small_field.round({"parallax": 1, "pmra": 1, "pmdec": 1, "bp_rp": 1, "radial_velocity": 0}).to_csv(
        tmp_path / "a.csv"
    )
    with_gaia_ids(mock_field(101.4, -61.2, 0.5)).to_csv(tmp_path / "b.csv")
    assert warnings_of([tmp_path / "a.csv", tmp_path / "b.csv"]) == ""


@pytest.mark.shared
def test_no_shared_field_is_doubted(shared):
    for path in (shared / "fields").glob("[dgm]*[!s].*[tvs]"):
        settings = {"photometry": "none"} if "gd1" in path.name else {}
        request, seen = make_request(path, load_config(settings)), Sampler()
        for part in request.parts:
            list(read_stars(part, request.config, None, seen))
        assert doubts_about(path.name, seen, request.config) == [], path


def test_the_sample_is_even_and_bounded():
    seen = Sampler()
    for ids in np.array_split(np.arange(300_000), 7):
        seen.add(Rows(ids, ids >= 0, {}))
    assert seen.n_rows == 300_000 and 20_000 <= len(seen.rows) <= 40_000 and np.ptp(np.diff(seen.rows.source_id)) == 0


def test_velocities_filled_with_zero_are_absent(small_field, ingest):
    filled = small_field.fillna({"radial_velocity": 0}).drop(columns="radial_velocity_error")
    assert np.isfinite(ingest(filled, mag_limit=21)[0]["radial_velocity"]).sum() == small_field.radial_velocity.count()


@pytest.mark.slow
def test_a_download_that_was_cut_short_draws_a_warning(small_field, tmp_path):
    small_field[:2000].to_csv(tmp_path / "basic.csv")
    assert "exactly 2,000 rows" in warnings_of(tmp_path / "basic.csv")
    pd.concat([small_field[["ra", "dec", "pmra", "pmdec"]][:10_000]] * 300).to_parquet(
        tmp_path / "long.parquet", index=False
    )
    assert "exactly 3,000,000 rows" in warnings_of(tmp_path / "long.parquet", photometry="none")
    Table.from_pandas(small_field).write(tmp_path / "a.vot", format="votable")
    text = (
        (tmp_path / "a.vot").read_bytes().replace(b"</TABLE>", b'</TABLE><INFO name="QUERY_STATUS" value="OVERFLOW"/>')
    )
    (tmp_path / "a.vot").write_bytes(text)
    (tmp_path / "a.vot.gz").write_bytes(gzip.compress(text, 0))
    for name in "a.vot", "a.vot.gz":
        assert (tmp_path / name).stat().st_size > 2**22
        assert "cut off" in make_request(tmp_path / name, load_config()).manifest["warnings"][0]


def test_a_rounded_copy_without_identifiers_counts_once(small_field, client, tmp_path):
    whole = small_field.drop(columns="source_id")
    whole.to_parquet(tmp_path / "whole.parquet")
    whole[whole.dec > whole.dec.median()].round(4).round({"pmra": 2, "pmdec": 2}).to_csv(tmp_path / "copy.csv")
    both = sf_dask.run([tmp_path / "copy.csv", tmp_path / "whole.parquet"], tmp_path / "both", SETTINGS, client)
    once = sf_dask.run(tmp_path / "whole.parquet", tmp_path / "once", SETTINGS, client)
    assert len(star_table(both).index.symmetric_difference(star_table(once).index)) <= 3  # rounding moves some cuts
    assert both.streams.sizes["stream"] == 1 and not both.attrs["compact_objects"]


def test_a_strip_of_deeper_data_is_no_stream(client, tmp_path):
    deep = mock_field(30, 55, 3, mag_limit=20.5, seed=7).query("phot_g_mean_mag > 19")
    strip = deep[abs(deep.dec - deep.dec.median()) < 0.25]
    strip.assign(source_id=strip.source_id + 10**7).to_parquet(tmp_path / "strip.parquet")
    mock_field(30, 55, 3).to_parquet(tmp_path / "wide.parquet")
    survey = sf_dask.run(tmp_path / "*.parquet", tmp_path / "store", {"dust": "none", "mag_limit": 20.5}, client)
    assert survey.streams.sizes["stream"] == 0 and survey.stars.significance.max() < 5


def test_of_an_export_only_the_measurements_are_read(small_survey, small_field, ingest, tmp_path):
    export_store(str(small_survey[0]), {"stars": str(tmp_path / "stars.csv")}, False, None, (), None, None, None)
    again, _, warnings = ingest(tmp_path / "stars.csv")
    first = ingest(small_field)[0]
    first = first[pd.Index(first["source_id"]).get_indexer(again["source_id"])]
    for name in first.dtype.names:
        np.testing.assert_allclose(again[name], first[name], 1e-4, 1e-5, err_msg=name)
    assert len(again) > 1000 and "only its measurements" in warnings[0]


@pytest.mark.parametrize("release", ["dr2", "dr4"])
def test_another_release_s_passbands_draw_a_warning(small_field, release):
    assert "EDR3's passbands" in make_request(small_field, load_config(release=release)).manifest["warnings"][0]


def test_the_preset_cuts_on_quality_where_it_can(table, ingest):
    assert ingest(table, preset="atlas")[1] == {}
    x = table["bp_rp"] = np.full(len(table), 1.0)
    table["ruwe"], table["phot_bp_rp_excess_factor"] = 1.0, 1.162004 + 0.011464 * x + 0.049255 * x**2 - 0.005879 * x**3
    table["ruwe"][:3], table["phot_bp_rp_excess_factor"][3:8] = (1.4, 1.9, np.nan), 1.4
    assert ingest(table)[1] == {}
    assert ingest(table, preset="atlas")[1] == {"fails ruwe < 1.4": 2, "blended photometry": 5}
    assert ingest(table, preset="atlas", quality="RUWE < 1.5")[1] == {"fails RUWE < 1.5": 2, "blended photometry": 5}


def test_a_faint_bp_widens_the_colour_s_error(table, ingest):
    table["phot_g_mean_mag"][:2], table["bp_rp"][:2] = (19.5, 20.5), (0.7, 2.0)
    errors = [ingest(table, mag_limit=21, corrections={"faint_bp_error": x})[0]["colour_error"][:2] for x in (0, 0.1)]
    np.testing.assert_allclose(np.sqrt(errors[1] ** 2 - errors[0] ** 2), [0, 0.1 * (21.5 - 20.3)], atol=0.01)
