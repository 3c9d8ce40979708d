import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from fields import sf, star_table
from gala.coordinates import GD1Koposov10
from scipy.optimize import least_squares

import sf_dask
from sf_dask.streams.known.naming import match_name
from sf_dask.streams.known.tracks import read_tracks

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def store(shared, tmp_path_factory):
    store = tmp_path_factory.mktemp("gd1") / "gd1.zarr"
    flags = "--photometry", "ps1", "--release", "dr2", "--mag-limit", "20.3"
    isochrones = shared / "isochrones/native/mist_ps1.iso.cmd"
    done = sf("run", shared / "fields/gd1_dr2_ps1.csv", "--out", store, *flags, "--isochrones", isochrones)
    assert done.returncode == 0, done.stderr
    return store


@pytest.fixture(scope="module")
def survey(store):
    return sf_dask.open_survey(store)


@pytest.fixture(scope="module")
def listed(shared):
    return pd.read_csv(shared / "fields/gd1_members.csv").source_id


def test_the_best_stars_are_published_members(survey, listed):
    assert star_table(survey).nlargest(100, "score").index.isin(listed).sum() >= 70


def test_best_orbits_predict_velocities_that_the_run_never_saw(survey, listed, shared):
    measured = pd.read_csv(shared / "fields/dr3_stream_members.csv.gz").set_index("source_id").radial_velocity
    stars = star_table(survey)
    errors = (stars.radial_velocity[stars.index.isin(listed)] - measured[~measured.index.duplicated()]).dropna()
    assert len(errors) > 60 and errors.abs().median() <= 15


def test_high_scores_trace_one_thin_long_stream(survey):
    stars = star_table(survey).query("score > 30")
    points = SkyCoord(stars.ra, stars.dec, unit="deg").cartesian.xyz.value.T
    middle, along, pole = np.linalg.svd(points, full_matrices=False)[2]
    angle = np.degrees(np.arctan(points @ along / (points @ middle)))
    offset = np.degrees(points @ pole)
    assert np.ptp(angle) > 45
    assert np.std(offset - np.polyval(np.polyfit(angle, offset, 2), angle)) < 0.6


def test_gd1_is_one_long_row_that_holds_the_published_members(survey, listed, shared):
    stream = survey.streams.sel(stream=0)
    assert survey.streams.sizes["stream"] == 1 and stream.length_deg >= 40
    assert (star_table(survey).stream.reindex(listed) == 0).sum() >= 0.7 * 322
    track = (stream[f"track_{name}"].values for name in ("l", "b", "pm_l_cosb", "pm_b"))
    known = read_tracks([str(shared / "known/galstreams_tracks_0p5deg.csv.gz")])
    assert match_name(*track, float(stream.width_deg), known) == "GD-1"


def robust_cubic(stars):
    start = np.polynomial.Polynomial.fit(stars.ra, stars.radial_velocity, 3)

    def curve(terms):
        return np.polynomial.Polynomial(terms, start.domain)

    def misses(terms):
        return (curve(terms)(stars.ra) - stars.radial_velocity) / np.hypot(stars.radial_velocity_error, 2)

    return curve(least_squares(misses, start.coef, loss="soft_l1").x)


def test_each_half_of_the_velocities_predicts_the_other_better_than_a_curve_through_it(store, shared, tmp_path):
    """The measurements scatter by over 5 km/s about any smooth curve, so the yardstick is made of the same stars."""
    measured = pd.read_csv(shared / "atlas/members.csv.gz").dropna(subset="radial_velocity").set_index("source_id")
    before = star_table(sf_dask.open_survey(store)).stream_radial_velocity.dropna()
    measured = measured[measured.index.isin(before.index)]
    predicted = pd.DataFrame({"before": before.reindex(measured.index), "refit": np.nan, "cubic": np.nan})
    for half in 0, 1:
        given, held = measured[half::2], measured[1 - half :: 2]
        after = star_table(sf_dask.refit(store, tmp_path / str(half), velocities=given))
        predicted.loc[held.index, "refit"] = after.stream_radial_velocity.reindex(held.index)
        predicted.loc[held.index, "cubic"] = robust_cubic(given)(held.ra.values)
    misses = predicted.sub(measured.radial_velocity, axis=0).dropna().abs()
    assert len(misses) > 50 and misses.median().idxmin() == "refit"
    assert misses.refit.median() < 7.5  # km/s; a curve through all of the stars misses them by 5


def test_the_spur_is_marked_as_off_the_track(survey):
    """It lies about a degree north of the stream, in the frame of Koposov et al. (2010)."""
    stars = star_table(survey).query("off_track > 0")
    seen = SkyCoord(stars.ra, stars.dec, unit="deg").transform_to(GD1Koposov10())
    assert ((abs(seen.phi1.deg + 34) < 5) & (abs(seen.phi2.deg - 1.2) < 0.6)).sum() >= 8
    assert "fixed_isochrone" in survey.streams["flags"].item()
