import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from search import oracle
from search.skies import make_stars

from sf_dask.search.field.density import log_field_density
from sf_dask.settings import FieldModel

CENTRE = 30, 50
AXES = "pm_l_cosb", "pm_b", "colour", "magnitude", "parallax"
PARALLAX_ERROR = 0.1


def gaussian(mean, sigmas, correlation):
    shape = np.full((5, 5), correlation) + (1 - correlation) * np.eye(5)
    return np.array(mean, float), shape * np.outer(sigmas, sigmas)


PARTS = (
    gaussian([-4, 0, 0.9, 17, 0.3], [4, 3, 0.15, 1, 0.15], 0.5),
    gaussian([1, -3, 0.6, 18, 0.05], [2, 2, 0.08, 0.6, 0.12], -0.15),
)


def draw(n, seed, with_parallax=1.0):
    rng = np.random.default_rng(seed)
    first, second = (rng.multivariate_normal(*part, n) for part in PARTS)
    points = np.where(rng.random((n, 1)) < 0.5, first, second)
    stars = make_stars(n, parallax_error=PARALLAX_ERROR, **dict(zip(AXES, points.T, strict=True)))
    absent = rng.random(n) >= with_parallax
    stars["parallax"][absent] = stars["parallax_error"][absent] = np.nan
    return stars


def true_log_density(stars, n_axes):
    points = np.nan_to_num(np.column_stack([stars[axis] for axis in AXES[:n_axes]]))
    parts = [multivariate_normal(mean[:n_axes], cov[:n_axes, :n_axes]).logpdf(points) for mean, cov in PARTS]
    return np.logaddexp(*parts) - np.log(2) + (n_axes == 5) * np.log(np.sqrt(2 * np.pi) * PARALLAX_ERROR)


def model(training, stars, photometry=True, centre=CENTRE):
    return log_field_density(training, stars, centre, FieldModel(), photometry)


@pytest.mark.parametrize(("with_parallax", "photometry"), [(1, True), (0.7, True), (0, True), (0, False)])
def test_it_recovers_a_known_density_and_integrates_to_one(with_parallax, photometry):
    stars = draw(20_000, 1, with_parallax)
    truth = np.where(
        np.isfinite(stars["parallax"]),
        true_log_density(stars, 5),
        true_log_density(stars, 4 if photometry else 2),
    )
    error = model(draw(20_000, 0, with_parallax), stars, photometry) - truth
    assert abs(np.median(error)) < 0.07
    assert np.quantile(np.abs(error), 0.9) < 0.4
    assert np.exp(np.minimum(error, 4)).mean() == pytest.approx(1, abs=0.04)  # importance sampling


@pytest.mark.parametrize("n", [100, 5000])
def test_it_integrates_to_one_on_a_grid(n):
    step = 0.1
    pm_l, pm_b = np.mgrid[-25:20:step, -18:18:step].reshape(2, -1)
    density = np.exp(model(draw(n, 0, 0), make_stars(len(pm_l), pm_l_cosb=pm_l, pm_b=pm_b), photometry=False))
    assert density.sum() * step**2 == pytest.approx(1, abs=0.04)


def test_a_velocity_adds_a_density_that_integrates_to_one():
    training = draw(2000, 0, 0)
    training["radial_velocity"], training["radial_velocity_error"] = np.linspace(-90, 90, 2000), 5
    velocity = np.arange(-450.0, 450)
    stars = make_stars(len(velocity), radial_velocity=velocity, radial_velocity_error=5)
    density = np.exp(model(training, stars) - model(training, make_stars(1))) / np.sqrt(2 * np.pi)
    assert density.sum() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("with_parallax", [0, 0.3, 0.7, 1])
@pytest.mark.parametrize("n", [1, 2, 29, 30, 31, 60])
def test_tiny_samples_give_sane_densities(n, with_parallax):
    stars = draw(200, 1, with_parallax)
    found = model(draw(n, 0, with_parallax), stars)
    assert np.isfinite(found).all()
    assert abs(np.median(found - true_log_density(stars, 4))) < 4


def test_identical_stars_give_a_finite_density():
    assert np.isfinite(model(make_stars(500), make_stars(3, pm_b=[-1, 0, 50]))).all()


def test_row_order_does_not_matter():
    stars = draw(3000, 0, 0.8)
    assert_array_equal(model(stars, stars), model(stars[::-1], stars[::-1])[::-1])


def test_a_common_drift_looks_the_same_from_every_side_of_a_pole():
    stars = draw(5000, 0, 0)
    around = stars.copy()
    around["l"], around["b"] = np.random.default_rng(0).uniform(0, 360, len(stars)), 89.5
    (_, east, north), (_, their_east, their_north) = (
        oracle.basis(0.0, 90.0),
        oracle.basis(around["l"], around["b"]),
    )
    motion = stars["pm_l_cosb"][:, None] * east + stars["pm_b"][:, None] * north
    around["pm_l_cosb"], around["pm_b"] = oracle.dot(motion, their_east), oracle.dot(motion, their_north)
    difference = model(around, around, centre=(0, 90)) - model(stars, stars)
    assert_allclose(np.quantile(difference, [0.05, 0.95]), 0, atol=0.05)
