import pytest

from sf_dask import InputError
from sf_dask.config import load_config


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("-1.5", (-1.5,)),
        ("12,10", (10, 12)),
        ("-2.2:-1.9:0.1", (-2.2, -2.1, -2.0, -1.9)),
        ("8:13:2,9", (8, 9, 10, 12)),
    ],
)
def test_a_grid_is_a_value_a_list_or_an_inclusive_range(text, values):
    assert load_config(mh=text).mh == values


def test_flags_win_over_the_file(tmp_path):
    (tmp_path / "a.toml").write_text('\ufeffmag_limit = 18\nrelease = "dr2"\n[tube]\nwidth_pc = 50\n')
    config = load_config(tmp_path / "a.toml", mag_limit=20, release=None)
    assert (config.mag_limit, config.release, config.tube.width_pc) == (20, "dr2", 50)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[tube]\nwidht_pc = 5", "a.toml: tube.widht_pc is not a setting. Did you mean width_pc"),
        ("[bands.blue]\ncolumn='g'\nisochrone_column='g'\nextinction=1", "bands.red"),
        ("window_nside = 3", "window_nside = 3 .* power of two"),
        ("mag_limit = nan", "mag_limit"),
        ('mh = "-1:-2:0.1"', "low:high:step"),
        ('age = "0:13:1e-9"', "at most 200"),
        ("[cuts]\nmin_distance_kpc = 300", "below max_distance_kpc"),
        ("mh = ", "not valid TOML"),
    ],
)
def test_a_bad_file_gets_one_message(content, message, tmp_path):
    (tmp_path / "a.toml").write_text(content)
    with pytest.raises(InputError, match=message):
        load_config(tmp_path / "a.toml")
