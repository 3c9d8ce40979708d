"""Name the workers that Dask pauses or kills for their memory. Dask itself would let the run wait for ever."""

import math
import time
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from distributed import Client

from sf_dask.errors import RunError
from sf_dask.text import say, size_text

_LOOK_SECONDS = 2.0
_STUCK_SECONDS = 10.0  # Dask resumes a worker within a second, if a task's end or a spill has freed enough
_KILLS = "worker-restart-memory"
_REMEDY = "Raise the workers' memory_limit, or set it to 0 and give --worker-memory."


def _is_executing(worker: dict[str, Any]) -> bool:
    return bool(worker["metrics"].get("task_counts", {}).get("executing"))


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
        with suppress(OSError, CancelledError):  # the executor will report a lost scheduler
            self._watch_paused(self._client.sync(self._client.scheduler.identity, n_workers=-1)["workers"], now)

    def _warn(self, text: str, key: str) -> None:
        if key not in self._named:
            self._named.add(key)
            say(f"Warning: {text} {_REMEDY}")

    def name_killed(self) -> None:
        """Warn of the workers that were killed since the last look."""
        events: Any = ()
        with suppress(OSError, CancelledError):
            events = self._client.get_events(_KILLS)
        for when, event in events:
            if when >= self._started:
                text = f"Dask killed the worker {event['worker']} for its memory, at {size_text(event['rss'])}."
                self._warn(text, f"killed {event['worker']}")

    def _watch_paused(self, workers: dict[str, dict[str, Any]], now: float) -> None:
        paused = [
            f"Dask has paused the worker {address} for its memory, at {size_text(worker['metrics']['memory'])} "
            f"of {size_text(worker['memory_limit'])}."
            for address, worker in workers.items()
            if worker["status"] == "paused"
        ]
        for text in paused:
            self._warn(text, text.partition(" for ")[0])
        is_stuck = paused and not any(map(_is_executing, workers.values()))
        self._stuck_since = min(self._stuck_since, now) if is_stuck else math.inf
        if now - self._stuck_since >= _STUCK_SECONDS:
            raise RunError(f"{paused[0]} No task can run. {_REMEDY} The same command then resumes.")

    def note_progress(self) -> None:
        """A job has ended. Short ones may never be seen running."""
        self._stuck_since = math.inf
