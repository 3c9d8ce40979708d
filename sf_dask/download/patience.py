"""Wait for a server that is busy, and run no more jobs at once than it accepts."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from sf_dask.errors import RunError
from sf_dask.text import say, shortened

_PAUSES_SECONDS = 1, 2, 5, 15, 60, 180, 600
_LONGEST_PAUSE_SECONDS = 3600
_JOBS_TO_REGAIN_TRUST = 50  # after so many without a refusal, one more may run at once

T = TypeVar("T")


class BusyError(Exception):
    """A request has failed, and may succeed later. `seconds` is how long the server asks us to wait."""

    def __init__(self, cause: object, seconds: float = 0) -> None:
        super().__init__(shortened(" ".join(str(cause).split()), 400))
        self.seconds = min(seconds, _LONGEST_PAUSE_SECONDS)


class FullError(BusyError):
    """The server has turned a request away, perhaps because we have too many jobs there."""


class TooSlowError(BusyError):
    """A query has met the limit on time: the server is busy, or the query asks for too much."""


class StoppedError(Exception):
    """The download has ended, and its threads should too."""


class Patience:
    """The waiting that all threads of one download share."""

    def __init__(self, server: str, most_jobs: int) -> None:
        self.most_jobs, self._server = most_jobs, server
        self._allowed, self._running, self._streak, self._quiet_until = most_jobs, 0, 0, 0.0
        self._lock, self._stopped = threading.Lock(), threading.Event()

    def stop(self) -> None:
        self._stopped.set()

    def sleep(self, seconds: float) -> None:
        """Sleep, or raise `StoppedError` as soon as the download ends."""
        if self._stopped.wait(seconds):
            raise StoppedError

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Wait until the server may be given one more job."""
        while True:
            with self._lock:
                if self._running < self._allowed and time.monotonic() >= self._quiet_until:
                    self._running += 1
                    break
            self.sleep(0.02)
        try:
            yield
            with self._lock:
                self._streak += 1
                if self._streak % _JOBS_TO_REGAIN_TRUST == 0:
                    self._allowed = min(self._allowed + 1, self.most_jobs)
        finally:
            with self._lock:
                self._running -= 1

    def pause(self, error: BusyError, failures: int, remedy: str = "Trying again") -> None:
        """Pass the server's message on, and wait the longer the more `failures` came before this one."""
        pause = max(_PAUSES_SECONDS[min(failures, len(_PAUSES_SECONDS) - 1)], error.seconds)
        if isinstance(error, FullError):
            with self._lock:
                self._allowed, self._streak = max(min(self._allowed - 1, self._running), 1), 0
                self._quiet_until = max(self._quiet_until, time.monotonic() + pause)
        say(f"{self._server} is busy or cut off ({error}). {remedy} in {pause:g} s.")
        self.sleep(pause)

    def giving_up(self, error: BusyError) -> RunError:
        return RunError(f"{self._server} keeps failing ({error}). The same command resumes later.")

    def insist(self, attempt: Callable[[], T], can_ask_less: bool = False) -> T:
        """Repeat an attempt while it raises `BusyError`. A time-out is passed on to a caller that can ask for less."""
        failures = 0
        while True:
            try:
                return attempt()
            except BusyError as error:
                if can_ask_less and isinstance(error, TooSlowError):
                    raise
                if failures == len(_PAUSES_SECONDS):
                    raise self.giving_up(error) from None
                self.pause(error, failures)
                failures += 1
