"""Name the workers that Dask pauses or kills for their memory. Dask itself would let the run wait for ever."""

import math
import time
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from distributed import Client

from sf_dask.errors import RunError
from sf_dask.internals import or_else
from sf_dask.text import say, size_text

_LOOK_SECONDS = 2.0
_STUCK_SECONDS = 10.0  # Dask resumes a worker within a second, if a task's end or a spill has freed enough
_KILLS = "worker-restart-memory"
_REMEDY = "Raise the workers' memory_limit, or set it to 0 and give --worker-memory."


def is_connected(client: Client) -> bool:
    """Whether the client has its scheduler. Dask does not document `status`, so one that we do not know means yes."""
    return getattr(client, "status", None) not in ("connecting", "closing", "closed")


def _is_executing(worker: dict[str, Any]) -> bool:
    return bool(worker["metrics"].get("task_counts", {}).get("executing"))


def _pause_text(address: str, worker: dict[str, Any]) -> str:
    held, limit = size_text(worker["metrics"]["memory"]), size_text(worker["memory_limit"])
    return f"Dask has paused the worker {address} for its memory, at {held} of {limit}."


class Health:
    def __init__(self, client: Client) -> None:
        self._client, self._started = client, time.time()
        self._looked, self._stuck_since, self._named = -math.inf, math.inf, set[str]()

    def check(self) -> None:
        """Warn of each such worker once. Raises `RunError` if one stays paused while no task runs anywhere."""
        if (now := time.monotonic()) - self._looked < _LOOK_SECONDS:
            return
        self._looked = now
        self.name_killed()
        paused, is_stuck = list[str](), False
        # The executor will report a lost scheduler.
        with or_else("workers that Dask pauses are not named"), suppress(OSError, CancelledError):
            workers = self._client.scheduler_info(n_workers=-1)["workers"]
            paused = [_pause_text(*each) for each in workers.items() if each[1]["status"] == "paused"]
            is_stuck = bool(paused) and not any(map(_is_executing, workers.values()))
        for text in paused:
            self._warn(text, text.partition(" for ")[0])
        self._stuck_since = min(self._stuck_since, now) if is_stuck else math.inf
        if now - self._stuck_since >= _STUCK_SECONDS:
            raise RunError(f"{paused[0]} No task can run. {_REMEDY} The same command then resumes.")

    def _warn(self, text: str, key: str) -> None:
        if key not in self._named:
            self._named.add(key)
            say(f"Warning: {text} {_REMEDY}")

    def name_killed(self) -> None:
        """Warn of the workers that were killed since the last look."""
        with or_else("workers that Dask kills are not named"), suppress(OSError, CancelledError):
            events: Any = self._client.get_events(_KILLS)
            for when, event in events:
                if when >= self._started:
                    text = f"Dask killed the worker {event['worker']} for its memory, at {size_text(event['rss'])}."
                    self._warn(text, f"killed {event['worker']}")

    def note_progress(self) -> None:
        """A job has ended. Short ones may never be seen running."""
        self._stuck_since = math.inf
