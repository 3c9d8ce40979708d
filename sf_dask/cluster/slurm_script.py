"""The batch script of one worker job.

It is laid out as dask-jobqueue's is. That library quotes nothing, and does not document its class for one job.
"""

import math
import re
import shlex
import sys
from pathlib import Path

from dask.utils import parse_bytes

from sf_dask.cluster.certificate import CERTIFICATE, KEY
from sf_dask.cluster.slurm_site import Site
from sf_dask.errors import InputError

# Dask's threads already fill the cores.
WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}
_VARIABLE = re.compile(r"(\$\w+|\$\{\w+\})")


def _for_sbatch(text: str) -> str:
    return text if re.fullmatch(r"[\w.,/%:@+-]+", text) else '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'


def _with_variables(text: str) -> str:
    """For the shell, which may expand a plain $NAME on the compute node, and nothing else."""
    return "".join(
        f'"{part}"' if _VARIABLE.fullmatch(part) else shlex.quote(part) for part in _VARIABLE.split(text) if part
    )


def _words(keyword: str, text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise InputError(f"cluster.slurm.{keyword} = {text!r} cannot be used: {error}. Check its quotes.") from None


def _python(site: Site) -> str:
    """A path, or a command such as `apptainer exec image.sif python`."""
    python = site.python or sys.executable
    return " ".join(map(_with_variables, [python] if Path(python).exists() else _words("python", python)))


def _worker_arguments(site: Site, keys: Path | None) -> list[str]:
    ours = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]  # a worker serves HTTP even with no dashboard
    if site.worker_host:
        ours += ["--host", site.worker_host]
    if keys:
        ours += ["--protocol", "tls", "--tls-key", str(keys / KEY)]
        ours += ["--tls-ca-file", str(keys / CERTIFICATE), "--tls-cert", str(keys / CERTIFICATE)]
    theirs = []
    for argument in site.worker_extra_args:  # an option and its value may come as one
        theirs += _words("worker_extra_args", argument) if re.match(r"--[\w-]+\s", argument) else [argument]
    return [*map(shlex.quote, ours), *(_with_variables(argument) or "''" for argument in theirs)]


def log_file(site: Site, job_id: str) -> Path:
    return site.logs / f"worker-{job_id}.log"


def _memory(site: Site) -> str:
    """The job's memory, rounded up to whole GiB, or to whole MiB if it is less than one."""
    n_bytes = parse_bytes(site.job_memory)
    return f"{math.ceil(n_bytes / 2**30)}G" if n_bytes >= 2**30 else f"{math.ceil(n_bytes / 2**20)}M"


def _directives(site: Site) -> list[str]:
    named = {"-J": site.job_name, "-p": site.queue, "-A": site.account}
    usual = [f"{option} {_for_sbatch(name)}" for option, name in named.items() if name]
    usual += ["-n 1", f"--cpus-per-task={site.job_cpu or site.cores}"]
    usual += [f"--mem={_for_sbatch(site.job_mem or _memory(site))}", f"-t {site.walltime}"]
    kept = [each for each in usual if not any(skip in f"#SBATCH {each}" for skip in site.job_directives_skip)]
    log = f"{str(site.logs).replace('%', '%%')}/{log_file(site, '%j').name}"
    # The last -o and -e win, so that tracebacks reach the log that the run names.
    logs = [f"-{each} {_for_sbatch(log)}" for each in "oe"]
    return [f"#SBATCH {each}" for each in (*kept, "--no-requeue", *site.job_extra_directives, *logs)]


def _worker_command(site: Site, scheduler: str, name: str, keys: Path | None) -> str:
    module = shlex.join(_words("worker_command", site.worker_command))
    words = [_python(site), "-m", module, shlex.quote(scheduler), "--name", name]
    words += ["--nthreads", str(site.cores // site.processes)]
    words += ["--memory-limit", "0"]  # a worker that Dask paused for its memory would never finish its task
    if module == "distributed.cli.dask_worker":  # others, such as dask-cuda's, lack these options
        words += ["--nworkers", str(site.processes)] if site.processes > 1 else []
        words += ["--nanny" if site.nanny else "--no-nanny"]
    words += ["--death-timeout", shlex.quote(site.death_timeout)]
    words += ["--local-directory", _with_variables(site.local_directory)] if site.local_directory else []
    words += _worker_arguments(site, keys)
    words += ["--interface", shlex.quote(site.interface)] if site.interface else []
    return " ".join(words)


def job_script(site: Site, scheduler: str, name: str, keys: Path | None) -> str:
    """Write the script for workers called `name`. `keys` is the folder of the run's certificate, if it has one."""
    exports = [f"export {variable}={value}" for variable, value in WORKER_ENVIRONMENT.items()]
    prologue = [*filter(None, site.job_script_prologue), *exports]
    command = _worker_command(site, scheduler, name, keys)
    return "\n".join([site.shebang, "", *_directives(site), *prologue, command, ""])
