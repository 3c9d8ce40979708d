import numpy as np
import pytest
from scipy import stats

from sf_dask.catalogue.stars import STAR
from sf_dask.dynamics.frames import sky_basis
from sf_dask.search.field.scramble import scrambled
from sf_dask.streams.significance import Calibration, calibrate, false_alarm, fit_tail, sigma_of, without_outliers


def test_a_gumbel_tail_is_read_off_and_extrapolated_on_the_safe_side():
    truth = stats.gumbel_r(2, 1.5)
    tail = fit_tail(truth.rvs(20_000, random_state=0))
    assert tail.measured_minus_log_p == pytest.approx(np.log(1000))
    chances = np.array([0.5, 0.1, 0.01, 1e-3, 1e-5, 1e-7])
    error = sigma_of(tail.minus_log_p(truth.isf(chances))) - stats.norm.isf(chances)
    assert (error < 0.1).all() and (error > -0.3).all()


def test_significance_is_nominal_over_unlike_ssps_and_counts_them_as_trials():
    rng = np.random.default_rng(1)

    def draw(n):
        scores = (rng.gumbel(size=(n, 4)) + rng.gumbel(size=(n, 1))) * [1, 2, 3, 1] + [0, 5, -4, 30]
        scores[rng.random((n, 4)) < [0, 0.3, 0.3, 0.3]] = np.nan
        return scores

    calibration = Calibration.from_array(calibrate(draw(30_000)).to_array())
    sigmas = sigma_of(calibration.minus_log_p(draw(300_000)))
    for k in 0, 1, 2, 3:
        assert (sigmas > k).mean() == pytest.approx(stats.norm.sf(k), rel=0.1 * (k + 0.5))


@pytest.mark.parametrize("sample", [[], [3.0], [0.0] * 500])
def test_next_to_no_sample_gives_a_finite_rising_significance(sample):
    sigmas = sigma_of(fit_tail(np.array(sample)).minus_log_p(np.linspace(-20, 5000, 50)))
    assert np.isfinite(sigmas).all() and (np.diff(sigmas) >= 0).all() and sigmas[-1] > 5


def test_streams_are_left_out_of_neighbouring_sky():
    scores = np.random.default_rng(2).gumbel(size=(10_000, 1))
    scores[:1000] += 60
    kept = np.isfinite(without_outliers(scores))
    assert not kept[:1000].any() and kept[1000:].mean() > 0.999


def test_false_alarm_is_the_chance_that_any_star_does_as_well():
    assert false_alarm(-np.log(1e-6), 300_000) == pytest.approx(stats.binom.sf(0, 300_000, 1e-6), rel=1e-5)


def test_scrambling_keeps_cells_places_and_motions_even_at_the_pole():
    rng = np.random.default_rng(3)
    stars = np.zeros(400, STAR)
    stars["source_id"], stars["l"], stars["b"] = np.arange(400), rng.uniform(0, 360, 400), rng.uniform(88, 90, 400)
    _, east, north = sky_basis(stars["l"], stars["b"])
    stars["pm_l_cosb"], stars["pm_b"], stars["pm_l_error"], stars["pm_b_error"] = east[:, 0], north[:, 0], 0.1, 0.1
    cells = np.arange(400) // 100
    moved, donors = scrambled(stars, cells, (45.0, 85.0))
    assert (
        sorted(donors) == list(range(400))
        and (cells[donors] == cells).all()
        and (donors != np.arange(400)).mean() > 0.9
    )
    np.testing.assert_array_equal(moved[["l", "b"]], stars[["l", "b"]])
    np.testing.assert_allclose([moved["pm_l_cosb"], moved["pm_b"]], [stars["pm_l_cosb"], stars["pm_b"]], atol=0.01)
