"""`--cluster kubernetes`, with the real KubeCluster and a stand-in for the API server and the operator."""

import json
import re
import socket
import sys
import tomllib

import kr8s
import pytest
from dask_kubernetes.operator import make_cluster_spec
from fields import SETTINGS, assert_same
from kr8s._auth import KubeAuth
from kubernetes_api import kubeconfig, serving
from kubernetes_pods import ROOT, Node, assert_confined, pods_in, validate

import sf_dask
from sf_dask import Config, InputError
from sf_dask.cluster.kubernetes import kubernetes_cluster, most_threads
from sf_dask.cluster.kubernetes_spec import cluster_spec

IMAGE = {"image": "sf-dask:test"}


@pytest.fixture(autouse=True)
def api(tmp_path, monkeypatch):
    """Nothing here may find a real cluster, even when the tests run in a pod."""

    async def no_service_account(self):
        pass

    monkeypatch.setattr(KubeAuth, "_load_service_account", no_service_account)
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "kubeconfig"))
    monkeypatch.setenv("no_proxy", "*")
    kr8s.asyncio.Api._instances.clear()
    with serving() as api:
        (tmp_path / "kubeconfig").write_text(json.dumps(kubeconfig(api.port)))
        yield api


def config(workers=None, **keywords):
    return Config(workers=workers, cluster={"kind": "kubernetes", "kubernetes": keywords})


def assert_refused(message, **keywords):
    with pytest.raises(InputError, match=message), kubernetes_cluster(config(**keywords)):
        pass


def test_a_search_on_the_cluster_that_we_ask_for(api, tmp_path, small_field, small_survey):
    with Node(tmp_path, service="survey-scheduler") as node:

        def operator(resource):
            if resource["kind"] == "DaskCluster":
                scheduler, worker = (resource["spec"][role]["spec"] for role in ("scheduler", "worker"))
                worker["containers"][0]["env"] += [
                    {"name": "DASK_WORKER_NAME", "value": "worker-a"},
                    {"name": "DASK_SCHEDULER_ADDRESS", "value": "tcp://survey-scheduler.astronomy.svc:8786"},
                ]
                process = node.start(scheduler)
                node.start(worker)
                started.append((process, scheduler))
                api.publish_scheduler(resource, node.ports)
            else:
                node.probe(*started[0])

        api.operator, started, data = operator, [], node.claim("shared")
        keywords = IMAGE | {"name": "survey", "volume_claims": {str(data): "shared"}, "resource_timeout": 600}
        where = {"workers": 3, "cluster": {"kind": "kubernetes", "kubernetes": keywords}}
        survey = sf_dask.run(small_field, data / "survey.zarr", SETTINGS | {"mh": [-2.0, -1.5]} | where)
    assert_same(survey, small_survey[1])
    cluster, autoscaler = api.created
    validate(cluster)
    validate(autoscaler)
    assert autoscaler["spec"] == {"cluster": "survey", "minimum": 1, "maximum": 3}
    assert "daskclusters" not in api.objects


def test_the_manual_s_settings_give_a_valid_confined_cluster():
    (example,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/kubernetes.md").read_text(), re.DOTALL)
    settings = Config(**tomllib.loads(example))
    assert most_threads(settings) == settings.workers
    spec = cluster_spec(settings.cluster.kubernetes)
    validate(spec)
    for pod in pods_in(spec):
        assert_confined(pod)
    worker = spec["spec"]["worker"]["spec"]
    assert worker["volumes"][1]["persistentVolumeClaim"] == {"claimName": "sf-dask-data"}
    assert worker["containers"][0]["volumeMounts"][1]["mountPath"] == "/data"
    assert worker["containers"][0]["envFrom"] == [{"secretRef": {"name": "sf-dask-s3"}}]
    assert {"--nthreads=1", "--memory-limit=0"} <= set(worker["containers"][0]["args"])


def test_the_user_s_choices_win():
    keywords = IMAGE | {"worker_command": "dask-worker --nthreads 4", "env": {"OMP_NUM_THREADS": 2}}
    (worker,) = cluster_spec(keywords)["spec"]["worker"]["spec"]["containers"]
    assert worker["args"][:4] == ["dask", "worker", "--nthreads", "4"] and "--nthreads=1" not in worker["args"]
    assert [each["value"] for each in worker["env"] if each["name"] == "OMP_NUM_THREADS"] == ["2"]
    assert worker["resources"]["limits"]["cpu"] == "4"
    assert most_threads(config(5, **keywords)) == 20
    assert most_threads(config(n_workers=30, **IMAGE)) == 30


def test_a_whole_spec_is_taken_with_its_commands_mended(tmp_path):
    theirs = make_cluster_spec("mine", image="sf-dask:test", n_workers=2, resources={"limits": {"cpu": "1500m"}})
    (tmp_path / "mine.yaml").write_text(json.dumps(theirs))
    keywords = {"custom_cluster_spec": str(tmp_path / "mine.yaml")}
    commands = [pod["containers"][0]["args"][:2] for pod in pods_in(cluster_spec(keywords))]
    assert sorted(commands) == [["dask", "scheduler"], ["dask", "worker"]]
    assert most_threads(config(3, **keywords)) == 6


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({}, "needs an image"),
        (IMAGE | {"namspace": "a"}, "no keyword namspace. Did you mean namespace"),
        (IMAGE | {"asynchronous": True}, "no keyword asynchronous"),
        (IMAGE | {"name": "My_Survey"}, "My_Survey is invalid"),
        (IMAGE | {"n_workers": -1}, "cluster.kubernetes.n_workers"),
        (IMAGE | {"resources": {"cpu": "1"}}, "cluster.kubernetes.resources"),
        (IMAGE | {"volume_claims": {"shared": "/data"}}, "maps paths to claims"),
        (IMAGE | {"create_mode": "CONNECT_ONLY"}, "--scheduler"),
        (IMAGE | {"custom_cluster_spec": "mine.yaml"}, "would override image"),
        ({"custom_cluster_spec": "absent.yaml"}, "cannot be read"),
        ({"custom_cluster_spec": {"kind": "DaskJob"}}, "must be one named DaskCluster"),
    ],
)
def test_bad_settings_are_refused(api, keywords, message):
    assert_refused(message, **keywords)
    assert not api.created


@pytest.mark.parametrize(
    "status, reason, message",
    [
        (404, "the server could not find the requested resource", "Install the Dask operator"),
        (404, 'namespaces "astronomy" not found', 'refuses.*"astronomy" not found'),
        (403, "daskclusters is forbidden", "refuses.*forbidden"),
    ],
)
def test_the_api_server_s_refusal_is_explained(api, status, reason, message):
    api.refusal = status, reason
    assert_refused(message, **IMAGE)


def test_an_operator_that_is_not_running(api):
    assert_refused("No Dask operator took up", resource_timeout=1, **IMAGE)
    assert api.created and not api.objects


def test_no_kubeconfig(tmp_path):
    (tmp_path / "kubeconfig").unlink()
    assert_refused("no usable kubeconfig", **IMAGE)


def test_no_api_server(tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        (tmp_path / "kubeconfig").write_text(json.dumps(kubeconfig(deaf.getsockname()[1])))
        assert_refused("does not answer", **IMAGE)


def test_no_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_kubernetes.operator.kubecluster.kubecluster", None)
    assert_refused(r"pip install '\.\[kubernetes\]'", **IMAGE)
