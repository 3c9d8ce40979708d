"""The kernels of a fit, against the plain formulas."""

from dataclasses import replace

import numpy as np
import pytest
from fields import stream_at
from scipy.spatial import KDTree
from streams.surveys import PLACE, fit_from, sources_with

from sf_dask.dynamics.sphere import unit
from sf_dask.streams import fitting as optimise
from sf_dask.streams.model.densities import NO_PEAK, fill_photometry
from sf_dask.streams.model.geometry import add_smoothed
from sf_dask.streams.model.parameters import basis, departures_at
from sf_dask.streams.model.track import nearest_on
from sf_dask.streams.sample import Spine
from sf_dask.streams.sheet import _SLOPE_STEPS, _best_mixture, _Stairs


@pytest.fixture(scope="module")
def fit():
    return fit_from(sources_with(stream_at(*PLACE, n_stars=150, length_deg=20, width_pc=60)))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("n_places", [1, 2, 8, 9, 16, 17, 900])
def test_the_nearest_place_is_found_on_a_line_that_crosses_itself(n_places, rng):
    turns = np.linspace(0, 14, n_places)
    line = unit(np.column_stack([np.cos(turns), np.sin(turns), 0.3 * np.sin(2.3 * turns)]))
    points = unit(rng.normal(size=(500, 3)))
    assert (nearest_on(line, points) == KDTree(line).query(points)[1]).all()


def test_a_spine_takes_the_stars_within_its_slack_in_the_cells_near_it(rng):
    spine, places = Spine(np.zeros((5, 3)), rng.normal(size=(5, 3)), rng.random(5) + 1), np.array([3, -1, 0, 4])
    motions, starts = rng.random((90, 4), np.float32) / 5, np.array([0, 30, 50, 50, 90])
    own = np.repeat(places, np.diff(starts))
    is_near = np.linalg.norm(motions[:, :3] - spine.motion[own], axis=1) < spine.slack[own] + 4 * motions[:, 3]
    assert 0 < len(chosen := spine.moving_with(motions, starts, places)) < 70
    assert chosen.tolist() == np.flatnonzero(is_near & (own >= 0)).tolist()


def test_departures_are_sums_of_the_basis(fit, rng):
    model, arcs = replace(fit.model, departures=rng.normal(size=fit.model.departures.shape)), np.arange(-300, 300, 0.7)
    assert departures_at(model, arcs) == pytest.approx(basis(arcs) @ model.departures.T, abs=1e-12)


@pytest.mark.parametrize("nodes", [np.linspace(-40, 60, 101), np.array([3.0, 3.0])])
def test_smoothing_is_by_a_gaussian_about_each_node(nodes, rng):
    arcs, weights = rng.uniform(-200, 200, 2000), rng.random(2000)
    add_smoothed(arcs, nodes, 2.0, weights, sums := np.zeros(len(nodes)))
    assert sums == pytest.approx(np.exp(-0.5 * ((nodes[:, None] - arcs) / 2) ** 2) @ weights)


def test_photometry_sums_single_stars_and_binaries_over_the_solutions(rng):
    centres, variances, peaks = rng.normal(15, 1, (4, 300)), rng.uniform(0.01, 1, (4, 300)), rng.normal(0, 3, (4, 300))
    peaks[np.arange(4)[:, None] >= rng.integers(1, 5, 300)] = NO_PEAK
    solutions, dm = np.array([centres, variances, peaks]).T.copy(), rng.normal(15, 1, 300)
    fill_photometry(solutions, dm, np.full(300, 0.02), (0.1, 0.5, 0.35), found := np.empty((3, 300)))
    single, binary = (
        peaks - 0.5 * ((centres + offset - dm) ** 2 / total + np.log(total / variances))
        for offset, total in ((0, variances + 0.02), (0.5, variances + 0.02 + 0.35**2))
    )
    either, best = np.logaddexp.reduce([*single, *binary + np.log(0.1)]), (single.argmax(axis=0), np.arange(300))
    precisions = np.exp(single[best] - either) / (variances[best] + 0.02)
    assert found[0] == pytest.approx(either) and found[2] == pytest.approx(precisions)
    assert (found[1] == centres[best])[precisions > 1e-20].all()


def test_kinematics_are_those_of_a_core_and_wings(fit):
    width, dispersion, odds, scale, *_ = fit.model.profile
    precisions = np.array([fit.sample.precisions(fit.points.distance, width * f, dispersion * f) for f in (1, scale)])
    volumes = precisions[:, :3].prod(axis=1) * np.where(precisions[:, 5] > 0, precisions[:, 5], 1) * np.radians(1) ** 2
    terms = np.log([[1], [odds]]) + 0.5 * (np.log(volumes) - (fit.residuals**2 * precisions).sum(axis=1))
    both = np.logaddexp(*terms)
    expected = both - np.log1p(odds) - 1.5 * np.log(2 * np.pi) - fit.sample.near.log_field
    assert fit.log_kinematics == pytest.approx(expected)
    mean = (np.exp(terms - both)[:, None] * precisions).sum(axis=0)
    assert np.delete(fit.precisions, 3, axis=0) == pytest.approx(np.delete(mean, 3, axis=0))


def test_the_normal_equations_are_those_of_the_whole_jacobian(fit):
    places = np.flatnonzero(fit.odds > 0.01)
    local, bumps = optimise.jacobian(fit, places).swapaxes(0, 1), basis(fit.arc[places])
    slopes = np.dstack([local[..., :6], *(local[..., kind, None] * bumps for kind in range(6, 11))])
    slopes, weights = np.vstack(slopes), (fit.precisions * fit.weights)[:, places].ravel()
    misfits = (fit.residuals + np.outer(np.arange(6) == 3, fit.moduli))[:, places].ravel()
    precision, pull = optimise._sums_over(fit, places, fit.weights)
    assert np.allclose(precision, (slopes.T * weights) @ slopes) and np.allclose(pull, -slopes.T @ (weights * misfits))


def test_stairs_are_a_mixture_with_a_component_for_each_step(rng):
    stairs, stream = _Stairs(rng.random((2, 200)), rng.integers(0, 8, 200), np.arange(1.0, 8)), rng.random(200) ** 9
    ratios = np.vstack([stream, *(stairs.ratios[:, None] * (stairs.first <= np.arange(7)[:, None]))])
    densities, gain = _best_mixture(ratios, np.append(2.0, np.tile(stairs.areas, 2)), np.ones(15), _SLOPE_STEPS)
    heights, own_gain = stairs.best(np.ones((2, 7)), stream, 1.0, 2.0)
    assert heights.ravel() == pytest.approx(densities[1:]) and own_gain == pytest.approx(gain)
