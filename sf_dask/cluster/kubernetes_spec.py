"""The DaskCluster resource that `--cluster kubernetes` asks the operator for."""

import copy
import math
import re
import shlex
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from dask.utils import parse_bytes
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from sf_dask.errors import InputError
from sf_dask.paging import Budget

Spec = dict[str, Any]

_KIND = "kubernetes.dask.org/v1", "DaskCluster"
_USER = 10001  # the image's
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
_RETIRED_COMMANDS = {"dask-scheduler": ["dask", "scheduler"], "dask-worker": ["dask", "worker"]}
_GIB_PER_THREAD = 3
_SCHEDULER_RESOURCES = {"requests": {"cpu": "1", "memory": "4Gi"}, "limits": {"cpu": "2", "memory": "4Gi"}}


class PodKeywords(BaseModel):
    """The keywords that shape the resource. `KubeCluster` ignores them when it is handed a whole one."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    image: str = Field(min_length=1)
    name: str = "sf-dask-{uuid}"
    n_workers: int = Field(default=1, ge=0)
    resources: dict[str, dict[str, str]] | None = None
    env: dict[str, str] | list[dict[str, Any]] = {}
    worker_command: str | list[str] = "dask worker"
    scheduler_service_type: str = "ClusterIP"
    idle_timeout: int = Field(default=1800, ge=0)  # the operator then deletes the cluster of a run that was killed
    jupyter: bool = False
    # These two are ours: KubeCluster has no keyword for either.
    volume_claims: dict[str, str] = {}
    env_secrets: list[str] = []


def _words(container: Spec) -> list[str]:
    return [*container.get("command", ()), *container.get("args", ())]


def _mend_command(container: Spec) -> None:
    """dask-kubernetes and its examples name two commands that distributed no longer ships."""
    key = "command" if container.get("command") else "args"
    if (words := container.get(key)) and words[0] in _RETIRED_COMMANDS:
        container[key] = [*_RETIRED_COMMANDS[words[0]], *words[1:]]


def _worker_command(given: str | list[str]) -> list[str]:
    words = shlex.split(given) if isinstance(given, str) else given
    options = {word.split("=")[0] for word in words}
    ours = {"--nthreads": "1", "--memory-limit": "0"}  # a worker that Dask paused would never finish its task
    nanny = [] if options & {"--nanny", "--no-nanny", "--nworkers"} else ["--no-nanny"]
    return [*words, *(f"{option}={value}" for option, value in ours.items() if option not in options), *nanny]


def _confine(pod: Spec) -> None:
    user = {"runAsUser": _USER, "runAsGroup": _USER, "fsGroup": _USER, "fsGroupChangePolicy": "OnRootMismatch"}
    pod["automountServiceAccountToken"] = False
    pod["securityContext"] = {"runAsNonRoot": True, **user, "seccompProfile": {"type": "RuntimeDefault"}}
    pod["containers"][0]["securityContext"] = {
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
    }
    _mount(pod, "tmp", "/tmp", {"emptyDir": {}})


def _mount(pod: Spec, name: str, path: str, source: Spec) -> None:
    pod.setdefault("volumes", []).append({"name": name, **source})
    pod["containers"][0].setdefault("volumeMounts", []).append({"name": name, "mountPath": path})


def _generated(given: PodKeywords, worker_memory: int | None) -> Spec:
    from dask_kubernetes.operator import make_cluster_spec

    env = (
        given.env if isinstance(given.env, list) else [{"name": key, "value": text} for key, text in given.env.items()]
    )
    named = {variable.get("name") for variable in env}
    spec = make_cluster_spec(
        name=given.name.replace("{uuid}", uuid.uuid4().hex[:10]),
        image=given.image,
        n_workers=given.n_workers,
        env=[{"name": key, "value": text} for key, text in _ONE_THREAD.items() if key not in named] + env,
        worker_command=_worker_command(given.worker_command),
        scheduler_service_type=given.scheduler_service_type,
        idle_timeout=given.idle_timeout,
        jupyter=given.jupyter,
    )
    scheduler_pod, worker_pod = spec["spec"]["scheduler"]["spec"], spec["spec"]["worker"]["spec"]
    _confine(scheduler_pod)
    _confine(worker_pod)
    (scheduler,), (worker,) = scheduler_pod["containers"], worker_pod["containers"]
    scheduler["args"] += ["--port=8786", "--dashboard-address=0.0.0.0:8787", "--preload=sf_dask.cluster.downscaling"]
    if "livenessProbe" in scheduler:  # a busy scheduler answers late
        scheduler["livenessProbe"] |= {"timeoutSeconds": 20, "failureThreshold": 10}
    scheduler["resources"] = _SCHEDULER_RESOURCES
    threads = worker_threads(spec)
    per_worker = {"cpu": str(threads), "memory": str(worker_memory or f"{_GIB_PER_THREAD * threads}Gi")}
    worker["resources"] = given.resources or {"requests": per_worker, "limits": per_worker}
    worker["envFrom"] = [{"secretRef": {"name": secret}} for secret in given.env_secrets]
    for number, (path, claim) in enumerate(given.volume_claims.items()):
        if not path.startswith("/"):
            raise InputError(f'cluster.kubernetes.volume_claims maps paths to claims, as in {{"/data" = "{path}"}}.')
        _mount(worker_pod, f"data-{number}", path, {"persistentVolumeClaim": {"claimName": claim}})
    return spec


def _read(custom: Any) -> Spec:
    try:
        spec = custom if isinstance(custom, Mapping) else yaml.safe_load(Path(custom).expanduser().read_text())
        if (spec["apiVersion"], spec["kind"]) == _KIND and spec["metadata"]["name"] and all(_main_containers(spec)):
            return dict(spec)
    except (OSError, UnicodeDecodeError, yaml.YAMLError) as error:
        raise InputError(f"cluster.kubernetes.custom_cluster_spec cannot be read: {error}") from None
    except (LookupError, TypeError):
        pass
    raise InputError("cluster.kubernetes.custom_cluster_spec must be one named DaskCluster, with scheduler and worker.")


def _main_containers(spec: Mapping[str, Any]) -> list[Spec]:
    return [spec["spec"][role]["spec"]["containers"][0] for role in ("scheduler", "worker")]


def cluster_spec(keywords: Mapping[str, Any], worker_memory: int | None = None) -> Spec:
    """From the keywords of `[cluster.kubernetes]`."""
    shaping = {key: value for key, value in keywords.items() if key in PodKeywords.model_fields}
    if "custom_cluster_spec" in keywords:
        if shaping:
            raise InputError(f"custom_cluster_spec would override {', '.join(shaping)}. Move that into the spec.")
        spec = _read(keywords["custom_cluster_spec"])
    elif "image" not in shaping:
        raise InputError(
            "--cluster kubernetes needs an image that has this sf_dask. Build docker/Dockerfile, push it, "
            "and name it as `image` under [cluster.kubernetes] in the config."
        )
    else:
        try:
            spec = _generated(PodKeywords(**shaping), worker_memory)
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"cluster.kubernetes.{first['loc'][0]}: {first['msg']}.") from None
    spec = copy.deepcopy(spec)
    for container in _main_containers(spec):
        _mend_command(container)
    return spec


def worker_threads(spec: Spec) -> int:
    """The threads of one worker pod. Without `--nthreads`, Dask takes its limit of cores."""
    worker = _main_containers(spec)[1]
    counts = dict(re.findall(r"--(nthreads|nworkers)[= ](\d+)", " ".join(map(str, _words(worker)))))
    if int(counts.get("nthreads", 0)):
        return int(counts["nthreads"]) * int(counts.get("nworkers", 1))
    cores = re.fullmatch(r"(\d*\.?\d+)(m?)", str((worker.get("resources") or {}).get("limits", {}).get("cpu")))
    return max(math.ceil(float(cores[1]) / (1000 if cores[2] else 1)), 1) if cores else 1


def budget_of(spec: Spec) -> Budget:
    """What a worker pod's limit of memory, or else its request, leaves for each of its processes."""
    worker = _main_containers(spec)[1]
    processes = re.search(r"--nworkers[= ]([1-9]\d*)", " ".join(map(str, _words(worker))))
    n_processes, resources = int(processes[1]) if processes else 1, worker.get("resources") or {}
    n_threads = max(worker_threads(spec) // n_processes, 1)
    try:
        memory = (resources.get("requests", {}) | resources.get("limits", {}))["memory"]
        return Budget(parse_bytes(memory) / n_processes, n_threads, "the memory of a worker's pod")
    except (KeyError, ValueError):  # the API server will judge the quantity
        return Budget(n_threads=n_threads)
