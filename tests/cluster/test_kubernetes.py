"""The settings of `--cluster kubernetes`, and the resource that they give. test_control_plane.py runs it."""

import json
import re
import sys
import tomllib

import pytest
from cluster.manifests import ROOT, assert_confined, pods_in, validate
from dask_kubernetes.operator import make_cluster_spec
from kr8s._auth import KubeAuth

from sf_dask import Config, InputError
from sf_dask.cluster.kubernetes import kubernetes_cluster, most_threads
from sf_dask.cluster.kubernetes_spec import cluster_spec

IMAGE = {"image": "sf-dask:test"}


@pytest.fixture(autouse=True)
def no_cluster(tmp_path, monkeypatch):
    """Nothing here may find a real cluster, even when the tests run in a pod."""

    async def no_service_account(self):
        pass

    monkeypatch.setattr(KubeAuth, "_load_service_account", no_service_account)
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "kubeconfig"))


def config(workers=None, **keywords):
    return Config(workers=workers, cluster={"kind": "kubernetes", "kubernetes": keywords})


def assert_refused(message, **keywords):
    with pytest.raises(InputError, match=message), kubernetes_cluster(config(**keywords)):
        pass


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
def test_bad_settings_are_refused(keywords, message):
    assert_refused(message, **keywords)


def test_no_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_kubernetes.operator", None)
    assert_refused(r"pip install '\.\[kubernetes\]'", **IMAGE)
