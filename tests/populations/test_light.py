import numpy as np
import pytest
from scipy.integrate import quad

from sf_dask.populations.continuum import Continuum, builtin_continuum
from sf_dask.populations.grid import builtin_isochrone
from sf_dask.populations.isochrone import subdivide
from sf_dask.populations.light import light_of, living_share
from sf_dask.populations.luminosity import draw_stars


def test_the_light_of_a_population_is_that_of_its_stars_one_by_one():
    isochrone = builtin_isochrone(-1.5, 12)
    magnitudes = 15 + draw_stars(isochrone, np.full(1_000_000, 30.0), np.random.default_rng(0))[1]
    light = light_of(subdivide(isochrone, 0.02, 0.02), 12, np.full(3, 15.0), (magnitudes < 20).sum(), 20, 4.0)
    total = -2.5 * np.log10((10 ** (-0.4 * magnitudes)).sum())
    assert light.absolute_magnitude == pytest.approx(total - 15, abs=0.07)
    assert light.surface_brightness == pytest.approx(total + 2.5 * np.log10(4 * 3600**2 / 0.954), abs=0.07)
    assert light.stellar_mass / len(magnitudes) == pytest.approx(0.3, abs=0.06)  # the mean mass of old stars


def test_the_living_share_is_kroupas_integral():
    def mass_below(top):
        return quad(lambda m: m * (m**-1.3 if m < 0.5 else 0.5 * m**-2.3), 0.08, top, points=[0.5])[0]

    assert living_share(12) == pytest.approx(mass_below(0.82) / mass_below(100), rel=0.01)


def test_a_continuum_spans_old_streams_and_whatever_was_searched():
    usual, young = builtin_continuum((-1.5, 12)), builtin_continuum((0.0, 3))
    assert usual is builtin_continuum((-2.1, 9)) and not usual.is_fixed and usual.steps[0] < 0.15
    assert young.limits[0, 1] > 0.2 and young.limits[1, 0] < 2 and usual.limits[1, 0] == 8


@pytest.mark.parametrize(
    ("mhs", "is_fixed"), [((-1.5,), True), ((-1.5, -1.25), True), ((-2.0, -1.0), False), ((-2, -1.5, -1), False)]
)
def test_a_users_isochrones_vary_as_far_as_they_go(mhs, is_fixed):
    continuum = Continuum({(mh, 12.0): builtin_isochrone(mh, 12) for mh in mhs}, (mhs[0], 12.0), False)
    assert continuum.is_fixed == is_fixed and np.isnan(continuum.steps[1])
    assert (continuum.nodes[:, 0].min(), continuum.nodes[:, 0].max()) == (mhs[0], mhs[-1])
