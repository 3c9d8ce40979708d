import pytest
from hypothesis import given
from hypothesis import strategies as st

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


CLEAN = """# Réglages
mh = -1.5  # it's "metal-poor"
age = "10:12:1"
release = 'dr2'
mask = [
    "new/top.csv",
]

[cluster.slurm]
job_script_prologue = ["a\\tb"]
"""


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("config")
    (folder / "new").mkdir()
    for name in "new/top.csv", "new/é.csv", "new/map.fits":
        (folder / name).touch()

    def load(content):
        (folder / "a.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(folder / "a.toml")

    return load


TYPED = [
    ("\n", "\r\n"),
    ("\n", "\r"),
    ("-1.5", "\u20131.5"),
    (" = ", "\u00a0=\u00a0"),
    ('"10:12:1"', "\u201c10:12:1\u201d"),
    ("'dr2'", "\u2018dr2\u2019"),
    ("new/top", "new\\top"),
    ("new/top", ".\\new\\top"),
    ("new/top", "new\\\\top"),
]


@given(st.sampled_from(["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]), st.lists(st.sampled_from(TYPED)))
def test_a_config_saved_or_typed_another_way_means_the_same(config, encoding, changes):
    text = CLEAN
    for change in changes:
        text = text.replace(*change)
    clean = config(CLEAN)
    assert config(text.encode(encoding)) == clean and clean.mask[0].endswith("/new/top.csv")


@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 3),
    st.binary(max_size=3) | st.text("\"'\\[,=#\n“", max_size=3).map(str.encode),
)
def test_a_damaged_config_is_read_or_refused_in_one_line(config, place, lost, gained):
    try:
        config(CLEAN.encode()[:place] + gained + CLEAN.encode()[place + lost :])
    except InputError as error:
        assert "a.toml: " in str(error) and "\n" not in str(error)


def test_paths_are_found_beside_the_config(config):
    found = config('mask = "new/é.csv"\ndust = "new/map.fits[EBV]"\nisochrones = "new/*.csv"'.encode("cp1252"))
    assert all(path.startswith("/") for path in (*found.mask, found.dust, found.isochrones))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("mag_limit = 18,5", "`mag_limit = 18,5`. Write a decimal with a point"),
        ('mag_limit = "18,5"', "a point for the decimal mark"),
        ('mh = "-1,5"', r"holds \[M/H\] 5.*decimals with a point"),
        ('mh = "-2:-1:0,1"', "decimals with a point"),
        ("My survey\nmh = -1", "`My survey`.*put # before a title"),
        ("release = dr2", "in quotes"),
        ('dust = "C:\\temp\\new.fits"', r"C:\\temp\\new.fits is a Windows path"),
        ('mask = "\u0447.csv"'.encode("cp1251"), "Save it as UTF-8"),
        ("mh = " + "[" * 5000, "nested too deeply"),
        ("#\n" * (2**21 + 1), "limit of 4 MiB"),
        ("#" * (2**20 + 1), "line 1 is longer than the limit"),
        ('mh = "-2:0:0.011"\nage = "3:13:0.1"', "18,382 SSPs, and the limit is 10,000"),
        ('mh = "-2:0:0.02"\nage = "3:13:0.2"\nmaps.nside = 512', "Lower maps.nside"),
        (
            'search = "exhaustive"\nphotometry = "none"\n'
            "trials = {pm_samples = 41, velocity_step_kms = 1, distance_step_mag = 0.1}",
            "185,737,052 trial orbits a star",
        ),
    ],
    ids=range(14),
)
def test_what_is_ambiguous_or_too_large_is_refused(config, content, message):
    with pytest.raises(InputError, match=f"a.toml: .*{message}"):
        config(content)


@pytest.mark.parametrize(
    ("age", "warns"),
    [('"10,5"', True), ("[10,5]", True), ('"8:12:1,5"', True), ('"10,5,11,5"', True)]
    + [(age, False) for age in ('"10, 5"', '"8,10"', '"12,10"', '"7,8,9"', '"10.0,5"', "[10, 5]")],
)
def test_a_list_that_may_be_a_decimal_draws_a_warning(config, age, warns, caplog):
    assert len(config(f"age = {age}").age) > 1
    assert ("For a decimal, write a point" in caplog.text) == warns
