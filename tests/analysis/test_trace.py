import numpy as np
import pandas as pd
import pytest
from fields import FIRST_STREAM_ID, SETTINGS, mock_field, star_table, stream_at
from scipy.stats import gamma

import sf_dask
from sf_dask.dynamics.frames import galactic_to_icrs, pm_galactic_to_icrs
from sf_dask.report.page import render
from sf_dask.report.summary import describe_traces
from sf_dask.search.field.motion_cut import is_within_motions
from sf_dask.streams.known.guiding import upper_limit

PLACE, MOTION, ELSEWHERE = (0.0, 50.0), (12.0, -3.5, 3.0, -40.0), (10.0, -6.0, -4.0, 50.0)


def track_of(name, place, motion):
    stars = stream_at(*place, motion, n_stars=40, length_deg=14, width_pc=0, dispersion_kms=0, mag_limit=15, mh=-1.0)
    return stars[["ra", "dec", "pmra", "pmdec"]].assign(stream=name)


def cluster_at(name, place, motion):
    values = *galactic_to_icrs(*place), motion[0], *pm_galactic_to_icrs(*place, *motion[1:3]), motion[3]
    return {"name": name} | dict(
        zip(("ra", "dec", "distance", "pmra", "pmdec", "vlos_systemic"), map(float, values), strict=True)
    )


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    store, stars = tmp_path_factory.mktemp("trace") / "blind", stream_at(*PLACE, MOTION, n_stars=16, length_deg=9)
    settings = SETTINGS
    survey = sf_dask.run(pd.concat([mock_field(*PLACE, 5.0, density=0.06), stars]), store, settings, client)
    return store, survey


def test_tracks_give_a_stream_or_a_limit(store, client, tmp_path):
    right = track_of("=Right", PLACE, MOTION)
    tracks = [right, right.assign(stream="Bare", pmra=np.nan, pmdec=np.nan), track_of("Empty", PLACE, ELSEWHERE)]
    pd.concat([*tracks, track_of("Far", (100, 50), MOTION)]).to_csv(tmp_path / "tracks.csv", index=False)
    survey = sf_dask.trace(store[0], tmp_path / "out", known_tracks=tmp_path / "tracks.csv", client=client)
    traces, members = survey.traces.to_pandas().set_index("name"), star_table(survey).query("stream == 0")
    assert traces.outcome.tolist() == ["found", "found", "not found", "outside the footprint"]
    assert traces.stream.tolist() == [0, 0, -1, -1] and survey.streams["name"].values.tolist() == ["=Right"]
    assert (members.index >= FIRST_STREAM_ID).sum() >= max(10, 0.8 * len(members))
    assert survey.streams.false_alarm[0] == traces.false_alarm["=Right"] < 1e-3
    empty = traces.loc["Empty"]
    assert (
        3 <= empty.n_stars_limit < 16
        and empty.covered_deg == pytest.approx(10, abs=1)
        and np.isnan(empty.stellar_mass_limit)
    )
    assert empty.surface_brightness_limit > 33 and traces.n_stars_limit.count() == 1
    assert "1 targets: outside the footprint" in describe_traces(survey) and "Traced targets" in render(survey, "x")


def test_a_clusters_distance_and_velocity_enter_its_tails(store, tmp_path):
    clusters = [cluster_at("With tails", PLACE, MOTION), cluster_at("Without", PLACE, ELSEWHERE)]
    unknown = clusters[0] | {"name": "Unknown", "pmra": np.nan, "pmdec": np.nan}
    pd.DataFrame([*clusters, unknown]).assign(distance_error=0.2).to_csv(tmp_path / "c.csv")
    survey = sf_dask.trace(store[0], tmp_path / "out", progenitors=[tmp_path / "c.csv"])
    traces, row = survey.traces.to_pandas(), survey.streams.sel(stream=0)
    assert traces.outcome.tolist() == ["found", "not found", "no distance or motion is given"]
    middle = row.isel(point=int(np.hypot((row.track_l + 180) % 360 - 180, row.track_b - 50).argmin("point")))
    assert abs(middle.track_radial_velocity + 40) < 3 and middle.track_radial_velocity_error < 5
    assert abs(middle.track_distance - 12) < 0.3 and middle.track_distance_error < 0.3
    assert 0 < traces.stellar_mass_limit[1] < row.stellar_mass


def test_trace_needs_targets_with_orbits(store, tmp_path):
    (tmp_path / "c.csv").write_text("name,ra,dec\nA,1,2\n")
    for options, cause in ({}, "nothing to trace"), ({"progenitors": tmp_path / "c.csv"}, "c.csv: it lacks distances"):
        with pytest.raises(sf_dask.InputError, match=cause):
            sf_dask.trace(store[0], tmp_path / "out", **options)


@pytest.mark.parametrize("n_sure", [0, 1, 20])
def test_the_limit_on_sure_stars_is_poissons(n_sure):
    assert upper_limit(np.full(n_sure, 1e9), 10) == pytest.approx(gamma.ppf(0.95, n_sure + 1), rel=0.01)


def test_only_a_catalogue_that_was_cut_in_motion_lacks_any():
    field = mock_field(*PLACE, 1.0).rename(columns={"pmra": "pm_l_cosb", "pmdec": "pm_b"})
    boxed = field[field.pm_l_cosb.between(-8, -4) & field.pm_b.between(-6, 0)]
    assert is_within_motions(field, [-5, 30], [-1, 30]).tolist() == [True, True]
    assert is_within_motions(boxed, [-5, -2], [-1, -1]).tolist() == [True, False]
