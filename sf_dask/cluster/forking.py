"""Let the command's local workers share its imports, which would cost each of them several seconds.

Before it has any thread, store or socket, the command forks multiprocessing's fork server from itself. Dask's nannies
then have that server fork their workers, also after a death. Where this is not surely safe, Dask spawns them as usual.
"""

import atexit
import gc
import os
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing import connection, forkserver, resource_tracker
from typing import Any

import dask.config

from sf_dask.settings import Config

_METHOD = "distributed.worker.multiprocessing-method"
_SERVERS_STATE = "_forkserver_address", "_forkserver_alive_fd", "_forkserver_pid"
_NEWEST_PYTHON = 3, 14  # whose fork server is known to keep its state so


def _may_fork(config: Config) -> bool:
    """Whether the run's workers are local, and a copy of this process would be as good as a new one."""
    is_local = config.cluster.kind == "local" and not config.scheduler
    is_known = sys.platform == "linux" and sys.version_info[:2] <= _NEWEST_PYTHON
    # Dask has not yet added its defaults, so these are the user's.
    is_chosen = dask.config.get(_METHOD, None) or dask.config.get("distributed.nanny", None)
    return is_local and is_known and not is_chosen


def _import_healpy_without_plots() -> None:
    """healpy imports pyplot if it can, which takes as long as all of its other imports."""
    if "matplotlib" not in sys.modules:
        sys.modules["matplotlib"] = None  # type: ignore[assignment]
        try:
            with suppress(ImportError):
                import_module("healpy")
        finally:
            del sys.modules["matplotlib"]


def _load_what_workers_need() -> None:
    """Import what Dask's workers do on starting, and load a kernel: with its first, numba sets up all of its types."""
    import numpy as np

    from sf_dask.masking.counting import cells_of

    cells_of(np.zeros(0, complex), 1.0, np.zeros(2))
    with suppress(ImportError):
        import_module("distributed.dashboard.worker")


def _serve(listener: socket.socket, alive: int) -> None:
    """Fork workers until the command has ended. It never returns."""
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        forkserver.main(listener.detach(), alive, [])
    finally:
        os._exit(0)


def _fork_server(server: Any) -> None:
    """Start the server, as `forkserver.ensure_running` does but for a new interpreter. That replaces it if it dies."""
    resource_tracker.ensure_running()
    with socket.socket(socket.AF_UNIX) as listener:
        address = connection.arbitrary_address("AF_UNIX")  # type: ignore[attr-defined]
        listener.bind(address)
        if address.startswith("\0"):
            raise OSError("A socket without a file is open to every user.")
        os.chmod(address, 0o600)  # noqa: PTH101
        listener.listen()
        alive, keep_alive = os.pipe()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of the allocators' threads, which handle a fork
            pid = os.fork()
        if not pid:
            os.close(keep_alive)
            _serve(listener, alive)
    os.close(alive)
    vars(server).update(zip(_SERVERS_STATE, (address, keep_alive, pid), strict=True))


def _stop_server(server: Any) -> None:
    """End the server and wait for it, so that the system counts the workers' time as the command's."""
    if pid := server._forkserver_pid:
        with suppress(OSError):
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)


@contextmanager
def sharing_imports(config: Config) -> Iterator[None]:
    """Make the block's imports quickly, and have the local workers of a later run start with them.

    This is for a process that ends with its run. It does nothing in one that has already imported NumPy.
    """
    if "numpy" in sys.modules or threading.active_count() > 1:
        yield
        return
    server = getattr(forkserver, "_forkserver", None)
    may_fork = _may_fork(config) and all(getattr(server, name, True) is None for name in _SERVERS_STATE)
    if may_fork:
        atexit.register(_stop_server, server)  # first, so that it runs after Dask has closed any cluster
        for library in "OMP", "OPENBLAS", "MKL":  # as a nanny does. They are read on import.
            os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    gc.disable()
    try:
        _import_healpy_without_plots()
        yield
        if may_fork:
            _load_what_workers_need()
        gc.freeze()  # or each collection would visit every module, and make a worker copy its pages
    finally:
        gc.enable()
    if may_fork and threading.active_count() == 1:
        with suppress(OSError):  # as when the temporary folder's name is too long for a socket
            _fork_server(server)
            dask.config.set({_METHOD: "forkserver"})
