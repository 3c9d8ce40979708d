"""A unit of a stage's work, and what may watch such units come and go."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Protocol

from distributed import Future

from sf_dask.execution.progress import Meter
from sf_dask.store.snapshot import Sighting


class BestStar(NamedTuple):
    """What a batch of the search gives."""

    score: float
    l: float = 0.0
    b: float = 0.0


class Job(NamedTuple):
    label: str  # names it if it fails
    submit: Callable[[], Future]
    cost: float = 1.0
    cell: tuple[int, int] | None = None  # its HEALPix level and NESTED cell, which other jobs may share
    n_stars: int = 0  # that it searches, counted once for each SSP
    sightings: Callable[[Any], list[Sighting]] | None = None  # the streams in its result
    more_cells: tuple[tuple[int, int], ...] = ()  # that it also covers

    @property
    def cells(self) -> tuple[tuple[int, int], ...]:
        return (self.cell, *self.more_cells) if self.cell else ()


class Outlook(NamedTuple):
    """Where a stage stands in its run. The core-seconds are guesses, and None until the stars are counted."""

    number: int
    n_stages: int
    title: str
    own_seconds: float | None
    later_seconds: float | None


class Ending(NamedTuple):
    state: Literal["finished", "stopped", "failed"]
    cause: str = ""
    streams: list[Sighting] | None = None  # the catalogue, if it is finished


class Observer(Protocol):
    """One that also has `enter(outlook)` or `end(ending)` hears of the run as a whole."""

    def begin(self, meter: Meter, jobs: Sequence[Job]) -> None:
        """A stage starts. `meter` stays current while it runs."""

    def submitted(self, job: Job, future: Future) -> None:
        """Also when a job is submitted again, after losing its workers."""

    def ended(self, job: Job, result: Any, failed: bool) -> None: ...

    def tick(self) -> None:
        """About once a second, and when a stage ends."""
