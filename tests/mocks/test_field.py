import astropy.units as u
import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.stats import chisquare

from sf_dask.catalogue.dust import deredden, load_dust
from sf_dask.errors import InputError
from sf_dask.mocks import field
from sf_dask.mocks.field import N_CELLS, NSIDE, mock_cell, mock_field
from sf_dask.mocks.milky_way import MODELS, OUTER_DISC, SUN, star_pool

COMPONENTS = MODELS["calibrated"]


@pytest.fixture(scope="module")
def pal5_field():
    return mock_field(0, 46, 5.3, release="dr4", model="dense-halo")


def galactic(stars):
    return SkyCoord(stars.ra.to_numpy(), stars.dec.to_numpy(), unit="deg").galactic


def density_at(component, position):
    return component.density(np.hypot(position[..., 0], position[..., 1]), np.abs(position[..., 2]))


@pytest.mark.parametrize(("l", "b"), [(359.5, 40), (10, -90)])
def test_a_cone_is_the_same_stars_as_part_of_a_larger_one(l, b):
    small, large = mock_field(l, b, 1, density=0.1), mock_field(l + 1, b, 3, density=0.1)
    inside = galactic(large).separation(SkyCoord(l, b, unit="deg", frame="galactic")) < 1 * u.deg
    assert len(small) > 200 and large.source_id.is_unique and large.source_id.dtype == np.int64
    pd.testing.assert_frame_equal(small, large[inside].reset_index(drop=True))
    assert not np.isin(mock_field(l, b, 1, density=0.1, seed=1).ra, small.ra).any()


def test_an_empty_cone_keeps_its_columns():
    empty = mock_field(0, 80, 0.1, density=1e-9, dust="sfd")
    assert empty.empty and empty.dtypes.equals(mock_cell(0, density=0.01).dtypes)


@given(st.integers(0, N_CELLS - 1), st.sampled_from([*COMPONENTS.values(), OUTER_DISC]))
def test_the_sampler_s_ceiling_is_never_exceeded(cell, component):
    near, far = field.SHELL_EDGES_KPC[:-1], field.SHELL_EDGES_KPC[1:]
    corners = hp.boundaries(NSIDE, cell, step=4, nest=True).T[:, None, None]
    position = SUN.sun_position + np.stack([near, far])[..., None] * corners
    ceiling = field._density_ceiling(component, cell, near, far)
    assert (density_at(component, position) <= ceiling * (1 + 1e-9)).all()


def test_counts_across_cell_edges_are_the_integral_of_the_model():
    stars = galactic(mock_field(40, 18, 2, mag_limit=17))
    centre = hp.ang2vec(40, 18, lonlat=True)
    pixels = hp.query_disc(256, centre, np.radians(1.8))
    found = np.bincount(hp.ang2pix(256, stars.l.deg, stars.b.deg, lonlat=True), minlength=12 * 256**2)[pixels]
    distance = np.geomspace(0.01, 200, 1500)
    position = SUN.sun_position + distance[:, None] * np.transpose(hp.pix2vec(256, pixels))[:, None]
    expected = 0
    for component in COMPONENTS.values():
        pool = star_pool(component)
        seen = np.interp(7 - 5 * np.log10(distance), pool.absolute_mag, pool.cumulative, left=0)
        expected += np.trapezoid(density_at(component, position) * seen * distance**2, distance)
    expected *= hp.nside2pixarea(256)
    assert abs(found.sum() - expected.sum()) < 3.5 * np.sqrt(expected.sum())
    assert chisquare(found, expected * found.sum() / expected.sum()).pvalue > 0.001


def test_colours_have_no_stripes(pal5_field):
    counts = np.histogram(pal5_field.bp_rp, np.arange(0.5, 2.2, 0.01))[0]
    bend = counts[1:-1] - (counts[2:] + counts[:-2]) / 2
    assert np.std(bend / np.sqrt(1.5 * counts[1:-1])) < 1.3


def test_dust_is_what_the_catalogue_reader_takes_off():
    clear, dusty = (mock_field(170, -18, 0.5, mag_limit=15, dust=dust) for dust in ("none", "sfd"))
    sky = galactic(dusty)
    g, colour = deredden(dusty.phot_g_mean_mag, dusty.bp_rp, load_dust("sfd").ebv(sky.l.deg, sky.b.deg))
    assert (dusty.bp_rp - clear.bp_rp).min() > 0.1
    np.testing.assert_allclose([g, colour], [clear.phot_g_mean_mag, clear.bp_rp], atol=0.02)


@pytest.mark.parametrize(
    "settings",
    [
        {"b_deg": 91},
        {"l_deg": np.inf},
        {"radius_deg": 0},
        {"density": -1},
        {"density": 1e9},
        {"mag_limit": np.nan},
        {"release": "dr9"},
        {"seed": -1},
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError):
        mock_field(**{"l_deg": 0, "b_deg": 50, "radius_deg": 1} | settings)


@pytest.mark.parametrize("galaxy", [{"model": "dense-halo"}, {"extras": ["quasars", "band", "outer-disc"]}], ids=str)
def test_it_resembles_a_real_cone(galaxy, shared):
    """The cone lies towards the anticentre, beside the Sagittarius stream."""
    real = pd.read_parquet(shared / "formats/dr3_cone_all_columns.parquet").query("phot_g_mean_mag < 19")
    centre = SkyCoord(45, 0, unit="deg").galactic
    mock = mock_field(centre.l.deg, centre.b.deg, 0.5, density=10, dust="sfd", **galaxy).query("phot_g_mean_mag < 19")

    def summary(stars, weight):
        counts = [(stars.phot_g_mean_mag < limit).sum() for limit in (15, 17, 19)]
        spreads = [stars.bp_rp, stars.parallax, np.hypot(stars.pmra, stars.pmdec)]
        return [
            *np.multiply(weight, [*counts, stars.radial_velocity.count()]),
            *np.nanpercentile(spreads, [16, 50, 84], axis=1).ravel(),
            *np.diff(np.nanpercentile([stars.pmra, stars.pmdec], [16, 84], axis=1), axis=0)[0],
            stars.pmra_error.median(),
        ]

    np.testing.assert_allclose(summary(mock, 0.1), summary(real, 1), rtol=0.3)
    motions = [stars[["pmra", "pmdec"]].median() for stars in (mock, real)]
    assert np.linalg.norm(motions[0] - motions[1]) < 0.3 * np.linalg.norm(motions[1])


def test_the_dense_halo_is_no_easier_than_the_reference_mock(shared, pal5_field):
    reference = pd.read_parquet(shared / "fields/mock_pal5_field.parquet")
    member = reference.source_id.isin(pd.read_csv(shared / "fields/mock_pal5_members.csv").source_id)

    def scaled(stars):
        return stars[["pmra", "pmdec", "bp_rp", "phot_g_mean_mag"]].to_numpy() / [0.5, 0.5, 0.05, 0.5]

    def contaminants(stars):
        distant = stars[stars.parallax - 2 * stars.parallax_error < 1 / 3]
        return (KDTree(scaled(reference[member])).query(scaled(distant), p=np.inf)[0] < 1).sum()

    assert len(pal5_field) >= len(reference)
    assert contaminants(pal5_field) >= contaminants(reference[~member]) > 1000
