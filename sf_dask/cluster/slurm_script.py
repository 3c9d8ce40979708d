"""The batch script of one worker job. dask-jobqueue lays it out but quotes nothing, so the quoting is done here."""

import re
import shlex
import sys
from functools import partial
from pathlib import Path

import dask

from sf_dask.cluster.certificate import CERTIFICATE, KEY
from sf_dask.cluster.jobqueue import jobqueue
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


def job_script(site: Site, scheduler: str, name: str, keys: Path | None) -> str:
    """`keys` is the folder of the run's certificate, if it has one."""

    class Job(jobqueue().slurm.SLURMJob):  # type: ignore[misc]
        worker_process_memory = "0"  # a worker that Dask paused for its memory would never finish its task

    log = f"{str(site.logs).replace('%', '%%')}/{log_file(site, '%j').name}"
    # The last -o and -e win, so that tracebacks reach the log that the run names.
    make_job = partial(
        Job,
        shlex.quote(scheduler),
        name=name,
        config_name=site.config_name,
        queue=site.queue and _for_sbatch(site.queue),
        account=site.account and _for_sbatch(site.account),
        job_name=_for_sbatch(site.job_name),
        walltime=site.walltime,
        cores=site.cores,
        processes=site.processes,
        memory=site.job_memory,
        job_cpu=site.job_cpu,
        job_mem=site.job_mem and _for_sbatch(site.job_mem),
        job_extra_directives=[
            "--no-requeue",
            *site.job_extra_directives,
            *(f"-{each} {_for_sbatch(log)}" for each in "oe"),
        ],
        job_directives_skip=site.job_directives_skip,
        job_script_prologue=[
            *site.job_script_prologue,
            *(f"export {variable}={value}" for variable, value in WORKER_ENVIRONMENT.items()),
        ],
        shebang=site.shebang,
        python=_python(site),
        worker_command=shlex.join(_words("worker_command", site.worker_command)),
        worker_extra_args=_worker_arguments(site, keys),
        nanny=site.nanny,
        death_timeout=shlex.quote(site.death_timeout),
        interface=site.interface and shlex.quote(site.interface),
        local_directory=site.local_directory and _with_variables(site.local_directory),
    )
    with dask.config.set({f"jobqueue.{site.config_name}.log-directory": None}):
        return make_job().job_script()
