"""Input and store on S3, as moto serves it on loopback."""

import os
import subprocess
import sys

import fsspec
import pytest
from faults import At, interrupt
from fields import GRID, assert_same

import sf_dask
from sf_dask.report.export import export_store

# In a process of its own. Beside the client and the scheduler, each of thousands of requests would wait for the GIL.
SERVER = """
import logging, sys
from moto.server import ThreadedMotoServer
logging.getLogger("werkzeug").setLevel(logging.ERROR)
(server := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
print(server.get_host_and_port()[1], flush=True)
sys.stdin.read()
"""


def set_environment(values):
    for name, value in values.items():
        os.environ.pop(name, None) if value is None else os.environ.update({name: value})
    fsspec.get_filesystem_class("s3").clear_instance_cache()


@pytest.fixture(scope="module")
def port():
    with subprocess.Popen([sys.executable, "-c", SERVER], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        yield int(server.stdout.readline())


@pytest.fixture(scope="module")
def s3(port, client):
    values = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    before = {name: os.environ.get(name) for name in values}
    set_environment(values)
    client.run(set_environment, values)
    filesystem = fsspec.filesystem("s3", use_listings_cache=False)
    filesystem.mkdir("sky")
    yield filesystem
    set_environment(before)
    client.run(set_environment, before)


def test_a_run_from_s3_to_s3_resumes_and_gives_the_same(s3, small_field, small_survey, client, tmp_path, monkeypatch):
    s3.pipe("sky/stars.parquet", small_field.to_parquet())
    arguments = "s3://sky/stars.parquet", "s3://sky/survey.zarr", GRID, client
    At(stitch=interrupt).watch(monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        sf_dask.run(*arguments)
    with pytest.raises(sf_dask.InputError, match="unfinished"):
        sf_dask.open_survey("s3://sky/survey.zarr")
    s3.pipe(s3.glob("sky/survey.zarr/work/field/*")[0], b"cut short")
    seen = At().watch(monkeypatch)
    assert_same(sf_dask.run(*arguments), small_survey[1])
    assert "search" not in seen.jobs
    assert {path.split("/")[2] for path in s3.find("sky/survey.zarr")} == {
        *("calibration", "cut", "inventory.json", "kept", "maps", "rejected", "stars", "streams", "zarr.json")
    }
    export_store("s3://sky/survey.zarr", {"streams": str(tmp_path / "streams.csv")}, False)
    assert "SF G" in (tmp_path / "streams.csv").read_text()


def test_what_is_wrong_with_a_url_is_said_plainly(s3, small_field, client, monkeypatch):
    s3.pipe("sky/other/notes.txt", b"mine")
    for catalogue, out, message in (
        ("s3://sky/absent.parquet", "s3://sky/new", "absent.parquet: there is no such file"),
        (small_field, "s3://sky/other", "not an sf_dask store"),
        (small_field, "s3://sky/other/notes.txt", "not an sf_dask store"),
        (small_field, "s3://no-bucket/new", "no-bucket/new cannot be written to"),
    ):
        with pytest.raises(sf_dask.InputError, match=message):
            sf_dask.run(catalogue, out, GRID, client)
    assert s3.find("sky/other") == ["sky/other/notes.txt"] and not s3.exists("sky/new")
    monkeypatch.setitem(sys.modules, "s3fs", None)
    with pytest.raises(sf_dask.InputError, match=r"pip install '.\[s3\]'"):
        sf_dask.open_survey("s3://sky/survey.zarr")
