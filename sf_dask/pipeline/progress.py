"""Progress with the time left: a bar on a terminal, and plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_LINE_SECONDS = 15


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


class Meter:
    """How far one stage has come, in units of estimated cost."""

    def __init__(self, stage: str, total: float) -> None:
        self.stage, self.total, self.done, self.started = stage, total, 0.0, time.monotonic()
        self.threads = 0  # that the workers now have

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def seconds_left(self) -> float | None:
        return max(self.total - self.done, 0) * self.elapsed / self.done if self.done else None

    @property
    def time_left(self) -> str:
        return "time left unknown" if self.seconds_left is None else f"{clock(self.seconds_left)} left"


@contextmanager
def showing(meter: Meter) -> Iterator[Callable[[], None]]:
    """Gives a function to call whenever the meter may have moved."""
    if sys.stderr.isatty():
        columns = TextColumn("{task.description:12}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        with Progress(*columns, TextColumn("{task.fields[left]}"), console=Console(stderr=True)) as bar:
            task = bar.add_task(meter.stage, total=meter.total, left="")
            yield lambda: bar.update(task, completed=meter.done, left=meter.time_left)
        return
    last_line = 0.0

    def log() -> None:
        nonlocal last_line
        if meter.elapsed - last_line >= _LINE_SECONDS:
            last_line = meter.elapsed
            state = meter.time_left if meter.threads else "waiting for workers"
            say(f"{meter.stage}: {meter.done / meter.total:.0%} after {clock(last_line)}, {state}")

    yield log
    say(f"{meter.stage}: ended after {clock(meter.elapsed)}")
