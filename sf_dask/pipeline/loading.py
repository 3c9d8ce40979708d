"""Let one thread of a new worker import the pipeline, while the others wait.

Two threads that enter NumPy or astropy by different modules can leave them half imported, and every later task fails.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from dask.sizeof import sizeof

_IMPORTING = threading.Lock()


def load_pipeline() -> None:
    with _IMPORTING:
        import_module("sf_dask.pipeline.graph")


class _LoadOnArrival:
    def __reduce__(self) -> Any:
        return load_pipeline, ()


@dataclass(frozen=True)
class Parcel:
    """A result for a later task. Dask unpickles it outside any task, so it loads the pipeline before its contents."""

    contents: Any

    def __reduce__(self) -> Any:
        return _arrived, (_LoadOnArrival(), self.contents)

    def __sizeof__(self) -> int:
        return sizeof(self.contents)


def _arrived(_: None, contents: Any) -> Parcel:
    return Parcel(contents)


def opening(step: Callable[..., Any], *parcels: Parcel) -> Any:
    return step(*(parcel.contents for parcel in parcels))


def handing_on(step: Callable[..., Any], *parcels: Parcel) -> Parcel:
    return Parcel(opening(step, *parcels))
