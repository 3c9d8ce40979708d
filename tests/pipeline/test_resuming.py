import os
import signal
import subprocess
import time

import pytest
import xarray
from fields import SETTINGS, assert_same, command, star_table
from galpy.potential import MWPotential2014

import sf_dask
from sf_dask.pipeline import graph

GRID = SETTINGS | {"mh": [-2.0, -1.5]}


def stop_after_the_search(monkeypatch, *arguments):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(graph, "run_streams", stop)
        sf_dask.run(*arguments)


def test_finished_tasks_are_kept_and_damaged_ones_redone(small_field, small_survey, client, tmp_path, monkeypatch):
    store = tmp_path / "out"
    stop_after_the_search(monkeypatch, small_field, store, GRID | {"batch_seconds": 0.2}, client)
    with pytest.raises(sf_dask.InputError, match="unfinished"):
        sf_dask.open_survey(store)
    with pytest.raises((OSError, KeyError, ValueError)):
        xarray.open_zarr(store, group="stars", consolidated=False)

    cut, flipped, *kept = sorted(store.glob("work/scores/*/*.npz"))
    cut.write_bytes(cut.read_bytes()[:-40])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    for path in store.glob("work/stitched/*"):
        path.unlink()
    times = [path.stat().st_mtime_ns for path in kept]
    stop_after_the_search(monkeypatch, small_field, store, GRID | {"window_nside": 8}, client)
    assert len(kept) > 3 and [path.stat().st_mtime_ns for path in kept] == times
    assert_same(sf_dask.run(small_field, store, GRID, client), small_survey[1])


def test_ctrl_c_exits_130_and_the_run_then_resumes(small_field, small_survey, client, tmp_path):
    small_field.to_parquet(path := tmp_path / "a.parquet")
    arguments = command(
        "run", path, "--out", tmp_path / "out", "--mh=-2,-1.5", "--age=10", "--dust=none", "--workers=1"
    )
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        while process.poll() is None and not list(tmp_path.glob("out/work/scores/*/*.npz")):
            time.sleep(0.02)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        said = process.communicate(timeout=120)[1]
    assert process.returncode == 130, said
    assert_same(sf_dask.run(path, tmp_path / "out", GRID, client), small_survey[1])


def test_the_full_grid_and_a_galpy_potential_run_on_workers(small_field, client, tmp_path):
    settings = SETTINGS | {"search": "exhaustive", "potential": MWPotential2014, "trials": {"pm_samples": 3}}
    stars = star_table(sf_dask.run(small_field[-500:], tmp_path / "out", settings, client))
    assert stars.nlargest(20, "score").index.isin(small_field.source_id[-50:]).all()
