import numpy as np
import pytest
from scipy.stats import kstest, kstwo
from search import probes


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 8, 13, 30, 100, 140, 1000])
def test_it_agrees_with_scipy(n):
    rng = np.random.default_rng(n)
    for power in np.geomspace(1, 1 + 8 / np.sqrt(n), 60):
        values = 0.002 + 0.996 * rng.random(n) ** power
        expected = np.log(kstwo.sf(kstest(values, "uniform").statistic, n))
        assert probes.log_p_uniform(values) == pytest.approx(expected, abs=2e-3)


def test_extremes_stay_finite():
    assert probes.log_p_uniform(np.zeros(0)) == 0
    assert probes.log_p_uniform((np.arange(50) + 0.5) / 50) == 0
    assert probes.log_p_uniform(np.ones(1)) == pytest.approx(np.log(0.002))
    assert probes.log_p_uniform(np.zeros(5000)) == pytest.approx(np.log(2) + 5000 * np.log(0.001))
