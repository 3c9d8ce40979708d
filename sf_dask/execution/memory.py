"""A task's memory: it keeps to the budget, reuses NumPy's temporary arrays, and gives them back afterwards.

Dask sets glibc's trim threshold, which as a side effect makes every array over 128 kB a fresh mapping. The page
faults then cost several times the arithmetic, most of all in virtual machines.
"""

import ctypes
import os
import platform
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import psutil
import pyarrow
from distributed import Worker, get_worker

from sf_dask.internals import or_else
from sf_dask.paging import Budget, set_budget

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


def machine_bytes() -> int:
    """Return the memory of this machine, or the limit of its container if that is less."""
    with or_else("a container's limit of memory is not seen"):
        from distributed.system import MEMORY_LIMIT

        return MEMORY_LIMIT
    return psutil.virtual_memory().total


def machine_cores() -> int:
    """Return the cores of this machine, or as many of them as this process may use."""
    with or_else("a container's limit of cores is not seen"):
        from dask.system import CPU_COUNT

        return CPU_COUNT
    return os.cpu_count() or 1


def own_budget(dask_worker: Worker) -> Budget:
    """What a worker may hold before Dask pauses or kills it, or the system does."""
    n_threads = 1
    with or_else("a worker's own memory_limit is not seen"):
        n_threads, manager = dask_worker.state.nthreads, dask_worker.memory_manager
        if manager.memory_limit:
            share = manager.memory_pause_fraction or 1.0
            source = f"{share:.0%} of its memory_limit, where Dask pauses it,"
            return Budget(share * manager.memory_limit, n_threads, source)
    return Budget(machine_bytes(), n_threads, "its machine or container")


def run_within(budget: Budget, task: Callable[..., Any], *arguments: Any) -> Any:
    """Run a task on a worker, within the run's budget and the worker's own."""
    worker = get_worker()
    set_budget(min(budget, own_budget(worker)), worker.local_directory)
    return run_with_tuned_malloc(task, *arguments)
