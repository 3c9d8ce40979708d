import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord

from sf_dask.dynamics.frames import to_galactocentric
from sf_dask.dynamics.galaxy import load_galaxy
from sf_dask.errors import InputError
from sf_dask.mocks.field import N_CELLS, mock_cell
from sf_dask.mocks.observe import observe_ssp
from sf_dask.mocks.orbit_stream import smeared_orbit

POINT = {"l": 0.8, "b": 45.9, "distance": 20, "pm_l_cosb": -3.7, "pm_b": 0.7, "radial_velocity": -58}
MAS_YR = u.mas / u.yr


@pytest.fixture(scope="module")
def galaxy():
    return load_galaxy("db98-1")


def galactic(stars):
    ra, dec, pmra, pmdec = stars[["ra", "dec", "pmra", "pmdec"]].to_numpy().T
    return SkyCoord(ra * u.deg, dec * u.deg, pm_ra_cosdec=pmra * MAS_YR, pm_dec=pmdec * MAS_YR).galactic


def test_a_cold_stream_passes_through_its_point_along_its_motion(galaxy):
    stars = smeared_orbit(galaxy, **POINT, n_stars=3000, length_deg=12, width_pc=0, dispersion_kms=0)
    sky = galactic(stars)
    centre = SkyCoord(POINT["l"], POINT["b"], unit="deg", frame="galactic")
    angle = centre.separation(sky).deg
    np.testing.assert_allclose(angle[[0, -1]], 6, atol=0.05)
    middle = angle < 0.2
    assert stars.true_distance[middle].mean() == pytest.approx(20, abs=0.01)
    assert stars.true_radial_velocity[middle].mean() == pytest.approx(-58, abs=0.2)
    assert (sky.pm_l_cosb[middle].value.mean(), sky.pm_b[middle].value.mean()) == pytest.approx((-3.7, 0.7), abs=0.04)
    # A stream lies along its motion as seen from the Galaxy's rest frame.
    velocity = to_galactocentric(galaxy, **POINT)[3:]
    ends = (sky.cartesian.xyz.value.T * stars.true_distance.to_numpy()[:, None])[middle][[0, -1]]
    chord = ends[1] - ends[0]
    np.testing.assert_allclose(chord / np.linalg.norm(chord), velocity / np.linalg.norm(velocity), atol=0.01)


def test_width_and_dispersion_are_sigmas_on_each_axis(galaxy):
    stars = smeared_orbit(galaxy, **POINT, n_stars=4000, length_deg=0.01, width_pc=80, dispersion_kms=5)
    assert stars.true_distance.std() == pytest.approx(0.08, rel=0.05)
    assert galactic(stars).b.rad.std() == pytest.approx(0.08 / 20, rel=0.05)
    assert stars.true_radial_velocity.std() == pytest.approx(5, rel=0.08)


@pytest.mark.parametrize(("release", "zero_point"), [("dr2", -0.029), ("dr3", -0.017)])
def test_the_errors_describe_the_noise(galaxy, release, zero_point):
    states = np.tile(to_galactocentric(galaxy, **POINT), (20_000, 1))
    stars = observe_ssp(galaxy, states, release=release, mag_limit=18)
    truth = SkyCoord(0.8 * u.deg, 45.9 * u.deg, pm_l_cosb=-3.7 * MAS_YR, pm_b=0.7 * MAS_YR, frame="galactic").icrs
    east = (stars.pmra - truth.pm_ra_cosdec.value) / stars.pmra_error
    north = (stars.pmdec - truth.pm_dec.value) / stars.pmdec_error
    north = (north - stars.pmra_pmdec_corr * east) / np.sqrt(1 - stars.pmra_pmdec_corr**2)
    pulls = np.array([east, north, (stars.parallax - 1 / 20 - zero_point) / stars.parallax_error])
    np.testing.assert_allclose(pulls.mean(axis=1), 0, atol=0.03)
    np.testing.assert_allclose(np.cov(pulls), np.eye(3), atol=0.04)
    assert abs(np.mean(east * north * stars.pmra_pmdec_corr)) < 0.005
    assert 17.99 < stars.phot_g_mean_mag.max() < 18.01


def test_streams_and_field_share_columns_but_no_identifier(galaxy):
    first, again, other, last = (
        smeared_orbit(galaxy, **POINT, n_stars=50, length_deg=10, seed=seed) for seed in (0, 0, 1, 2**32 - 1)
    )
    field = mock_cell(N_CELLS - 1, density=0.01)
    pd.testing.assert_frame_equal(first, again)
    assert list(first) == [*field, "true_distance", "true_radial_velocity"] and len(first) == 50
    assert first.radial_velocity.isna().all()
    ids = pd.concat([field, first, other, last]).source_id
    assert ids.dtype == np.int64 and ids.is_unique and field.source_id.max() < first.source_id.min()
    assert ids.min() > 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_stars": 0}, "cannot have 0 stars"),
        ({"distance": -1}, "distance cannot be"),
        ({"length_deg": np.nan}, "length_deg cannot be"),
        ({"length_deg": 1e5}, "covers only"),
        ({"width_pc": -1}, "width_pc"),
        ({"pm_b": np.nan}, "proper motion"),
        ({"mag_limit": 10}, "no star brighter"),
        ({"mh": -5}, "cannot give"),
    ],
)
def test_bad_settings_are_refused(galaxy, settings, message):
    with pytest.raises(InputError, match=message):
        smeared_orbit(galaxy, **POINT | {"n_stars": 20, "length_deg": 10} | settings)
