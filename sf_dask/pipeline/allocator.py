"""Let a worker reuse the memory of NumPy's temporary arrays.

Dask sets glibc's trim threshold, which as a side effect makes every array over 128 kB a fresh mapping. The page
faults then cost several times the arithmetic, most of all in virtual machines.
"""

import ctypes
import platform
from collections.abc import Callable
from functools import cache
from typing import Any

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's numbers for them


@cache
def _keep_freed_memory() -> None:
    """Sets the most that glibc would reach by itself."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_TRIM_THRESHOLD, 64 * 2**20)


def reusing_memory(task: Callable[..., Any], *arguments: Any) -> Any:
    """Workers may join at any time, so each task sees to it."""
    _keep_freed_memory()
    return task(*arguments)
