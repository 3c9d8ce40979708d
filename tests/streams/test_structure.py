"""A stream's gaps, spur and surface brightness, and the flags for what its stars cannot measure."""

from dataclasses import replace

import healpy
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from fields import mock_field
from gala.coordinates import GD1Koposov10
from streams.surveys import PLACE, sources_with
from streams.test_posterior import BUILTIN, described, fit_from, stream_at, usual

import sf_dask
from sf_dask.dynamics.frames import galactic_to_icrs, icrs_to_galactic, sky_angles, sky_basis
from sf_dask.populations.grid import builtin_isochrone
from sf_dask.populations.isochrone import subdivide
from sf_dask.search.field.footprint import NSIDE, find_footprint
from sf_dask.streams.posterior.flags import kept_shares
from sf_dask.streams.posterior.structure import gaps

FAR = 22.0, -1.9, 1.6, -40.0


def flags_in(variables):
    return set(variables["flags"].item().split())


def gaps_among(places, length_deg, ratios=None):
    arcs, ratios = np.linspace(0, length_deg, 101), np.full(len(places), 1e3) if ratios is None else ratios
    return arcs[gaps(places, ratios, arcs, arcs, max(1.5, 8 * length_deg / (ratios > 1).sum()))]


@pytest.mark.slow
def test_fewer_than_one_even_stream_in_twenty_has_a_gap():
    rng = np.random.default_rng(0)
    sizes = [(50, 10), (150, 40), (450, 34)] * 80
    assert np.mean([gaps_among(rng.uniform(0, length, n), length).size > 0 for n, length in sizes]) < 0.05


def test_a_gap_of_several_windows_is_found_and_a_step_is_none():
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 60, 1400)
    is_kept = rng.random(len(places)) < 0.3
    found = gaps_among(places[is_kept | (abs(places - 25) > 3)], 60)
    assert found.size and abs(found - 25).max() < 3
    assert not gaps_among(places[is_kept | (places > 25)], 60).size


def test_a_hole_in_the_footprint_is_no_gap():
    places, arcs = np.random.default_rng(0).uniform(0, 40, 800), np.linspace(0, 40, 101)
    places = places[abs(places - 20) > 2]
    surveyed = arcs - np.clip(arcs - 18, 0, 4)
    assert gaps_among(places, 40).size and not gaps(places, np.full(len(places), 1e3), arcs, surveyed, 1.5).any()


@pytest.mark.slow
def test_a_gap_a_spur_and_a_cut_end_are_marked():
    whole = stream_at(*PLACE, n_stars=450, length_deg=34, width_pc=35)
    towards, spine = sky_basis(*icrs_to_galactic(whole.ra, whole.dec))[0], usual()[1].track
    along = np.arange(len(whole)) / len(whole)
    is_spur = (along > 0.6) & (along < 0.68) & (np.arange(len(whole)) % 2 == 0)
    towards[is_spur] += np.radians(1.1) * spine.closest(towards, spine.nearest_segments(towards)).pole[is_spur]
    whole["ra"], whole["dec"] = galactic_to_icrs(*sky_angles(towards))
    is_gap = (along > 0.33) & (along < 0.42)
    stream = whole[~is_gap & (towards @ sky_basis(*PLACE)[0] > np.cos(np.radians(14)))]
    variables, stars = described(fit_from(sources_with(stream)))

    off = stars["row"][stars["off_track"]]
    assert np.isin(whole.source_id[is_spur], off).mean() > 0.7 and np.isin(off, whole.source_id[is_spur]).mean() > 0.55
    track = sky_basis(variables["track_l"], variables["track_b"])[0]
    from_gap = np.degrees(np.arccos((track @ towards[is_gap].T).max(axis=1)))
    assert variables["track_is_gap"].any() and from_gap[variables["track_is_gap"]].max() < 0.5
    assert np.nanmedian(variables["track_density"]) == pytest.approx(450 / 34, rel=0.2)
    assert np.nanmedian(variables["track_width_deg"]) == pytest.approx(np.degrees(0.035 / 12), rel=0.3)
    assert "cut_by_footprint" in variables["flags"].item() and not usual()[2].variables["track_is_gap"].any()


@pytest.mark.slow
def test_the_known_gaps_of_gd1_are_found(shared, tmp_path):
    """Price-Whelan & Bonaca (2018) found them at -40 and -20 degrees, in the frame of Koposov et al. (2010)."""
    members = pd.read_csv(shared / "fields/dr3_stream_members.csv.gz").query("stream == 'GD-1'")
    survey = sf_dask.fit_members(
        members.drop_duplicates("source_id"), tmp_path / "out", {"preset": "atlas", "workers": 1}
    )
    row = survey.streams.sel(stream=0)
    track = SkyCoord(row.track_ra.values, row.track_dec.values, unit="deg")
    gaps = track.transform_to(GD1Koposov10()).phi1.deg[row.track_is_gap.values.astype(bool)]
    assert (abs(gaps + 20) < 3).any() and (abs(gaps + 40) < 4).any() and len(gaps) < 15


@pytest.mark.slow
def test_the_surface_brightness_is_the_papers_plus_the_light_of_stars_below_the_limit():
    """The paper's sections 4 and 7 have 50 and 15 stars to G = 19, at 22 kpc. A richer stream measures more closely."""
    n_stars, length_deg, width_pc = 600, 11, 60
    stream = stream_at(*PLACE, motion=FAR, n_stars=n_stars, length_deg=length_deg, width_pc=width_pc)
    ours = described(fit_from(sources_with(stream), motion=FAR)).variables["surface_brightness"]

    pieces = subdivide(builtin_isochrone(-1.5, 10), 0.01, 0.01)
    magnitudes = pieces.absolute_mag + 5 * np.log10(100 * FAR[0])
    is_seen, fluxes = magnitudes < 19, pieces.number * 10 ** (-0.4 * magnitudes)
    arcsec2 = length_deg * 4 * np.degrees(width_pc / 1000 / FAR[0]) * 3600**2
    true = -2.5 * np.log10(0.954 * n_stars / pieces.number[is_seen].sum() * fluxes.sum() / arcsec2)
    assert ours == pytest.approx(true, abs=0.15)

    unseen = 2.5 * np.log10(fluxes.sum() / fluxes[is_seen].sum())
    assert unseen == pytest.approx(0.57, abs=0.02)
    for n_of_paper, of_paper in (50, 32.5), (15, 33.6):
        assert true + unseen + 2.5 * np.log10(n_stars / n_of_paper) == pytest.approx(of_paper, abs=0.15)


@pytest.mark.slow
def test_a_strip_that_is_narrower_than_the_stream_is_flagged():
    stream, fit, (whole, _) = usual()

    def in_strip(rows):
        towards = sky_basis(*icrs_to_galactic(rows.ra, rows.dec))[0]
        ridge = fit.track.closest(towards, fit.track.nearest_segments(towards)).unit_vector
        return rows[(towards * ridge).sum(axis=1) > np.cos(np.radians(0.2))]

    field = in_strip(mock_field(*PLACE, 7, density=0.2))
    pixels = healpy.ang2pix(NSIDE, *icrs_to_galactic(field.ra, field.dec), nest=True, lonlat=True)
    covered = find_footprint(np.bincount(pixels, minlength=12 * NSIDE**2))
    cut = described(fit_from(replace(sources_with(in_strip(stream)), covered=covered))).variables
    assert cut["width_pc"] < 35 and "width_cut_by_footprint" in flags_in(cut) - flags_in(whole)


@pytest.mark.slow
def test_what_few_far_giants_cannot_measure_is_flagged():
    stream = stream_at(*PLACE, motion=FAR, n_stars=18, length_deg=4, width_pc=60, dispersion_kms=1)
    flags = flags_in(described(fit_from(sources_with(stream), motion=FAR, half_length=2)).variables)
    assert {"age_from_prior", "dispersion_from_prior"} <= flags - flags_in(usual()[2].variables)


@pytest.mark.slow
def test_a_metallicity_that_colours_barely_show_is_flagged_as_a_limit():
    stream = stream_at(*PLACE, n_stars=80, length_deg=12, mh=-3, age=12)
    variables = described(fit_from(sources_with(stream, mhs=(-2.5,)))).variables
    assert "mh_at_bound" in flags_in(variables) and abs(variables["mh"] + 3) < 2 * variables["mh_error"] < 1.2
    assert abs(variables["distance"] - stream.true_distance.mean()) < 2 * variables["distance_error"]


def test_draws_from_the_priors_keep_all_of_their_spread():
    rng, n_draws = np.random.default_rng(0), 4000
    values = {name: rng.lognormal(0, 0.8, n_draws) for name in ("width_deg", "dispersion")}
    values |= {"radial_velocity": rng.normal(0, 180, n_draws), "mh": rng.normal(-1.75, 0.65, n_draws)}
    shares = kept_shares(values | {"age": rng.uniform(8, 13, n_draws)}, BUILTIN)
    assert len(shares) == 5 and list(shares.values()) == pytest.approx(np.ones(5), abs=0.2)
