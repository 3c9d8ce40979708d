"""Small versions of the paper's experiments, and of what is not a stream, through the whole pipeline."""

import itertools

import numpy as np
import pandas as pd
import pytest
from fields import FIRST_STREAM_ID, SETTINGS, mock_field, star_table, stream_at
from scipy.stats import norm

import sf_dask
from sf_dask.dynamics import frames
from sf_dask.dynamics.galaxy import load_galaxy
from sf_dask.dynamics.properties import orbit_properties
from sf_dask.mocks import nbody
from sf_dask.mocks.areas import Cone
from sf_dask.mocks.members import View, draw_members

PLACE, MOTION = (30.0, 55.0), (12.0, -3.5, 3.0, -40.0)


@pytest.fixture(scope="module")
def field():
    return mock_field(*PLACE, 5.0, density=0.06)


@pytest.fixture
def search(client, tmp_path):
    numbers = itertools.count()

    def run(*parts, **settings):
        store = tmp_path / str(next(numbers))
        return sf_dask.run(pd.concat(parts, ignore_index=True), store, SETTINGS | settings, client)

    return run


def row_of(survey, stream, purity=0.9, completeness=0.8):
    stars = star_table(survey)
    number = stars.stream.reindex(stream.source_id).mode()[0]
    assert number >= 0
    members = stars[stars.stream == number]
    right = members.index.isin(stream.source_id)
    assert right.mean() >= purity and right.sum() >= completeness * len(stream)
    row = survey.streams.sel(stream=number)
    assert row.n_members == len(members) and (members.membership > 0.5).all()
    return row, members.join(stream.set_index("source_id").filter(like="true_"))


def cluster_like(rows, centre, n, half_deg, first_id):
    """Copies of a stream's stars as a round body, with its motion and their own errors."""
    rng = np.random.default_rng(5)
    body = rows.sample(n, replace=True, random_state=1).assign(source_id=first_id + np.arange(n))
    ra, dec = frames.galactic_to_icrs(*centre)
    pmra, pmdec = frames.pm_galactic_to_icrs(*centre, *MOTION[1:3])
    return body.assign(
        ra=ra + rng.normal(0, half_deg, n) / np.cos(np.radians(dec)),
        dec=dec + rng.normal(0, half_deg, n),
        pmra=rng.normal(pmra, body.pmra_error),
        pmdec=rng.normal(pmdec, body.pmdec_error),
    )


def test_a_smeared_orbit_is_one_stream_with_its_true_orbit(search):
    """Purity is taken over three draws of field and stream: in one of 50 stars it scatters by 0.04."""
    variants = {}, {"statistic": "paper", "score": {"floor": 2}}, {"streams": {"calibration": "neighbours"}}
    members = []
    for seed, settings in enumerate(variants):
        field, stream = mock_field(*PLACE, 5.0, density=0.06, seed=seed), stream_at(*PLACE, length_deg=9, seed=seed)
        members.append(check_orbit(search(field, stream, **settings), stream))
    assert pd.concat(members).true_distance.notna().mean() >= 0.9


def check_orbit(survey, stream):
    assert survey.streams.sizes["stream"] == 1
    row, members = row_of(survey, stream, purity=0.8)
    assert (members.stream_radial_velocity - members.true_radial_velocity).abs().median() < 15
    assert abs(row.distance - members.true_distance.mean()) < min(3 * row.distance_error, 0.8)
    assert row.distance_error < 0.05 * row.distance  # the isochrones' own error is most of it
    assert abs(row.width_pc - 50) < 3 * row.width_pc_error and abs(row.length_deg - 9) < 1.5
    galaxy = load_galaxy("db98-1")
    truth = orbit_properties(galaxy, frames.to_galactocentric(galaxy, *PLACE, *MOTION)[None])
    for name in "energy", "l_z", "apocentre":
        assert abs(row[name] - getattr(truth, name)[0]) < 3 * row[f"{name}_error"]
    assert 6 * row.energy_error < abs(row.energy) and 6 * row.apocentre_error < row.apocentre
    assert row.l_z_error < 8.5 * 5  # the orbit is nearly polar, and the Sun's own speed is uncertain by 5 km/s
    assert row.false_alarm < 1e-4
    return members


@pytest.mark.parametrize("potential", ["db98-1", "db98-4"])
def test_an_nbody_stream_is_found_in_the_right_potential_and_a_wrong_one(potential, search):
    galaxy, place = load_galaxy("db98-1"), (0.85, 45.86)
    debris = nbody.disrupt(
        galaxy, *place, 22.0, *frames.pm_icrs_to_galactic(229.02, -0.11, -2.3, -2.26), -58.6, particles=700
    )
    stream = draw_members(galaxy, debris.states, View(Cone(*place, 5.0), dust="none"), n_stars=50)
    survey = search(mock_field(*place, 5.0, density=0.03), stream, potential=potential)
    assert survey.streams.sizes["stream"] == 1
    row_of(survey, stream)


def test_crossing_streams_stay_apart_with_their_own_metallicities(field, search):
    motions = MOTION, (15.0, 0.5, 3.5, 60.0), (10.0, -7.5, 0.5, 0.0)
    truths = -1.28, -1.58, -2.19
    streams = [
        stream_at(*PLACE, motion, mh=mh, seed=seed, length_deg=9)
        for seed, (motion, mh) in enumerate(zip(motions, truths, strict=True))
    ]
    survey = search(field, *streams, mh="-2.2:-1.0:0.2")
    assert survey.streams.sizes["stream"] == 3
    for stream, mh in zip(streams, truths, strict=True):
        row = row_of(survey, stream, 0.8, 0.6)[0]
        assert abs(row.grid_mh - mh) <= 0.25 and abs(row.mh - mh) < 3 * row.mh_error


def test_a_long_strong_stream_with_a_gap_is_one_row_and_leaves_no_ghosts(search):
    stream = stream_at(200, 80, (9.0, 2.0, -6.0, 50.0), n_stars=900, length_deg=34)
    seen = frames.sky_basis(*frames.icrs_to_galactic(stream.ra, stream.dec))[0]
    stream = stream[seen @ frames.sky_basis(200, 80)[0] < np.cos(np.radians(3))]
    survey = search(mock_field(200, 80, 20, density=0.03), stream, mh=[-2, -1.5])
    assert survey.streams.sizes["stream"] == 1
    assert abs(row_of(survey, stream)[0].length_deg - 34) < 2


def test_a_stream_free_field_has_no_stream_and_nominal_significances(search, tmp_path):
    survey = search(mock_field(100, -50, 8, density=0.15), mh=[-2, -1.2])
    assert survey.streams.sizes["stream"] == 0
    sigmas = survey.stars.significance.values
    for k in 1, 2:
        assert (sigmas > k).mean() == pytest.approx(norm.sf(k), rel=0.25)
    assert sigmas.max() < 5 and (survey.stars.stream.values == -1).all()


@pytest.mark.parametrize("masked", [True, False])
def test_a_cluster_is_no_stream_but_its_tails_are(masked, field, search):
    tails = stream_at(*PLACE, length_deg=9)
    cluster = cluster_like(
        stream_at(*PLACE, length_deg=0.5, n_stars=300, seed=3), PLACE, 300, 0.05, FIRST_STREAM_ID // 2
    )
    settings = {"streams": {"find_compact_objects": masked}}
    alone = search(field, cluster, **settings)
    assert alone.streams.sizes["stream"] == 0 and len(alone.attrs["compact_objects"]) == masked
    both = search(field, cluster, tails, **settings)
    assert both.streams.sizes["stream"] == 1
    assert (star_table(both).stream.reindex(tails.source_id) == 0).mean() > 0.7
    assert float(both.streams.width_pc[0]) == pytest.approx(50, rel=0.35)  # and not the cluster's 10


def test_a_listed_object_is_masked_and_a_known_track_gives_the_name(field, search, tmp_path):
    stream = stream_at(*PLACE, length_deg=9)
    track = search(field, stream).streams.sel(stream=0)
    assert track["name"].item().startswith(("SF G029", "SF G030"))
    columns = {
        "ra": track.track_ra,
        "dec": track.track_dec,
        "pm_ra_cosdec": track.track_pmra,
        "pm_dec": track.track_pmdec,
    }
    pd.DataFrame({"track": "a", "stream": "Mine"} | columns).to_csv(tmp_path / "tracks.csv", index=False)
    ra, dec = frames.galactic_to_icrs(*PLACE)
    (tmp_path / "mask.csv").write_text(f"ra,dec,radius_deg\n{ra},{dec},0.7\n")
    survey = search(field, stream, mask=tmp_path / "mask.csv", known_tracks=tmp_path / "tracks.csv")
    assert survey.streams["name"].values.tolist() == ["Mine"]
    stars = star_table(survey)
    assert (frames.sky_basis(stars.l, stars.b)[0] @ frames.sky_basis(*PLACE)[0]).max() < np.cos(np.radians(0.699))


def test_ragged_sky_with_holes_no_parallaxes_and_a_few_velocities(field, search):
    stream = stream_at(*PLACE, length_deg=9, n_stars=70)
    stream.loc[stream.index[::8], "radial_velocity"] = stream.true_radial_velocity
    stream.loc[stream.index[::8], "radial_velocity_error"] = 2.0

    def seen(rows):
        kept = (np.sin(2.5 * rows.ra) * np.sin(2.5 * rows.dec) < 0.5) & (
            rows.dec < field.dec.max() - 2 - np.sin(rows.ra)
        )
        return rows[kept].drop(columns=["parallax", "parallax_error"])

    survey = search(seen(field), seen(stream))
    assert survey.streams.sizes["stream"] == 1
    members = row_of(survey, seen(stream), purity=0.85)[1]
    assert (members.stream_radial_velocity - members.true_radial_velocity).abs().median() < 4


def test_without_photometry_the_distance_comes_from_the_motion(field, search):
    stream = stream_at(*PLACE, length_deg=9)
    parts = (
        rows[["source_id", "ra", "dec", "pmra", "pmdec", "pmra_error", "pmdec_error"]] for rows in (field[::3], stream)
    )
    survey = search(*parts, photometry="none", mh=None, age=None)
    assert survey.streams.sizes["stream"] == 1
    row = row_of(survey, stream, 0.8, 0.7)[0]
    assert abs(row.distance - stream.true_distance.mean()) < 3 * row.distance_error < 6 and np.isnan(row.mh)


def test_a_faint_stream_outscores_the_field_without_it(field, search):
    stream = stream_at(*PLACE, n_stars=12, length_deg=9)
    scores = star_table(search(field, stream)).score.reindex(stream.source_id)
    assert (scores > float(search(field).stars.score.max())).sum() >= 8


def test_the_real_cone_around_ngc_1841_has_no_stream(shared, client, tmp_path):
    survey = sf_dask.run(shared / "fields/dr3_cone_ngc1841.fits", tmp_path / "out", None, client)
    assert survey.streams.sizes["stream"] == 0 and len(survey.attrs["compact_objects"]) == 1
