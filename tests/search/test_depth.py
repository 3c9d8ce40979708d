import numpy as np

from sf_dask.search.field.depth import log_excess_depth


def stars_in_square(n, rng, magnitudes, half_height=3.0):
    stars = np.zeros(n, [("l", "f8"), ("b", "f8"), ("magnitude", "f4")])
    stars["l"], stars["b"] = rng.uniform(10, 16, n), rng.uniform(-half_height, half_height, n)
    stars["magnitude"] = rng.uniform(*magnitudes, n)
    return stars


def excess_of(*parts):
    stars = np.concatenate(parts)
    return np.split(log_excess_depth(stars, np.full(len(stars), np.log(len(stars) / 36))), [len(parts[0])])


def test_even_sky_and_a_stream_are_left_alone():
    rng = np.random.default_rng(0)
    field, stream = excess_of(stars_in_square(40_000, rng, (17.2, 19.2)), stars_in_square(200, rng, (17.2, 19.2), 0.15))
    assert (field > 0).mean() < 0.01 and (stream > 0).mean() < 0.03


def test_a_deeper_strip_gets_its_true_density_up_to_its_edges():
    rng = np.random.default_rng(0)
    field, strip = excess_of(stars_in_square(30_000, rng, (17.2, 19.2)), stars_in_square(4000, rng, (19.2, 20), 0.25))
    assert (field > 0).mean() < 0.01
    np.testing.assert_allclose(np.quantile(strip, [0.05, 0.5, 0.95]), np.log(12), atol=0.3)
