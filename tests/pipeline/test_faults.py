"""What clusters do to a run, on real processes. The same command must then give the undisturbed result."""

import json
import os
import resource
import signal
import subprocess
import sys
import time

import dask.config
import pytest
import xarray
from faults import At, checkpoints, interrupt, struck
from fields import GRID, GRID_FLAGS, assert_same

import sf_dask
from sf_dask import cli
from sf_dask.execution import versions
from sf_dask.pipeline.stages.search import scoring

pytestmark = pytest.mark.slow


@pytest.fixture
def files(small_field, tmp_path):
    paths = [tmp_path / f"{number}.parquet" for number in range(6)]
    for number, path in enumerate(paths):
        small_field[number::6].to_parquet(path)
    return paths


def assert_unfinished(store):
    with pytest.raises(sf_dask.InputError, match="unfinished"):
        sf_dask.open_survey(store)
    for group in "stars", "maps", "streams":
        with pytest.raises((OSError, KeyError, ValueError)):
            xarray.open_zarr(store, group=group, consolidated=False)


def run_struck(*arguments, **options):
    line = struck(*arguments, **options)
    return subprocess.run(line, capture_output=True, text=True, start_new_session=True, timeout=600)


def stop_at(stage, monkeypatch, *arguments):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        At(**{stage: interrupt}).watch(patch)
        sf_dask.run(*arguments)


def test_a_run_killed_at_stage_after_stage_keeps_what_it_finished(files, small_survey, client, tmp_path, monkeypatch):
    store, kept = tmp_path / "out", {}
    own_workers, theirs = ["--workers=1"], ["--scheduler", client.scheduler.address]
    for stage, sign, where, status in (
        ("ingest", signal.SIGKILL, own_workers, -9),
        ("field", signal.SIGTERM, theirs, 130),
        ("search", signal.SIGINT, own_workers, 130),  # to the whole group, as a terminal does
        ("stitch", signal.SIGKILL, theirs, -9),
        ("write", signal.SIGKILL, theirs, -9),
    ):
        files.reverse()  # which must not mix up the parts
        done = run_struck(stage, sign, "run", *files, "--out", store, *GRID_FLAGS, *where)
        assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
        assert (store / "locks").exists() == (sign == signal.SIGKILL)
        assert_unfinished(store)
        assert kept.items() < checkpoints(store).items()
        kept = checkpoints(store)

    def check_nothing_was_redone():
        unchanged.append(kept.items() <= checkpoints(store).items())

    unchanged = []
    At(write=check_nothing_was_redone).watch(monkeypatch)
    assert_same(sf_dask.run(files, store, GRID, client), small_survey[1])
    assert unchanged == [True]
    assert sorted(path.name for path in store.iterdir()) == [
        "calibration",
        "cut",
        "inventory.json",
        "kept",
        "maps",
        "rejected",
        "stars",
        "streams",
        "zarr.json",
    ]


def test_workers_killed_at_several_stages_are_outlived(files, small_survey, tmp_path, monkeypatch):
    from sf_dask.cluster.connect import connected

    def kill_a_worker():
        killed.append(next(iter(own.run(os.getpid).values())))
        os.kill(killed[-1], signal.SIGKILL)

    killed = []
    with connected(sf_dask.Config(workers=1, cluster={"dashboard_address": ""}), None) as own:
        # Dask then gives a task up at its first lost worker, as it does at the fourth by default.
        own.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0))
        At(ingest=kill_a_worker, search=kill_a_worker, stitch=kill_a_worker).watch(monkeypatch)
        assert_same(sf_dask.run(files, tmp_path / "out", GRID, own), small_survey[1])
    assert len(set(killed)) == 3


def test_a_local_worker_comes_back_however_long_its_restart_takes():
    from sf_dask.cluster.connect import connected

    config = sf_dask.Config(workers=1, cluster={"dashboard_address": ""})
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"}), connected(config, None) as own:
        workers = [own.submit(os.getpid, pure=False).result(timeout=30)]
        for _ in range(2):  # a worker that is being closed may still answer once
            os.kill(workers[-1], signal.SIGKILL)
            workers.append(own.submit(os.getpid, pure=False).result(timeout=30))
    assert len(set(workers)) == 3


def test_a_killed_scheduler_ends_the_run_plainly(files, small_survey, client, tmp_path):
    command, place = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    options = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard", f"--scheduler-file={place}"]
    quiet = {"stderr": subprocess.DEVNULL, "env": os.environ | {"OPENBLAS_NUM_THREADS": "1"}}
    scheduler = subprocess.Popen([*command, "scheduler", "--port=0", *options], **quiet)
    worker = subprocess.Popen([*command, "worker", "--no-nanny", "--nthreads=1", *options], **quiet)
    try:
        while scheduler.poll() is None and not (place.exists() and place.read_text().endswith("}")):
            time.sleep(0.1)
        arguments = "run", *files, "--out", tmp_path / "out", *GRID_FLAGS
        address = json.loads(place.read_text())["address"]
        done = run_struck("partition", signal.SIGKILL, *arguments, "--scheduler", address, victim=scheduler.pid)
    finally:
        for process in scheduler, worker:
            process.kill()
            process.wait()
    assert done.returncode == 1 and "Traceback" not in done.stderr, done.stderr
    assert "connection to the Dask scheduler was lost" in done.stderr.splitlines()[-1]
    assert_same(sf_dask.run(files, tmp_path / "out", GRID, client), small_survey[1])


def test_every_kind_of_damaged_checkpoint_is_redone(small_field, small_survey, client, tmp_path, monkeypatch):
    store = tmp_path / "out"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("sf_dask.pipeline.resuming.publish", lambda *_: interrupt())
        sf_dask.run(small_field, store, GRID | {"batch_seconds": 0.2}, client)
    folders = {path.parent for path in store.glob("work/**/*.npz")} - {store / "work", *store.glob("work/written_*")}
    victims = [*(min(folder.glob("*.npz")) for folder in folders), *store.glob("work/*.npz")]
    assert len(victims) > 18
    for number, path in enumerate(
        [*victims, *store.glob("work/staged/stars/score/c/*"), *store.glob("work/staged/stars/ra/c/*")]
    ):
        content = bytearray(path.read_bytes())
        start = content.find(b"\x93NUMPY") + 20 if path.suffix else len(content) // 2
        content[start] ^= 1
        path.write_bytes(content if number % 2 else content[:-40])
    sound = {path: mark for path, mark in checkpoints(store).items() if "scores" in path.parts and path not in victims}
    stop_at("calibrate", monkeypatch, small_field, store, GRID | {"window_nside": 8}, client)
    assert len(sound) > 3 and sound.items() < checkpoints(store).items()
    assert_same(sf_dask.run(small_field, store, GRID, client), small_survey[1])


def test_a_failing_window_a_full_disk_and_a_wrong_worker(files, small_survey, client, tmp_path, monkeypatch, capsys):
    store = tmp_path / "out"

    def complaint(status):
        arguments = "run", *files, "--out", store, *GRID_FLAGS, "--window-nside=8", "--scheduler"
        monkeypatch.setattr(sys, "argv", ["sf-dask", *map(str, arguments), client.scheduler.address])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        assert stop.value.code == status
        assert_unfinished(store)
        return capsys.readouterr().err

    def set_version(version):
        versions.__version__ = version
        versions.code_version.cache_clear()

    def limit_files(size):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))

    def break_window(window):
        scoring.usual = getattr(scoring, "usual", scoring.search_batch)
        scoring.search_batch = lambda run, batch, *rest: (
            1 / 0 if batch.window == window else scoring.usual(run, batch, *rest)
        )

    no_limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    try:
        with monkeypatch.context() as patch:  # as if it joined once the run had begun
            At(ingest=lambda: client.run(set_version, "0.0.1")).watch(patch)
            assert "has sf_dask 0.0.1" in complaint(2)
        assert checkpoints(store)
        assert "The worker at tcp://127.0.0.1" in complaint(2)
        client.run(set_version, sf_dask.__version__)

        client.run(limit_files, 20_000)
        assert "no room left" in complaint(1)
        client.run(limit_files, no_limit)

        client.run(break_window, 43)
        seen = At().watch(monkeypatch)
        said = complaint(1)
    finally:
        client.run(set_version, sf_dask.__version__)
        client.run(limit_files, no_limit)
        client.run(break_window, None)
    assert "window 43 of nside 8" in said and "ZeroDivisionError" in said and len(seen.jobs["search"]) > 6
    seen = At().watch(monkeypatch)
    assert_same(sf_dask.run(files, store, GRID | {"window_nside": 8}, client), small_survey[1])
    assert {job.cell for job in seen.jobs["search"]} == {(3, 43)}
