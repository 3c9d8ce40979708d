"""Render and validate Kubernetes resources."""

import os
import subprocess
import sys
from functools import cache
from importlib.resources import files
from pathlib import Path

import jsonschema
import kubernetes_validate
import yaml

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent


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
