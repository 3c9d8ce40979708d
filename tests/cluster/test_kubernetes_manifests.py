"""deploy/kubernetes: valid and consistent. test_control_plane.py runs it."""

import json
import tomllib

import pytest
from cluster.manifests import assert_confined, pods_in, render, validate
from dask.utils import parse_bytes
from distributed import Client, Event, LocalCluster
from jsonschema import ValidationError

import sf_dask
from sf_dask.cluster.downscaling import KeepBusyWorkers
from sf_dask.config import load_config
from sf_dask.paging import Budget
from sf_dask.pipeline.tiles import tile_task_bytes

PATIENCE = 600
FULLEST_TILE = 2_400_000  # stars, in the real job


def pods_of(resources):
    return {pod["containers"][0]["name"]: pod for pod in pods_in(resources)}


@pytest.mark.parametrize("folder", ["base", "s3", "operator"])
def test_resources_are_valid_and_confined(folder):
    resources = render(folder)
    for resource in resources.values():
        validate(resource)
    pods = pods_of(resources)
    assert set(pods) == {"scheduler", "worker", "run"}
    for pod in pods.values():
        assert_confined(pod)
        assert {each["image"] for each in (*pod["containers"], *pod.get("initContainers", ()))} == {
            f"sf-dask:{sf_dask.__version__}"
        }
        claims = [each["persistentVolumeClaim"] for each in pod["volumes"] if "persistentVolumeClaim" in each]
        assert all(("PersistentVolumeClaim", claim["claimName"]) in resources for claim in claims)
    config = load_config(tomllib.loads(resources["ConfigMap", "sf-dask-settings"]["data"]["survey.toml"]))
    limit = parse_bytes(pods["worker"]["containers"][0]["resources"]["limits"]["memory"])
    assert Budget().needed_bytes(tile_task_bytes(FULLEST_TILE, 3)) < config.worker_memory < limit


@pytest.mark.parametrize("folder, key", [("base", ("Job", "sf-dask-run")), ("operator", ("DaskJob", "sf-dask"))])
def test_a_typo_is_rejected(folder, key):
    resource = render(folder)[key]
    next(pods_in(resource))["containers"][0]["securityContext"]["readOnlyRootFileSystem"] = True
    with pytest.raises(ValidationError, match="readOnlyRootFileSystem"):
        validate(resource)


def test_selectors_find_their_pods():
    resources = render("base")
    labels = {
        name: each["spec"]["template"]["metadata"]["labels"]
        for (_, name), each in resources.items()
        if "template" in each.get("spec", ())
    }

    def selected(selector):
        return {name for name, own in labels.items() if selector.items() <= own.items()}

    policy = resources["NetworkPolicy", "sf-dask"]["spec"]
    assert selected(resources["Service", "sf-dask-scheduler"]["spec"]["selector"]) == {"sf-dask-scheduler"}
    assert selected(policy["podSelector"]["matchLabels"]) == {"sf-dask-scheduler", "sf-dask-worker", "sf-dask-run"}
    assert policy["ingress"] == [{"from": [{"podSelector": policy["podSelector"]}]}]
    assert render("operator")["DaskJob", "sf-dask"]["metadata"]["labels"] == policy["podSelector"]["matchLabels"]


def test_s3_needs_no_volume_and_gives_credentials_only_where_needed():
    resources = render("s3")
    env = resources["ConfigMap", "sf-dask-env"]["data"]
    assert env["CATALOGUE"].startswith("s3://") and env["STORE"].startswith("s3://")
    assert env["OPENBLAS_NUM_THREADS"] == "1"
    assert "PersistentVolumeClaim" not in {kind for kind, _ in resources}
    assert {name for name, pod in pods_of(resources).items() if "sf-dask-s3" in json.dumps(pod)} == {"run", "worker"}


def test_the_autoscaler_is_shown_work_for_its_maximum():
    resources = render("operator")
    autoscaler = resources["DaskAutoscaler", "sf-dask"]["spec"]
    assert ("DaskJob", autoscaler["cluster"]) in resources
    assert f"--workers={autoscaler['maximum']}" in pods_of(resources)["run"]["containers"][0]["command"]


def test_only_idle_workers_are_retired():
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options |= {"worker_dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        busy, idle = cluster.scheduler.workers
        started, released = Event("started", client), Event("released", client)
        task = client.submit(lambda: (Event("started").set(), Event("released").wait(PATIENCE)), workers=busy)
        try:
            assert started.wait(PATIENCE)
            assert busy in client.sync(client.scheduler.workers_to_close, n=2)  # Dask's own choice
            client.register_plugin(KeepBusyWorkers(idle_seconds=0))
            assert list(client.sync(client.scheduler.workers_to_close, n=2)) == [idle]
        finally:
            released.set()
        task.result()
