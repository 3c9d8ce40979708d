import healpy
import numpy as np
import pytest
from search import probes

from sf_dask.search.field.footprint import NSIDE, find_footprint, ring_ordered, surface_density

N_PIXELS = healpy.nside2npix(NSIDE)
PIXEL_AREA = healpy.nside2pixarea(NSIDE, degrees=True)


def cone(l, b, radius):
    inside = np.zeros(N_PIXELS, bool)
    inside[healpy.query_disc(NSIDE, healpy.ang2vec(l, b, lonlat=True), np.radians(radius), nest=True)] = True
    return inside


def survey(per_square_degree):
    """The footprint and the density, for each fine pixel, of a Poisson draw."""
    counts = np.random.default_rng(0).poisson(per_square_degree * PIXEL_AREA, N_PIXELS)
    covered = find_footprint(counts)
    assert covered[counts > 0].all()
    density = surface_density(counts, covered)
    assert np.isfinite(density).all()
    assert (density > 0).all()
    return covered, np.repeat(density, N_PIXELS // len(density))


def test_is_covered_agrees_with_healpy():
    rng = np.random.default_rng(0)
    covered = rng.random(N_PIXELS) < 0.5
    points = rng.normal(size=(60_000, 3)) * np.repeat([[1, 1, 1], [0.01, 0.01, 1], [1, 0.003, 1]], 20_000, axis=0)
    points = np.vstack([points, [[0, 0, 1], [0, 0, -1]]])
    found = probes.is_covered(ring_ordered(covered), points)
    # Its longitude is good to 1e-5 radians, so a point that close to an edge may fall either side.
    theta, phi = healpy.vec2ang(points)
    options = [covered[healpy.ang2pix(NSIDE, theta, phi + shift, nest=True)] for shift in np.linspace(-2e-5, 2e-5, 9)]
    assert (found == options).any(axis=0).all()
    assert np.mean(found == options[4]) > 0.998


@pytest.mark.parametrize("centre", [(0, 45), (77, 90), (200, -5)])
@pytest.mark.parametrize(("density", "blur_deg"), [(1000, 0.3), (30, 2)])
def test_a_cone_has_its_edge_and_its_density(centre, density, blur_deg):
    inside = cone(*centre, 10)
    covered, found = survey(density * inside)
    assert covered[inside].mean() > 0.99
    assert not covered[~cone(*centre, 10 + blur_deg)].any()
    assert np.median(found[inside]) == pytest.approx(density, rel=0.06)
    assert np.abs(np.log(found[inside] / density)).max() < 0.35


def test_a_hole_is_left_out_and_does_not_thin_its_surroundings():
    inside = cone(30, 40, 10) & ~cone(32, 41, 1.5)
    covered, found = survey(1000 * inside)
    assert not covered[cone(32, 41, 1.2)].any()
    assert found[inside & cone(32, 41, 3)] == pytest.approx(1000, rel=0.06)


@pytest.mark.parametrize("density", [0.05, 1, 20])
def test_a_sparse_sky_is_whole(density):
    covered, found = survey(np.full(N_PIXELS, density))
    assert covered.mean() > 0.995
    assert np.quantile(found, [0.01, 0.99]) == pytest.approx(density, rel=0.2)


def test_a_cluster_neither_digs_holes_nor_raises_the_distant_field():
    inside = cone(30, 40, 10)
    covered, found = survey(30 * inside + 50_000 * cone(30, 40, 0.2))
    assert covered[cone(30, 40, 8)].mean() > 0.995
    assert np.median(found[inside & ~cone(30, 40, 7)]) == pytest.approx(30, rel=0.15)
    assert found[cone(30, 40, 0.2)].min() > 300


@pytest.mark.parametrize("n_stars", [0, 1])
def test_almost_no_stars_still_give_a_density(n_stars):
    counts = np.zeros(N_PIXELS, int)
    counts[1234] = n_stars
    density = surface_density(counts, find_footprint(counts))
    assert np.isfinite(np.log(density)).all()
