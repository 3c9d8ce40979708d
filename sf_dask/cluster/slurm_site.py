"""`[cluster.slurm]`: the keywords of `SLURMCluster`, checked, and completed from Dask's configuration."""

import difflib
import inspect
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal

import dask
from dask.utils import parse_bytes, parse_timedelta
from distributed import Scheduler
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from sf_dask.cluster.jobqueue import jobqueue
from sf_dask.errors import InputError
from sf_dask.settings import Config

_DEFAULT_JOBS = 4
_BYTES_PER_CORE = 2 * 2**30
_RENAMED = {
    "project": "account",
    "extra": "worker_extra_args",
    "env_extra": "job_script_prologue",
    "header_skip": "job_directives_skip",
    "job_extra": "job_extra_directives",
}
_TIME = re.compile(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?")


def slurm_seconds(text: str) -> int | None:
    """M, M:S, H:M:S, D-H, D-H:M or D-H:M:S. None for anything else, such as UNLIMITED."""
    if not (match := _TIME.fullmatch(text)):
        return None
    days, *parts = match.groups()
    units = (3600, 60, 1) if days or parts[2] else (60, 1, 0)
    return 86400 * int(days or 0) + sum(unit * int(part or 0) for unit, part in zip(units, parts, strict=True))


def _one_line(text: str) -> str:
    if re.search(r"[\x00-\x08\x0a-\x1f]", text):
        raise ValueError("it must be one line, without control characters")
    return text


def _walltime(text: str) -> str:
    if slurm_seconds(text) is None and text.upper() not in ("UNLIMITED", "INFINITE"):
        raise ValueError('write it as "04:00:00" or "1-12:00:00"')
    return text


def _memory(size: str | int) -> str | int:
    try:
        if parse_bytes(size) >= 2**20:
            return size
    except ValueError:
        pass
    raise ValueError('write it with a unit, as "8GiB"')


def _duration(value: str | float) -> str | float:
    try:
        if parse_timedelta(value) > 0:
            return value
    except (ValueError, KeyError, IndexError):
        pass
    raise ValueError("give a positive number of seconds")


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, os.PathLike) or type(value) in (int, float) else value


Line = Annotated[str, BeforeValidator(_as_text), AfterValidator(_one_line)]
Count = Annotated[int, Field(ge=1, strict=True)]


class Site(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    queue: Line | None = None
    account: Line | None = None
    walltime: Annotated[Line, AfterValidator(_walltime)] = "00:30:00"
    cores: Count = 4
    processes: Count = 1  # the kernels release the GIL, and threads share their memory
    memory: Annotated[str | int, AfterValidator(_memory)] | None = None
    job_cpu: Count | None = None
    job_mem: Line | None = None
    job_name: Line = "sf-dask-worker"
    job_extra_directives: list[Line] = []
    job_directives_skip: list[Line] = []
    job_script_prologue: list[Line] = []
    shebang: Line = "#!/usr/bin/env bash"
    python: Line | None = None
    worker_command: Line = "distributed.cli.dask_worker"
    worker_extra_args: list[Line] = []
    nanny: bool = True
    death_timeout: Annotated[Line, AfterValidator(_duration)] = "60"
    interface: Line | None = None
    local_directory: Line | None = None
    log_directory: Line = "sf-dask-logs"
    shared_temp_directory: Line | None = None
    n_workers: Annotated[int, Field(ge=0, strict=True)] = 0
    name: Line | None = None
    config_name: Line = "slurm"
    protocol: Literal["tcp", "tcp://", "tls", "tls://"] | None = None
    security: bool | None = None
    silence_logs: Literal["debug", "info", "warning", "error", "critical", False] = "critical"
    scheduler_options: dict[str, Any] = {}

    @property
    def job_memory(self) -> str | int:
        return self.memory or self.cores * _BYTES_PER_CORE

    @property
    def job_bytes(self) -> int:
        """What SLURM is asked for. In `job_mem` it reads G as GiB, a bare number as MiB, and 0 as the whole node."""
        if asked := re.fullmatch(r"([1-9]\d*)([KMGT]?)B?", (self.job_mem or "").upper()):
            return int(asked[1]) * 1024 ** " KMGT".index(asked[2] or "M")
        return parse_bytes(self.job_memory)

    @property
    def threads(self) -> int:
        """Of one job."""
        return self.cores // self.processes * self.processes

    @property
    def worker_host(self) -> str | None:
        """Workers given no interface listen on all, even for a scheduler that listens on loopback alone."""
        place = self.scheduler_options.get("host") or self.scheduler_options.get("interface")
        return "127.0.0.1" if not self.interface and place in ("127.0.0.1", "localhost", "lo") else None

    @property
    def logs(self) -> Path:
        return _folder(self.log_directory)

    @property
    def shared(self) -> Path:
        return _folder(self.shared_temp_directory or self.log_directory)


def _folder(name: str) -> Path:
    path = Path(os.path.expanduser(os.path.expandvars(name))).absolute()  # noqa: PTH111, which raises for ~nobody
    if re.search(r"[\x00-\x1f\\]", str(path)):
        raise InputError(
            f"{str(path)!r} has a backslash or a control character, which a job script cannot hold. "
            "Choose another cluster.slurm.log_directory or shared_temp_directory."
        )
    return path


def _refuse_unknown(section: str, names: Any, known: list[str]) -> None:
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            remedy = f"Did you mean {close[0]}?" if close else f"The keywords are {', '.join(known)}."
            raise InputError(f"{section}.{name} is not a keyword that a run can use. {remedy}")


def _configured(section: Any) -> dict[str, Any]:
    """A site may keep its defaults in Dask's jobqueue.yaml. There `name` is the name of the jobs."""
    found = dask.config.get(f"jobqueue.{section}", None)
    if not isinstance(found, dict):
        raise InputError(f"cluster.slurm.config_name: Dask's configuration has no jobqueue.{section}. Leave it out.")
    values = {key.replace("-", "_"): value for key, value in found.items() if value}
    if (name := values.pop("name", "dask-worker")) != "dask-worker":
        values["job_name"] = name
    return {key: value for key, value in _renamed(values).items() if key in Site.model_fields}


def _renamed(values: dict[str, Any]) -> dict[str, Any]:
    return {_RENAMED.get(key, key): value for key, value in values.items() if value is not None}


def load_site(config: Config) -> Site:
    jobqueue()  # its defaults join Dask's configuration
    given = _renamed(config.cluster.slurm)
    _refuse_unknown("cluster.slurm", given, list(Site.model_fields))
    try:
        site = Site.model_validate(_configured(given.get("config_name", "slurm")) | given)
        if config.worker_memory and "memory" not in given:
            site = site.model_copy(update={"memory": config.worker_memory * site.processes})
    except ValidationError as error:
        problem = error.errors()[0]
        cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        raise InputError(f"cluster.slurm.{problem['loc'][0]} = {problem['input']!r} cannot be used: {cause}.") from None
    of_scheduler = [*list(inspect.signature(Scheduler).parameters)[:-1], "blocked_handlers"]
    _refuse_unknown("cluster.slurm.scheduler_options", site.scheduler_options, of_scheduler)
    if site.processes > site.cores:
        raise InputError(f"cluster.slurm.processes is more than its {site.cores} cores. Give each process a core.")
    if site.processes > 1 and not site.nanny:
        raise InputError("cluster.slurm.nanny = false allows only one process a job. Leave out nanny or processes.")
    for name, asks_for_tls in ("security", site.security), ("protocol", site.protocol and "tls" in site.protocol):
        if asks_for_tls is not None and asks_for_tls != config.cluster.tls:
            raise InputError(f"cluster.slurm.{name} contradicts cluster.tls. Leave it out, and set cluster.tls alone.")
    return site


def make_log_folder(site: Site) -> None:
    try:
        site.logs.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{site.logs} cannot hold the jobs' logs: {error.strerror}. Choose another cluster.slurm.log_directory."
        ) from None


def most_jobs(config: Config, site: Site) -> int:
    workers = config.workers or site.n_workers or _DEFAULT_JOBS * site.processes
    if workers < site.processes:
        raise InputError(
            f"One job starts {site.processes} workers (cluster.slurm.processes), but at most {workers} may run. "
            "Raise --workers."
        )
    return workers // site.processes


def scheduler_options(config: Config, site: Site) -> dict[str, Any]:
    dashboard = config.cluster.dashboard_address
    options = {"dashboard": bool(dashboard), "dashboard_address": dashboard or "127.0.0.1:0", "port": 0}
    if not {"host", "interface"} & set(site.scheduler_options):
        options["interface"] = site.interface
    return options | site.scheduler_options
