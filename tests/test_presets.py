import numpy as np
import pytest

from sf_dask import Config, InputError
from sf_dask.config import load_config
from sf_dask.pipeline.request import blind_spots
from sf_dask.populations.distances import solution_table, solve
from sf_dask.populations.grid import builtin_isochrone
from sf_dask.populations.horizontal_branch import with_observed_branch
from sf_dask.settings import Cuts
from sf_dask.store.changes import science_settings


def test_config_and_flags_win_over_the_preset_key_by_key(tmp_path):
    (tmp_path / "a.toml").write_text("mag_limit = 19.5\nmh = -1\n[tube]\nwidth_pc = 80\n[cuts]\nmin_distance_kpc = 2")
    config, atlas = load_config(tmp_path / "a.toml", preset="atlas", min_distance=1.5), Config(preset="atlas")
    assert (atlas.mag_limit, atlas.cuts.min_distance_kpc, atlas.streams.detection) == (20, 1, "stream")
    assert (config.mag_limit, config.mh, config.tube.width_pc, config.cuts.min_distance_kpc) == (19.5, (-1,), 80, 1.5)
    assert (config.age, config.tube.dispersion_kms) == (atlas.age, atlas.tube.dispersion_kms)
    assert Config(preset="atlas", cuts=Cuts(colour_sigma=2)).cuts == Cuts(colour_sigma=2, min_distance_kpc=1)


def test_what_it_stands_for_is_recorded_and_is_all_that_counts():
    recorded = Config(preset="atlas").model_dump(mode="json")
    assert science_settings(Config(**recorded | {"preset": None})) == science_settings(Config(preset="atlas"))


@pytest.mark.parametrize("given", [{"isochrones": "mine.dat"}, {"photometry": "none"}])
def test_it_leaves_the_grid_to_the_user_s_isochrones(given):
    assert Config(preset="atlas", **given).mh is None


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"preset": "atlass"}, "--preset = 'atlass' cannot be used: it should be 'atlas'"),
        ({"min_distance": 0.1}, "--min-distance = 0.1 cannot be used"),
        ({"preset": "atlas", "streams": {"calibration": "neighbours"}}, 'needs calibration = "scrambled"'),
    ],
)
def test_a_wrong_value_is_named(flags, message):
    with pytest.raises(InputError, match=message):
        load_config(**flags)


def test_a_run_without_it_says_what_it_cannot_see():
    assert "streams within 3 kpc" in blind_spots(Config()) and "--preset atlas" in blind_spots(Config())
    assert "kpc" not in blind_spots(load_config(min_distance=1)) and not blind_spots(Config(preset="atlas"))


def test_the_blue_horizontal_branch_gives_its_distance_and_adds_no_stars():
    model = builtin_isochrone(-1.5, 12)
    observed = with_observed_branch(model, -1.5, 12)
    lost, found = (
        solve(solution_table(each, Config().population, 3), [0.0, 0.2], [0.01] * 2) for each in (model, observed)
    )
    assert len(lost.star) == 0 and found.absolute_mag == pytest.approx([0.95, 0.6], abs=0.1)
    assert np.isclose(observed.number.sum(), model.number.sum()) and with_observed_branch(model, -1.5, 3) is model
