"""`--cluster allocation`: a scheduler and workers in the tasks of the SLURM job that this process is part of.

The run starts this module under srun. dask-jobqueue's `SLURMRunner` makes the first task the scheduler.
"""

import json
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from distributed import Client

from sf_dask.cluster.certificate import private_folder, security_in, write_certificate
from sf_dask.cluster.jobqueue import jobqueue
from sf_dask.cluster.slurm_commands import last_words, require
from sf_dask.cluster.slurm_script import WORKER_ENVIRONMENT
from sf_dask.cluster.slurm_site import load_site, make_log_folder, scheduler_options
from sf_dask.errors import InputError, RunError
from sf_dask.execution.health import is_connected
from sf_dask.paging import Budget
from sf_dask.settings import Config
from sf_dask.text import say

_OPTIONS, _ADDRESS = "options.json", "scheduler.json"
_START_SECONDS = 600
_CLOSE_SECONDS = 10


def _shape(config: Config) -> tuple[int, int]:
    """The workers, and the threads of each."""
    tasks = int(os.environ.get("SLURM_NTASKS", 0)) if "SLURM_JOB_ID" in os.environ else 0
    if tasks < 2:
        raise InputError(
            "--cluster allocation must run in a SLURM job of two tasks or more: the scheduler and its workers. "
            "Submit it with sbatch --ntasks, or use --cluster slurm."
        )
    return min(tasks - 1, config.workers or tasks), int(os.environ.get("SLURM_CPUS_PER_TASK", 1))


def most_threads(config: Config) -> int:
    workers, threads = _shape(config)
    return workers * threads


def worker_budget(config: Config) -> Budget:
    """SLURM gives sizes in MiB, for each core or for each node; or none, if the job has whole nodes."""
    threads, source = _shape(config)[1], "the job's --mem or --mem-per-cpu"
    per_core, per_node = (2**20 * int(os.environ.get(f"SLURM_MEM_PER_{unit}", 0)) for unit in ("CPU", "NODE"))
    most_tasks = max(map(int, re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_TASKS_PER_NODE", "1"))), default=1)
    n_bytes = per_core * threads or per_node / most_tasks
    return Budget(n_bytes, threads, source) if n_bytes else Budget(n_threads=threads)


def _address(folder: Path, step: subprocess.Popen[bytes], log: Path) -> str:
    deadline = time.monotonic() + _START_SECONDS
    while step.poll() is None and time.monotonic() < deadline:
        with suppress(FileNotFoundError, json.JSONDecodeError):
            return json.loads((folder / _ADDRESS).read_text())["address"]
        time.sleep(0.2)
    raise RunError(
        f"srun started no scheduler. {last_words(log)}\nCheck that every node sees {folder.parent}, "
        "and interface and scheduler_options in [cluster.slurm]."
    )


@contextmanager
def allocation_client(config: Config) -> Iterator[Client]:
    (workers, threads), site = _shape(config), load_site(config)
    require("srun")
    make_log_folder(site)
    log = site.logs / f"allocation-{os.environ['SLURM_JOB_ID']}.log"
    with private_folder(site.shared) as folder, log.open("ab") as output:
        security = write_certificate(folder) if config.cluster.tls else None
        worker = {
            "nthreads": threads,
            "interface": site.interface,
            "host": site.worker_host,
            "local_directory": site.local_directory,
            "death_timeout": _START_SECONDS,
            "dashboard_address": "127.0.0.1:0",
            "memory_limit": 0,
        }
        options = {"tls": config.cluster.tls, "scheduler": scheduler_options(config, site), "worker": worker}
        (folder / _OPTIONS).write_text(json.dumps(options))
        # A nanny restarts a worker that dies. If a whole task does, the run ends rather than wait for nothing.
        command = ["srun", f"--ntasks={workers + 1}", f"--cpus-per-task={threads}", "--kill-on-bad-exit=1"]
        step = subprocess.Popen(
            [*command, sys.executable, "-m", __name__, folder],
            env=os.environ | WORKER_ENVIRONMENT,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
        )
        try:
            with Client(_address(folder, step, log), security=security, set_as_default=False) as client:
                try:
                    yield client
                finally:
                    if is_connected(client):
                        with suppress(OSError, subprocess.TimeoutExpired):
                            client.shutdown()
                            step.wait(_CLOSE_SECONDS)
                    else:
                        say(f"The tasks of the allocation have ended. {last_words(log)}")
        finally:
            step.terminate()
            step.wait()


def _serve(folder: Path) -> None:
    options = json.loads((folder / _OPTIONS).read_text())
    common = {"security": security_in(folder), "protocol": "tls"} if options["tls"] else {}
    if options["worker"]["local_directory"]:
        options["worker"]["local_directory"] = os.path.expandvars(options["worker"]["local_directory"])
    signal.signal(signal.SIGINT, lambda *_: os._exit(0))  # how the runner ends a task whose work is over
    jobqueue()
    from dask_jobqueue.slurm import SLURMRunner

    SLURMRunner(
        client=False,
        scheduler_file=str(folder / _ADDRESS).replace("{", "{{").replace("}", "}}"),
        scheduler_options=options["scheduler"] | common,
        worker_class="distributed.Nanny",
        worker_options=options["worker"] | common,
    )


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
