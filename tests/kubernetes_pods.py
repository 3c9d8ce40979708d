"""Render and validate Kubernetes resources, and run their containers' command lines as local processes."""

import os
import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from functools import cache
from importlib.resources import files
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import jsonschema
import kubernetes_validate
import yaml

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
PORTS = 8786, 8787, 8788
PATIENCE = 600
SEARCH = 'mh = [-2.0, -1.5]\nage = 10\ndust = "none"\n'  # that of small_survey

open_url = build_opener(ProxyHandler({})).open


def parse(text):
    return list(yaml.load_all(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)))


@cache
def _rendered(folder):
    command = [BIN / "kubectl", "kustomize", ROOT / "deploy/kubernetes" / folder]
    return subprocess.check_output(command, text=True, env={"KUBECONFIG": os.devnull})


def render(folder):
    return {(resource["kind"], resource["metadata"]["name"]): resource for resource in parse(_rendered(folder))}


def _closed(schema):
    """A CRD admits unknown keys, which the API server then drops."""
    if "properties" in schema and not schema.get("x-kubernetes-preserve-unknown-fields"):
        schema.setdefault("additionalProperties", False)
    if schema.get("format") == "int-or-string" or schema.get("x-kubernetes-int-or-string"):
        schema["type"] = ["integer", "string"]
    for inner in (*schema.get("properties", {}).values(), schema.get("items"), schema.get("additionalProperties")):
        if isinstance(inner, dict):
            _closed(inner)
    return schema


@cache
def _custom_schema(kind):
    crds = files("dask_kubernetes") / "operator/deployment/helm/dask-kubernetes-operator/crds"
    schema = parse((crds / f"{kind.lower()}.yaml").read_text())[0]["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
    schema["properties"] |= {"apiVersion": {"const": "kubernetes.dask.org/v1"}, "kind": {}, "metadata": {}}
    return _closed(schema)


def validate(resource):
    """Raises jsonschema's ValidationError."""
    if resource["kind"].startswith("Dask"):
        jsonschema.Draft7Validator(_custom_schema(resource["kind"])).validate(resource)
    else:
        kubernetes_validate.validate(resource, "1.31", strict=True)


def pods_in(tree):
    if isinstance(tree, dict) and "containers" in tree:
        yield tree
    elif isinstance(tree, dict):
        for branch in tree.values():
            yield from pods_in(branch)


def assert_confined(pod):
    """What the `restricted` Pod Security Standard asks, and a little more."""
    assert pod["automountServiceAccountToken"] is False
    assert pod["securityContext"]["runAsNonRoot"]
    assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    for container in *pod.get("initContainers", ()), *pod["containers"]:
        security = container["securityContext"]
        assert security["readOnlyRootFilesystem"] and security["allowPrivilegeEscalation"] is False
        assert security["capabilities"] == {"drop": ["ALL"]}
        assert all(set(container["resources"][kind]) == {"cpu", "memory"} for kind in ("requests", "limits"))
    mounts = {mount["name"]: mount["mountPath"] for mount in pod["containers"][0]["volumeMounts"]}
    assert "/tmp" in mounts.values()
    assert set(mounts) == {volume["name"] for volume in pod["volumes"]}


def _free_ports():
    with ExitStack() as stack:
        return {port: stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for port in PORTS}


class Node:
    """Plays the kubelet for one pod of each role. Only addresses and mount paths are rewritten."""

    def __init__(self, folder, resources=(), service="sf-dask-scheduler"):
        self.folder, self.ports, self._service, self._logs = folder, _free_ports(), service, {}
        self.config_maps = {name: each["data"] for (kind, name), each in dict(resources).items() if kind == "ConfigMap"}

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in self._logs:
            process.kill()
            process.wait()

    def claim(self, name):
        (self.folder / name).mkdir(exist_ok=True)
        return self.folder / name

    def _mounts(self, pod, container):
        volumes, mounts = {volume["name"]: volume for volume in pod.get("volumes", ())}, {}
        for mount in container.get("volumeMounts", ()):
            volume = volumes[mount["name"]]
            name = volume.get("persistentVolumeClaim", {}).get("claimName", f"{container['name']}-{volume['name']}")
            folder = mounts[mount["mountPath"]] = self.claim(name)
            if "configMap" in volume:
                for file, text in self.config_maps[volume["configMap"]["name"]].items():
                    (folder / file).write_text(text)
        return mounts

    def _local(self, text, mounts):
        text = re.sub(rf"0\.0\.0\.0|(?<=//){self._service}(\.[\w.]+)?(?=:)", "127.0.0.1", text)
        text = re.sub(r"^(?=878[678]$)", "127.0.0.1:", text)
        text = re.sub(r"(?<=[:=])878[678]$", lambda port: str(self.ports[int(port[0])]), text)
        assert set(re.findall(r"://([^:/]+)", text)) <= {"127.0.0.1"}, f"{text} names no service of the manifests"
        path = re.search(r"(?:^|=)(/.*)", text)
        if path and not Path(path[1]).is_relative_to(self.folder):
            mount = next((mount for mount in mounts if Path(path[1]).is_relative_to(mount)), None)
            assert mount, f"{path[1]} is on no volume"
            return text.replace(mount, str(mounts[mount]), 1)
        return text

    def start(self, pod, container=None):
        container = container or pod["containers"][0]
        mounts, env = self._mounts(pod, container), {}
        for source in container.get("envFrom", ()):
            env |= self.config_maps[source["configMapRef"]["name"]] if "configMapRef" in source else {}
        env |= {variable["name"]: variable["value"] for variable in container.get("env", ())}
        words = [*container.get("command", ()), *container.get("args", ())]
        words = [self._local(re.sub(r"\$\((\w+)\)", lambda name: env[name[1]], word), mounts) for word in words]
        env = {name: self._local(value, mounts) for name, value in env.items() if not value.startswith("/")}
        log = self.folder / f"{container['name']}-{len(self._logs)}.log"
        with log.open("w") as stream:  # the inherited environment leads to this machine's compiled kernels
            process = subprocess.Popen(
                [BIN / words[0], *words[1:]], env=os.environ | env, cwd=self.folder, stdout=stream, stderr=stream
            )
        self._logs[process] = log
        return process

    def log(self, process):
        return self._logs[process].read_text()

    def finish(self, process):
        assert process.wait(PATIENCE) == 0, self.log(process)

    def url(self, port, path):
        return f"http://127.0.0.1:{self.ports[port]}{path}"

    def probe(self, process, pod):
        """Wait until each of the pod's probes succeeds."""
        container, deadline = pod["containers"][0], time.monotonic() + PATIENCE
        ports = {port["name"]: port["containerPort"] for port in container["ports"]}
        for probe in (container[kind]["httpGet"] for kind in ("readinessProbe", "livenessProbe")):
            while True:
                assert process.poll() is None and time.monotonic() < deadline, self.log(process)
                try:
                    open_url(self.url(ports[probe["port"]], probe["path"]), timeout=PATIENCE).close()
                    break
                except OSError as error:
                    assert not hasattr(error, "code"), f"{probe} gave {error}"
                    time.sleep(0.2)
