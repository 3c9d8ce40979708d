from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest

from sf_dask.errors import InputError
from sf_dask.populations.grid import builtin_isochrone
from sf_dask.populations.isochrone import subdivide
from sf_dask.populations.luminosity import count_brighter, count_depleted, draw_stars, luminosity_function

ISOCHRONE = builtin_isochrone(-1.5, 12)
LF = luminosity_function(ISOCHRONE)


def test_counts_are_differences_of_the_table_s_imf_column():
    rows = pd.read_csv(files("sf_dask") / "data/parsec_edr3.csv.gz").query("mh == -1.5 and age_gyr == 12")
    faint = rows[rows.G.between(1, 11)]
    np.testing.assert_allclose(count_brighter(LF, faint.G), rows.int_imf.max() - faint.int_imf, rtol=3e-3)


def test_counts_rise_from_none_to_all():
    assert (np.diff(LF.brighter) >= 0).all()
    assert count_brighter(LF, [-20, 30]) == pytest.approx([0, ISOCHRONE.number.sum()])


def test_draws_follow_the_counts_under_each_star_s_own_limit():
    limit = np.random.default_rng(0).uniform(-2, 9, 20_000)
    _, mag = draw_stars(ISOCHRONE, limit, np.random.default_rng(1))
    assert (mag <= limit).all()
    assert kstest(count_brighter(LF, mag) / count_brighter(LF, limit), "uniform").pvalue > 0.01


@pytest.mark.parametrize("limit", [-6, np.nan])
def test_a_limit_above_every_star_is_refused(limit):
    with pytest.raises(InputError, match="no star brighter"):
        draw_stars(ISOCHRONE, [3, limit], np.random.default_rng(0))


@pytest.mark.parametrize("share", [0.4, 1.0, 1.2])
def test_a_depleted_count_is_the_weighted_sum_of_the_stars(share):
    isochrone, limits = builtin_isochrone(-1.5, 12), np.array([-1.0, 2.0, 4.5, 9.0])
    pieces = subdivide(isochrone, 0.01, 0.002)
    depth = np.maximum(pieces.absolute_mag - limits[:, None] + 3, 0)
    expected = (pieces.number * share**depth * (depth < 3)).sum(axis=1)
    assert count_depleted(luminosity_function(isochrone), limits, share) == pytest.approx(expected, rel=0.01)
