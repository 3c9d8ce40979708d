"""docker/: what can be checked without building the image."""

import re
import subprocess
import tomllib

import pytest
from cluster.manifests import BIN, ROOT, parse, pods_in, render

import sf_dask

DOCKERFILE = (ROOT / "docker/Dockerfile").read_text()
SERVICES = parse((ROOT / "docker/compose.yaml").read_text())[0]["services"]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def lint(text):
    return subprocess.run([BIN / "hadolint", "--no-color", "-"], input=text, capture_output=True, text=True)


def test_hadolint_accepts_the_dockerfile_but_not_as_root():
    assert (result := lint(DOCKERFILE)).returncode == 0, result.stdout
    assert "DL3002" in lint(re.sub(r"(?m)^USER .*", "USER root", DOCKERFILE)).stdout


def test_the_build_gets_all_that_the_wheel_needs():
    copied = {name for names in re.findall(r"(?m)^COPY (?!--from)(.*) \S+$", DOCKERFILE) for name in names.split()}
    assert copied == set(re.findall(r"(?m)^!(.*)", (ROOT / ".dockerignore").read_text()))
    assert {"pyproject.toml", PROJECT["readme"], *(name.split("/")[0] for name in PROJECT["license-files"])} <= copied
    assert set(re.search(r"ARG EXTRAS=(.*)", DOCKERFILE)[1].split(",")) <= set(PROJECT["optional-dependencies"])


def test_compose_publishes_only_the_dashboard_and_only_on_loopback():
    assert [port for service in SERVICES.values() for port in service.get("ports", ())] == ["127.0.0.1:8787:8787"]
    assert all(service["read_only"] and service["tmpfs"] == ["/tmp"] for service in SERVICES.values())
    assert {service["image"] for service in SERVICES.values()} == {f"sf-dask:{sf_dask.__version__}"}


@pytest.mark.parametrize("role", ["scheduler", "worker", "run"])
def test_compose_runs_the_commands_that_finish_a_search_on_kubernetes(role):
    resources = render("base")
    (container,) = (each for pod in pods_in(resources) for each in pod["containers"] if each["name"] == role)
    env = resources["ConfigMap", "sf-dask-env"]["data"]
    theirs = re.sub(r"\$\((\w+)\)", lambda name: env[name[1]], " ".join(container["command"]))
    ours = re.sub(r"\$\{\w+:-(.*?)}", r"\1", " ".join(SERVICES[role]["command"]))
    assert ours == theirs.replace("sf-dask-scheduler", "scheduler").replace("/etc/sf-dask", "/data")
