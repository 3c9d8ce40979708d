import re
import subprocess
import sys

import pandas as pd
import pytest
from fields import FLAGS, sf

from sf_dask import cli


@pytest.fixture
def catalogue(small_field, tmp_path):
    small_field.to_csv(tmp_path / "field.csv", index=False)
    return tmp_path / "field.csv"


@pytest.fixture
def refusal(monkeypatch, capsys):
    def message_of(*arguments):
        monkeypatch.setattr(sys, "argv", ["sf-dask", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        assert stop.value.code == 2
        return capsys.readouterr().err

    return message_of


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--statistic", "best"], "--statistic = 'best'.*'ratio' or 'paper'"),
        (["--mh=-4.5"], "holds -4 to 0.25"),
        (["--potential", "db98-9"], "db98-9"),
        (["--window-nside", "12"], "power of two"),
        (["--photometry", "ps1"], "isochrones"),
        (["--photometry", "none", "--age", "10"], "uses no isochrones"),
        (["--dust", "absent.fits"], "absent.fits"),
        (["--config", "absent.toml"], "absent.toml"),
    ],
)
def test_a_bad_setting_is_refused_before_any_work(flags, message, catalogue, refusal, tmp_path):
    said = refusal("run", catalogue, "--out", tmp_path / "out", *flags)
    assert re.search(message, said) and said.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_a_missing_column_is_named(small_field, refusal, tmp_path):
    small_field.drop(columns="pmdec").to_csv(tmp_path / "a.csv", index=False)
    assert re.search("a.csv.*pmdec", refusal("run", tmp_path / "a.csv", "--out", tmp_path / "out"))


@pytest.mark.parametrize(
    ("setting", "cause"),
    [("mag_limit = 5", "fainter"), ("cuts.min_galactocentric_kpc = 199", "distance cut")],
)
def test_an_empty_selection_gives_its_causes_and_leaves_no_store(
    setting, cause, small_field, refusal, client, tmp_path
):
    small_field[-50:].to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "a.toml").write_text(f'scheduler = "{client.scheduler.address}"\n{setting}')
    said = refusal("run", tmp_path / "a.csv", "--out", tmp_path / "out", "--config", tmp_path / "a.toml")
    assert re.search(f"a.csv: no star is left.*{cause}", said)
    assert not (tmp_path / "out").exists()


def test_an_out_that_holds_something_else_is_left_alone(catalogue, refusal, tmp_path):
    before = catalogue.read_bytes()
    for out in tmp_path, catalogue:
        assert "not an sf_dask store" in refusal("run", catalogue, "--out", out)
    assert catalogue.read_bytes() == before and list(tmp_path.iterdir()) == [catalogue]


def test_run_on_a_scheduler_then_export_then_run_again(catalogue, refusal, client, tmp_path):
    arguments = "run", catalogue, "--out", tmp_path / "out", *FLAGS, "--scheduler", client.scheduler.address
    first = sf(*arguments)
    assert first.returncode == 0, first.stderr
    assert "dropped: parallax cut" in first.stdout
    assert sf("export", tmp_path / "out", "--stars", tmp_path / "stars.csv").returncode == 0
    assert f"{len(pd.read_csv(tmp_path / 'stars.csv')):,}  stars searched" in first.stdout
    again = sf(*arguments)
    assert again.stdout == first.stdout and "already complete" in again.stderr
    assert "mag_limit was 19.0 and is now 18.0" in refusal(*arguments, "--mag-limit", "18")
    assert "potential was db98-1 and is now db98-4" in refusal(*arguments, "--potential", "db98-4")
    catalogue.write_text(catalogue.read_text().rsplit("\n", 2)[0])
    assert "field.csv is new or has changed" in refusal(*arguments)


def test_help_loads_no_heavy_library():
    code = "import sys, sf_dask.cli; print({'numpy', 'dask', 'numba', 'pydantic'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
