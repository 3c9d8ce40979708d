"""deploy/kubernetes: valid, consistent, and able to finish a search."""

import json
import tomllib

import pytest
from distributed import Client, Event, LocalCluster
from fields import assert_same
from jsonschema import ValidationError
from kubernetes_pods import PATIENCE, SEARCH, Node, assert_confined, open_url, pods_in, render, validate

import sf_dask
from sf_dask.cluster.downscaling import KeepBusyWorkers
from sf_dask.config import load_config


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
    load_config(tomllib.loads(resources["ConfigMap", "sf-dask-settings"]["data"]["survey.toml"]))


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


def start_cluster(node, pods):
    """As Kubernetes would, all at once. It returns when the run may start."""
    node.config_maps["sf-dask-settings"] = {"survey.toml": SEARCH}
    waiting = node.start(pods["run"], *pods["run"]["initContainers"])
    processes = {role: node.start(pods[role]) for role in ("scheduler", "worker")}
    for role, process in processes.items():
        node.probe(process, pods[role])
    node.finish(waiting)


def test_the_base_finishes_a_search(tmp_path, small_field, small_survey):
    resources = render("base")
    pods, rules = pods_of(resources), resources["Job", "sf-dask-run"]["spec"]["podFailurePolicy"]["rules"]
    with Node(tmp_path, resources) as node:
        too_early = node.start(pods["run"])  # there is no catalogue yet
        start_cluster(node, pods)
        (final,) = (rule["onExitCodes"] for rule in rules if rule["action"] == "FailJob")
        assert final == {"containerName": "run", "operator": "In", "values": [too_early.wait(PATIENCE)]}
        assert "catalogue.parquet" in node.log(too_early)
        small_field.to_parquet(node.claim("sf-dask-data") / "catalogue.parquet")
        node.finish(node.start(pods["run"]))
    assert_same(sf_dask.open_survey(node.claim("sf-dask-data") / "survey.zarr"), small_survey[1])


def test_the_dask_job_finishes_a_search_and_keeps_its_worker(tmp_path, small_field, small_survey):
    resources = render("operator")
    pods = pods_of(resources)
    address = {"name": "DASK_SCHEDULER_ADDRESS", "value": "tcp://sf-dask-scheduler.default.svc.cluster.local:8786"}
    pods["run"]["containers"][0]["env"] = [address]  # what the operator adds
    pods["worker"]["containers"][0]["env"] = [address, {"name": "DASK_WORKER_NAME", "value": "worker-a"}]
    with Node(tmp_path, resources) as node:

        def ask(route, body=None):
            with open_url(node.url(8787, f"/api/v1/{route}"), body, PATIENCE) as response:
                return json.load(response)

        start_cluster(node, pods)
        small_field.to_parquet(node.claim("sf-dask-data") / "catalogue.parquet")
        node.finish(node.start(pods["run"]))
        assert ask("retire_workers", b'{"n": 1}') == {}
        assert ask("adaptive_target") == {"workers": 1}
        assert [worker["name"] for worker in ask("get_workers")["workers"]] == ["worker-a"]
    assert_same(sf_dask.open_survey(node.claim("sf-dask-data") / "survey.zarr"), small_survey[1])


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
