"""Feed a stage's jobs to Dask a few at a time, so that the scheduler's load does not grow with the survey."""

import itertools
import queue
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from distributed import Client, Future

from sf_dask.errors import InputError, RunError
from sf_dask.pipeline.progress import Meter, showing

_JOBS_PER_THREAD = 2
_RETRIES = 2
_POLL_SECONDS = 1.0
_NAMED_FAILURES = 10


class Job(NamedTuple):
    label: str  # names it if it fails
    submit: Callable[[], Future]
    cost: float = 1.0


class Executor:
    def __init__(self, client: Client, token: str) -> None:
        self.client, self._token, self._numbers = client, token, itertools.count()

    @property
    def n_threads(self) -> int:
        return max(sum(self.client.nthreads().values()), 1)

    def submit(self, name: str, function: Callable[..., Any], *arguments: Any) -> Future:
        """`name` is what the dashboard shows. Older tasks go first, so that results leave memory early."""
        number = next(self._numbers)
        key = name, self._token, number
        return self.client.submit(function, *arguments, key=key, priority=-number, retries=_RETRIES)

    def job(self, name: str, label: str, function: Callable[..., Any], *arguments: Any) -> Job:
        # Bound beforehand, as Dask would otherwise search the arguments for tasks.
        return Job(label, lambda: self.submit(name, partial(function, *arguments)))

    def run(self, stage: str, jobs: Sequence[Job]) -> list[Any]:
        """The results, in order. A job that keeps failing does not stop the others, but then ends the run."""
        results: list[Any] = [None] * len(jobs)
        if not jobs:
            return results
        meter, failures = Meter(stage, sum(job.cost for job in jobs)), {}
        waiting, finished = iter(enumerate(jobs)), queue.SimpleQueue[Future]()
        in_flight: dict[Future, int] = {}
        limit, checked = 0, -_POLL_SECONDS
        try:
            with showing(meter) as refresh:
                while True:
                    if meter.elapsed - checked >= _POLL_SECONDS:
                        limit, checked = _JOBS_PER_THREAD * self.n_threads, meter.elapsed
                    for number, job in itertools.islice(waiting, max(limit - len(in_flight), 0)):
                        future = job.submit()
                        in_flight[future] = number
                        future.add_done_callback(finished.put)
                    if not in_flight:
                        break
                    with suppress(queue.Empty):
                        future = finished.get(timeout=_POLL_SECONDS)
                        number = in_flight.pop(future)
                        meter.done += jobs[number].cost
                        try:
                            results[number] = future.result()
                        except InputError:
                            raise
                        except Exception as error:
                            failures[jobs[number].label] = error
                    refresh()
        finally:
            for future in in_flight:
                future.release()
        if failures:
            raise RunError(_report(stage, failures))
        return results


def _report(stage: str, failures: dict[str, Exception]) -> str:
    lines = [f"  {label}: {type(error).__name__}: {error}" for label, error in failures.items()]
    more = [f"  and {len(lines) - _NAMED_FAILURES} more"] if len(lines) > _NAMED_FAILURES else []
    advice = "All else is kept. Mend the cause, and the same command resumes."
    return "\n".join([f"The {stage} stage failed for:", *lines[:_NAMED_FAILURES], *more, advice])
