import json
import os
import shutil
import socket
import subprocess
import sys

import fsspec
import gated
import numpy as np
import pytest
from fields import sf

from sf_dask.cluster.watching import observers
from sf_dask.errors import InputError, RunError
from sf_dask.execution.executor import Executor
from sf_dask.report.status import describe_store
from sf_dask.store.checkpoints import NULL_SCORES, SCORES, SKY, Scores, SkyMaps
from sf_dask.store.lock import locked
from sf_dask.store.manifest import write_manifest
from sf_dask.store.snapshot import read_snapshot, write_snapshot
from sf_dask.store.storage import Storage

NO_SCORES = Scores(np.zeros(0), np.zeros(0))
SSPS = "mh-2_age10", "mh-1.5_age10"


def fields_of(store):
    return {line[:12].strip(): line[13:] for line in describe_store(store).splitlines()}


def contents(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def half_done(location, survey):
    """Of 1,000 stars, 800 are done for one SSP, in ranges that overlap, and 200 for the other."""
    storage = Storage.at(location)
    write_manifest(storage, survey.attrs | {"complete": False})
    SKY.save(storage, SkyMaps(np.bincount([0] * 600 + [5] * 400, minlength=12), np.ones(12), np.ones(12)))
    for name in f"{SSPS[0]}/0-500", f"{SSPS[0]}/100-200", f"{SSPS[0]}/400-800", f"{SSPS[1]}/800-1000":
        SCORES.save(storage, NO_SCORES, name)
    return storage


@pytest.fixture
def storage(small_survey, tmp_path):
    return half_done(tmp_path / "store", small_survey[1])


def test_a_finished_store_is_read_without_numba_and_left_alone(small_survey):
    store, survey = small_survey
    before = contents(store)
    command = [sys.executable, "-X", "importtime", "-m", "sf_dask", "status", store]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (
        f"complete, with {survey.stars.sizes['star']:,} stars and {survey.streams.sizes['stream']} stream"
        in done.stdout
    )
    assert "mh -2,-1.5, age 10" in done.stdout
    assert "sf_dask.store.manifest" in done.stderr
    assert "numba" not in done.stderr
    assert contents(store) == before


def test_a_finished_store_that_lost_its_stars_is_not_called_complete(small_survey, tmp_path):
    shutil.copy(small_survey[0] / "zarr.json", tmp_path)
    assert "missing or damaged" in fields_of(tmp_path)["State"]


def test_the_share_comes_from_the_checkpoints(storage):
    fields = fields_of(storage.url)
    assert fields["State"] == "unfinished, and not running. The same command resumes it."
    assert fields["Search"] == "50% of 1,000 stars by 2 SSPs"
    assert "Null search" not in fields
    NULL_SCORES.save(storage, NO_SCORES, f"{SSPS[0]}_scrambled/0-500")
    assert fields_of(storage.url) == fields | {"Null search": "25%"}
    storage.remove("work")
    assert fields_of(storage.url)["Search"] == "not begun"


def test_a_store_at_a_url(small_survey, tmp_path):
    url = f"memory://{tmp_path.name}/store"
    try:
        half_done(url, small_survey[1])
        assert fields_of(url)["Search"].startswith("50%")
    finally:
        fsspec.filesystem("memory").rm(url, recursive=True)


@pytest.mark.parametrize("text", [b"", b'{"stage": "sea', b"[]", b'{"stage": 3}', b"\xff\xfe\x00"])
def test_a_damaged_progress_file_is_no_error(storage, text):
    expected = fields_of(storage.url)
    with storage.writing("work/progress.json") as stream:
        stream.write(text)
    assert fields_of(storage.url) == expected


def test_a_run_that_is_going_and_then_has_failed(storage, client):
    executor = Executor(client, "status", observers=observers(client, storage))
    jobs = [
        executor.job("score", f"window {cell}", gated.score_when, None, score)._replace(cell=(0, cell), n_stars=100)
        for cell, score in enumerate(["21.5", "no number", "4"])
    ]
    with locked(storage):
        with pytest.raises(RunError):
            executor.run("search", jobs)
        going = fields_of(storage.url)
        snapshot = read_snapshot(storage)
        write_snapshot(storage, snapshot.model_copy(update={"process": ("elsewhere", 1)}))
        assert not {"Stage", "Time left", "Failed"} & set(fields_of(storage.url))
    assert going["State"] == f"running, as process {os.getpid()} on {socket.gethostname()}"
    assert (going["Stage"], going["Time left"]) == ("search", "0:00:00 in this stage")
    assert going["Pace"].endswith("stars/s on 2 threads")
    stopped = fields_of(storage.url)
    assert "Time left" not in stopped
    assert (stopped["Last stage"], stopped["Best score"]) == ("search", "21.5 at (l, b) = (10.00, 85.00), window 0")
    assert (stopped["Failed"], stopped[""]) == ("1 job", "window 1")


def test_a_run_that_has_only_claimed_its_store(tmp_path):
    with locked(Storage.at(tmp_path)):
        assert fields_of(tmp_path)["Stage"] == "starting"


@pytest.mark.parametrize("root", [None, "text", {"attributes": []}, {"attributes": {"product": "sf_dask"}}])
def test_anything_else_is_refused(tmp_path, root):
    if root:
        (tmp_path / "zarr.json").write_text(json.dumps(root))
    for path in tmp_path, tmp_path / "zarr.json", "nosuchprotocol://store":
        with pytest.raises(InputError) as refusal:
            describe_store(path)
        assert str(refusal.value).count(str(path)) == 1


def test_a_wrong_path_exits_2_with_one_line(tmp_path):
    done = sf("status", tmp_path / "absent")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == f"Error: {tmp_path}/absent: there is no store here. Check the path.\n"
    assert not list(tmp_path.iterdir())
