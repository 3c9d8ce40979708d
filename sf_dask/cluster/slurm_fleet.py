"""Keep as many worker jobs in SLURM's queue as the work can use.

Dask's `adapt` knows only of workers that have connected. It never notices a job that dies before that, nor replaces
one of several processes, and it gives jobs back between stages. So this asks SLURM itself.
"""

import math
import re
import time
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count

from distributed import Client, Scheduler

from sf_dask.cluster import slurm_commands as slurm
from sf_dask.cluster.retirement import margin_seconds, retire
from sf_dask.cluster.slurm_script import log_file
from sf_dask.cluster.slurm_site import Site, most_jobs
from sf_dask.errors import RunError
from sf_dask.internals import or_else
from sf_dask.settings import Config
from sf_dask.text import say

_SPARE_SECONDS = 300.0  # how long a job is kept without work for it; a new one might queue for longer
_SLOWEST_POLL_SECONDS = 30.0  # the controller serves everyone
_DESERTED_SECONDS = 120.0
_FALSE_STARTS = 3
_REFUSALS = 8
_SUBMISSIONS_A_STEP = 20
_REASON_SECONDS = 60.0  # SLURM 23.11 shows InvalidAccount for half of this, on sites without accounting
# Reasons that waiting does not mend. PartitionNodeLimit is not one: it may only mean that nodes are drained.
_LASTING = re.compile(
    r"Partition(TimeLimit|Config)|BadConstraints|Invalid(Account|QOS)|DependencyNeverSatisfied|QOSMin\w+"
    r"|\w*Max\w+Per(Job|Node)\w*|MaxMemPerLimit|(QOS|Account)NotAllowed|Job's (QOS|account) not permitted.*"
)
_UNFINISHED = "waiting", "queued", "no-worker", "processing"


@dataclass
class _Job:
    id: str
    running: bool = False
    reason: str = ""  # for which it waits
    reason_since: float = math.inf
    workers: set[str] = field(default_factory=set)
    last_worker: float | None = None  # when it last had one
    margin: float | None = None
    retire_at: float = math.inf
    told: set[str] = field(default_factory=set)  # workers asked to retire


def _survey(dask_scheduler: Scheduler) -> tuple[int, dict[str, str]]:
    """How many chains of tasks are unfinished, and the name of the worker at each address."""
    demand = sum(task.state in _UNFINISHED and not task.dependents for task in dask_scheduler.tasks.values())
    return demand, {address: str(worker.name) for address, worker in dask_scheduler.workers.items()}


async def _forget(addresses: list[str], dask_scheduler: Scheduler) -> None:
    """The workers of a node that has gone silent would otherwise keep their tasks until a connection timed out."""
    for address in addresses:
        await dask_scheduler.remove_worker(address, stimulus_id="slurm-job-lost")


class Fleet:
    """`script` gives the batch script for workers of a given name."""

    def __init__(self, config: Config, site: Site, client: Client, script: Callable[[str], str]) -> None:
        self._config, self._site, self._client, self._script = config, site, client, script
        self._most = most_jobs(config, site)
        self._jobs: dict[str, _Job] = {}
        self._numbers, self._wishes = count(), deque[tuple[float, int]]()
        self._false_starts = self._refusals = 0
        self._changed = self._polled = self._submit_after = time.monotonic()
        self._blind, self._can_survey, self._named_reasons = False, True, set[str]()

    def submit(self) -> None:
        name = f"job{next(self._numbers)}"
        self._jobs[name] = _Job(slurm.submit(self._script(name)))
        self._changed = time.monotonic()

    def step(self) -> None:
        """Raises `RunError` if there is no worker, and no hope of one."""
        demand, names = self._demand_and_names()
        now = time.monotonic()
        self._note_workers(names, now)
        if now - self._polled >= min(max((now - self._changed) / 4, 1), _SLOWEST_POLL_SECONDS):
            self._poll(now)
        wanted = self._wanted(demand, now)
        self._shrink(wanted, now)
        self._retire(now)
        if now >= self._submit_after:
            self._grow(wanted, now)

    def cancel(self) -> None:
        ids = [job.id for job in self._jobs.values()]
        try:
            slurm.cancel(ids)
        except slurm.SlurmError as error:
            say(f"Warning: jobs {' '.join(ids)} could not be cancelled ({error}). They will end by themselves.")

    @property
    def _has_workers(self) -> bool:
        return any(job.workers for job in self._jobs.values())

    def _demand_and_names(self) -> tuple[int, dict[str, str]]:
        """Ask the scheduler for `_survey`. Failing that, suppose work for every job, and ask the client for names."""
        if self._can_survey:
            with or_else("as many SLURM jobs as may run are kept until the end"):
                return self._client.run_on_scheduler(_survey)
            self._can_survey = False  # the scheduler logs each failure
        workers = self._client.scheduler_info(n_workers=-1)["workers"]
        return self._most * self._site.threads, {address: str(each["name"]) for address, each in workers.items()}

    def _note_workers(self, names: dict[str, str], now: float) -> None:
        of_job = defaultdict(set)
        for address, name in names.items():
            of_job[name.partition("-")[0]].add(address)
        for name, job in self._jobs.items():
            if job.workers != of_job[name]:
                job.workers, self._changed = of_job[name], now
            if job.workers:
                if job.last_worker is None:
                    self._false_starts = 0
                job.running, job.last_worker = True, now

    def _poll(self, now: float) -> None:
        self._polled = now
        try:
            listing = slurm.own_jobs()
        except slurm.SlurmError as error:  # the workers outlast a restart of the controller
            if not self._blind:
                say(f"Warning: squeue fails ({error}). Lost jobs are not replaced until it answers.")
            self._blind = True
            return
        self._blind = False
        ended = [self._jobs.pop(name) for name, job in list(self._jobs.items()) if job.id not in listing]
        for job in self._jobs.values():
            self._update(job, listing[job.id], now)
        for job in ended:
            if job.last_worker is not None and not job.told:
                say(f"SLURM job {job.id} was lost. Other workers take over its tasks.")
                with or_else("the tasks of a lost job wait until its connections time out"):
                    self._client.run_on_scheduler(_forget, list(job.workers))
        if unborn := [job for job in ended if job.last_worker is None]:
            self._false_start(unborn[-1], now)

    def _update(self, job: _Job, listed: slurm.Listed, now: float) -> None:
        job.running = listed.state != "PENDING"
        self._judge_reason(job, "" if job.running else listed.reason, now)
        if job.running and listed.limit and listed.left is not None and not job.told:
            job.margin = job.margin or margin_seconds(listed.limit, self._config.batch_seconds)
            job.retire_at = now + listed.left - job.margin
        if job.last_worker is not None and now - job.last_worker > _DESERTED_SECONDS:
            with suppress(slurm.SlurmError):
                slurm.cancel([job.id])

    def _judge_reason(self, job: _Job, reason: str, now: float) -> None:
        if reason != job.reason:
            job.reason, job.reason_since = reason, now
        if not reason or now - job.reason_since < _REASON_SECONDS or any(each.running for each in self._jobs.values()):
            return
        if _LASTING.fullmatch(reason):
            raise RunError(
                f"SLURM will never start job {job.id}: {reason}, for {now - job.reason_since:.0f} s now. "
                "Check walltime, cores, memory, queue and account in [cluster.slurm] against the site's limits."
            )
        if reason not in self._named_reasons:
            self._named_reasons.add(reason)
            say(f"SLURM job {job.id} is still waiting. Its reason is {reason}.")

    def _false_start(self, job: _Job, now: float) -> None:
        self._false_starts += 1
        words = slurm.last_words(log_file(self._site, job.id))
        if self._false_starts >= _FALSE_STARTS and not any(each.running for each in self._jobs.values()):
            raise RunError(
                f"SLURM jobs ended {self._false_starts} times in a row before a worker connected. {words}\n"
                "Check python, job_script_prologue and interface in [cluster.slurm]; see `sf-dask job-script`."
            )
        if self._has_workers:  # perhaps one bad node
            say(f"Warning: SLURM job {job.id} ended before its worker connected. {words}")
            self._submit_after = now + 2 ** min(self._false_starts, 8)

    def _wanted(self, demand: int, now: float) -> int:
        """The most jobs that the work could have used lately, so that none is given back between two stages."""
        least = max(self._site.n_workers // self._site.processes, 1)
        wish = min(max(math.ceil(demand / self._site.threads), least), self._most)
        while self._wishes and self._wishes[-1][1] <= wish:
            self._wishes.pop()
        self._wishes.append((now, wish))
        while now - self._wishes[0][0] > _SPARE_SECONDS:
            self._wishes.popleft()
        return self._wishes[0][1]

    def _shrink(self, wanted: int, now: float) -> None:
        staying = [name for name, job in self._jobs.items() if not job.told]
        staying.sort(key=lambda name: (bool(self._jobs[name].workers), self._jobs[name].retire_at), reverse=True)
        for name in staying[wanted:]:
            if (job := self._jobs[name]).workers:
                job.retire_at = now
            else:
                with suppress(slurm.SlurmError):
                    slurm.cancel([job.id])
                    del self._jobs[name]

    def _retire(self, now: float) -> None:
        for job in self._jobs.values():
            if now >= job.retire_at and (untold := job.workers - job.told):
                job.told |= untold
                self._client.run(retire, workers=list(untold), wait=False, on_error="ignore")

    def _grow(self, wanted: int, now: float) -> None:
        try:
            for _ in range(min(wanted - len(self._jobs), _SUBMISSIONS_A_STEP)):
                self.submit()
                self._refusals = 0
        except slurm.SlurmError as error:  # a limit on the user's jobs, or a busy controller
            self._refusals += 1
            self._submit_after = now + 2 ** min(self._refusals, 8)
            if self._refusals >= _REFUSALS and not self._jobs:
                raise RunError(f"sbatch keeps refusing jobs: {error}. The same command resumes the run.") from None
            if self._refusals == 1:
                say(
                    f"Warning: sbatch refused a job ({error}). The run goes on with {len(self._jobs)}, and tries again."
                )
