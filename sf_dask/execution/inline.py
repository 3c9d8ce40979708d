"""An executor for a few small jobs, which would take longer to start a cluster for than to do."""

from collections.abc import Callable, Sequence
from typing import Any

from sf_dask.execution.executor import Executor
from sf_dask.execution.jobs import Job


class _Done:
    status = "finished"

    def __init__(self, value: Any) -> None:
        self.value = value


class Inline(Executor):
    """Runs each job at once, in this process."""

    n_threads = 1

    def __init__(self) -> None:
        self._observers = []

    def submit(self, name: str, function: Callable[..., Any], *futures: Any) -> Any:
        return _Done(function(*(future.value for future in futures)))

    def run(self, stage: str, jobs: Sequence[Job]) -> list[Any]:
        done: list[Any] = [job.submit() for job in jobs]
        return [each.value for each in done]
