"""Progress with the time left: a bar on a terminal, and plain lines in a log."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from sf_dask.text import say

_BRIEF_SECONDS = 2  # a shorter stage leaves no line
_LEAST_GAP_SECONDS, _MOST_GAP_SECONDS = 15, 600  # between lines
_MARK_SECONDS, _PACE_SECONDS = 10, 600


def clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def percent(share: float) -> str:
    """Rounded down, so that 100% means all."""
    return f"{int(100 * share + 1e-6)}%"


class Meter:
    """How far one stage has come, in units of estimated cost."""

    def __init__(self, stage: str, total: float) -> None:
        self.stage, self.total, self.done, self.started = stage, total, 0.0, time.monotonic()
        self.threads = 0  # that the workers now have
        self.stars = self.failed = 0  # stars searched, and jobs that failed
        self._marks = deque([(0.0, 0.0, 0)])  # elapsed, done and stars

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def share(self) -> float:
        return min(self.done / self.total, 1.0) if self.total else 1.0

    def mark(self) -> None:
        """The pace is that of the last minutes, because clusters grow, shrink and keep workers in a queue."""
        now, marks = self.elapsed, self._marks
        if not self.threads and not self.done:
            marks.clear()
        if not marks or (now - marks[-1][0] >= _MARK_SECONDS and self.done > marks[-1][1]):
            marks.append((now, self.done, self.stars))
        while len(marks) > 2 and now - marks[1][0] >= _PACE_SECONDS:
            marks.popleft()

    @property
    def seconds_left(self) -> float | None:
        then, done, _ = self._marks[0]
        return max(self.total - self.done, 0) * (self.elapsed - then) / (self.done - done) if self.done > done else None

    @property
    def stars_per_second(self) -> float | None:
        then, _, stars = self._marks[0]
        return (self.stars - stars) / max(self.elapsed - then, 1e-3) if self.stars > stars else None

    @property
    def time_left(self) -> str:
        return "time left unknown" if (seconds := self.seconds_left) is None else f"{clock(seconds)} left"


def _remarks(meter: Meter, rate: float | None) -> list[str]:
    speed = [f"{rate:,.0f} stars/s"] if rate else []
    return [*speed, f"{meter.failed:,} failed"] if meter.failed else speed


def _outlook(meter: Meter) -> str:
    if not meter.threads:
        return ", ".join([*_remarks(meter, None), "waiting for workers"])
    return ", ".join([*_remarks(meter, meter.stars_per_second), meter.time_left])


@contextmanager
def _bar(meter: Meter) -> Iterator[Callable[[], None]]:
    columns = TextColumn("{task.description:12}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, TextColumn("{task.fields[left]}"), console=Console(stderr=True)) as bar:
        task = bar.add_task(meter.stage, total=meter.total, left="")
        yield lambda: bar.update(task, completed=meter.done, left=_outlook(meter))


@contextmanager
def _lines(meter: Meter) -> Iterator[Callable[[], None]]:
    due: float = _LEAST_GAP_SECONDS

    def log() -> None:
        nonlocal due
        if (elapsed := meter.elapsed) >= due:
            due = elapsed + min(max(elapsed / 4, _LEAST_GAP_SECONDS), _MOST_GAP_SECONDS)
            say(f"{meter.stage}: {percent(meter.share)} after {clock(elapsed)}, {_outlook(meter)}")

    yield log
    if (elapsed := meter.elapsed) >= _BRIEF_SECONDS:
        say(", ".join([f"{meter.stage}: ended after {clock(elapsed)}", *_remarks(meter, meter.stars / elapsed)]))


@contextmanager
def showing(meter: Meter) -> Iterator[Callable[[], None]]:
    """Gives a function to call whenever the meter may have moved."""
    with (_bar if sys.stderr.isatty() else _lines)(meter) as show:

        def refresh() -> None:
            meter.mark()
            show()

        yield refresh
