"""A scheduler preload under which the Dask operator retires only idle workers.

The operator counts pods that are still starting among its workers. To shed those it asks the scheduler to retire as
many, and Dask would then pick busy ones. If the scheduler has no HTTP API, the operator may delete the newest unasked.
It also tries to shed each worker only once, so it is not asked to until the worker may go.
"""

import time
from typing import Any

import dask
from distributed import Scheduler, SchedulerPlugin

from sf_dask.internals import or_else

_IDLE_SECONDS = 120.0  # outlasts the lull between two stages; a new pod takes as long to start and compile
_LOSS = "the operator may retire busy workers, whose tasks are then redone"


class KeepBusyWorkers(SchedulerPlugin):
    def __init__(self, idle_seconds: float = _IDLE_SECONDS) -> None:
        self._idle_seconds = idle_seconds
        self._last_busy: dict[str, float] = {}

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self._last_busy[worker] = time.monotonic()

    def remove_worker(self, scheduler: Scheduler, worker: str, **details: Any) -> None:
        self._last_busy.pop(worker, None)

    def transition(self, *arguments: Any, **details: Any) -> None:
        if details.get("worker") in self._last_busy:
            self._last_busy[details["worker"]] = time.monotonic()

    def valid_workers_downscaling(self, scheduler: Scheduler, workers: list[Any]) -> list[Any]:
        since = time.monotonic() - self._idle_seconds
        with or_else(_LOSS):
            idle = (each for each in workers if not each.processing)
            return [each for each in idle if self._last_busy.get(each.address, since) <= since]
        return workers


def _ask_only_for_idle_workers(scheduler: Scheduler, plugin: KeepBusyWorkers) -> None:
    """Change the number of workers that the scheduler asks the operator for. Dask has no public way to do so."""
    for_the_work = scheduler.adaptive_target

    def adaptive_target(*arguments: Any, **options: Any) -> int:
        wanted = for_the_work(*arguments, **options)
        with or_else(_LOSS):
            if wanted <= len(workers := list(scheduler.workers.values())):
                # Dask's own figure never falls while workers that have no limit of memory hold any result.
                return len(workers) - len(plugin.valid_workers_downscaling(scheduler, workers))
        return wanted

    scheduler.adaptive_target = scheduler.handlers["adaptive_target"] = adaptive_target  # type: ignore[method-assign]


def dask_setup(scheduler: Scheduler) -> None:
    plugin = KeepBusyWorkers(dask.config.get("sf-dask.idle-seconds", _IDLE_SECONDS))
    scheduler.add_plugin(plugin)
    with or_else(_LOSS):
        _ask_only_for_idle_workers(scheduler, plugin)
    with or_else(_LOSS):
        from distributed.http.utils import get_handlers

        scheduler.http_application.add_handlers(".*", get_handlers(scheduler, ["distributed.http.scheduler.api"]))
