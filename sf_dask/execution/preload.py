"""Let one thread of a new worker import the tasks' code, while the others wait.

Two threads that enter NumPy or astropy by different modules can leave them half imported, and every later task fails.
"""

import gc
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from dask.sizeof import sizeof

_IMPORTING = threading.Lock()


def import_alone(module: str) -> None:
    """Import a module, with no other thread doing so."""
    with _IMPORTING:
        pause = gc.isenabled() and module not in sys.modules  # it would find no garbage, and take a fifth of the time
        try:
            if pause:
                gc.disable()
            import_module(module)
        finally:
            if pause:
                gc.enable()


@dataclass(frozen=True)
class _ImportOnArrival:
    module: str

    def __reduce__(self) -> Any:
        return import_alone, (self.module,)


@dataclass(frozen=True)
class Parcel:
    """A result for a later task. Dask unpickles it outside any task, so it imports `preload` before its contents."""

    preload: str
    contents: Any

    def __reduce__(self) -> Any:
        return _arrived, (_ImportOnArrival(self.preload), self.preload, self.contents)

    def __sizeof__(self) -> int:
        return sizeof(self.contents)


def _arrived(_: None, preload: str, contents: Any) -> Parcel:
    return Parcel(preload, contents)


def run_on_parcels(step: Callable[..., Any], *parcels: Parcel) -> Any:
    """Call a step with the contents of earlier steps' parcels."""
    return step(*(parcel.contents for parcel in parcels))


def run_into_parcel(preload: str, step: Callable[..., Any], *parcels: Parcel) -> Parcel:
    """Call a step likewise, and wrap its result for the next."""
    return Parcel(preload, run_on_parcels(step, *parcels))
