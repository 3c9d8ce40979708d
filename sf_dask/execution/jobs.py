"""A unit of a stage's work, and what may watch such units come and go."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from distributed import Future

from sf_dask.execution.progress import Meter


class Job(NamedTuple):
    label: str  # names it if it fails
    submit: Callable[[], Future]
    cost: float = 1.0
    cell: tuple[int, int] | None = None  # its HEALPix level and NESTED cell, which other jobs may share
    n_stars: int = 0  # that it searches, counted once for each SSP


class Observer(Protocol):
    def begin(self, meter: Meter, jobs: Sequence[Job]) -> None:
        """A stage starts. `meter` stays current while it runs."""

    def submitted(self, job: Job, future: Future) -> None:
        """Also when a job is submitted again, after losing its workers."""

    def ended(self, job: Job, result: Any, failed: bool) -> None: ...

    def tick(self) -> None:
        """About once a second, and when a stage ends."""
