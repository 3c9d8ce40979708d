"""Let a task reuse the memory of NumPy's temporary arrays, and give it back afterwards.

Dask sets glibc's trim threshold, which as a side effect makes every array over 128 kB a fresh mapping. The page
faults then cost several times the arithmetic, most of all in virtual machines.
"""

import ctypes
import platform
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import pyarrow

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's numbers for them
_LONG_SECONDS = 1.0  # beside which it costs little to fetch the pages again


@cache
def _tuned_glibc() -> ctypes.CDLL | None:
    """glibc, with its thresholds raised to the most that it would reach by itself. None for another C library."""
    if platform.libc_ver()[0] != "glibc":
        return None
    glibc = ctypes.CDLL(None)
    glibc.mallopt(_MMAP_THRESHOLD, 32 * 2**20)
    glibc.mallopt(_TRIM_THRESHOLD, 64 * 2**20)
    return glibc


def _return_freed_memory() -> None:
    """Shrink the process. By itself glibc returns only the top of its heap, and stays as large as it ever was."""
    pyarrow.default_memory_pool().release_unused()
    if glibc := _tuned_glibc():
        glibc.malloc_trim(0)


def run_with_tuned_malloc(task: Callable[..., Any], *arguments: Any) -> Any:
    """Run a task, then return freed memory to the system. Workers may join at any time, so each task does this."""
    _tuned_glibc()
    started = time.monotonic()
    result = task(*arguments)
    if time.monotonic() - started > _LONG_SECONDS:
        _return_freed_memory()
    return result
