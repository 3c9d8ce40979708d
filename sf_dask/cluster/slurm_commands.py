"""sbatch, squeue and scancel, and what a job left in its log."""

import os
import shutil
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sf_dask.cluster.slurm_site import slurm_seconds
from sf_dask.errors import InputError

_PATIENCE_SECONDS = 120


class SlurmError(Exception):
    """What a command said as it failed."""


class Listed(NamedTuple):
    state: str
    limit: int | None  # seconds
    left: int | None
    reason: str


def require(*commands: str) -> None:
    for command in commands:
        if not shutil.which(command):
            raise InputError(
                f"SLURM's {command} is not on the PATH. Run this on a login node, or use --cluster local here."
            )


def _call(*command: str, script: str = "") -> str:
    # A user's defaults could hide our jobs from squeue and scancel, or send their logs elsewhere.
    hiding = "SQUEUE_", "SCANCEL_", "SBATCH_OUTPUT", "SBATCH_ERROR"
    environment = {name: value for name, value in os.environ.items() if not name.startswith(hiding)}
    try:
        done = subprocess.run(
            command,
            input=script,
            capture_output=True,
            text=True,
            env=environment,
            timeout=_PATIENCE_SECONDS,
            start_new_session=True,  # Ctrl-C must not stop sbatch between making a job and naming it
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SlurmError(str(error)) from None
    if done.returncode:
        raise SlurmError("; ".join(done.stderr.replace(f"{command[0]}: error: ", "").splitlines()))
    return done.stdout


def submit(script: str) -> str:
    answer = _call("sbatch", "--parsable", script=script).strip()
    job_id = answer.rpartition("\n")[2].partition(";")[0]  # a site's wrapper may print more
    if not job_id.isdigit():
        raise SlurmError(f"it named no job, but said {answer!r}")
    return job_id


def own_jobs() -> dict[str, Listed]:
    listing = _call("squeue", "--noheader", "--all", f"--user={os.getuid()}", "--format=%i|%T|%l|%L|%r")
    rows = [line.strip().split("|", 4) for line in listing.splitlines() if line.count("|") >= 4]
    return {
        job_id: Listed(state, slurm_seconds(limit), slurm_seconds(left), reason)
        for job_id, state, limit, left, reason in rows
        if state != "COMPLETING"
    }


def cancel(job_ids: Iterable[str]) -> None:
    if job_ids := list(job_ids):
        _call("scancel", "--quiet", *job_ids)


def last_words(log: Path) -> str:
    with suppress(OSError):
        if lines := log.read_text(errors="replace").strip().splitlines():
            return f"{log} ends: {lines[-1].strip()[:300]}"
        return f"{log} is empty"
    return f"{log} was not written, so the compute nodes may not see that folder"
