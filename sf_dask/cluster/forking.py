"""Let the command's local workers share its imports, which would cost each of them several seconds.

Before it has any thread, store or socket, the command forks multiprocessing's fork server from itself. Dask's nannies
then have that server fork their workers, also after a death. Where this is not surely safe, Dask spawns them as usual.

Python's documented way, `set_forkserver_preload`, would make all of the imports a second time. This one sets the
server's private state, so it is tried on a process that does nothing before any worker depends on it.
"""

import atexit
import gc
import inspect
import multiprocessing
import os
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

import dask.config

from sf_dask.internals import or_else
from sf_dask.settings import Config

_METHOD = "distributed.worker.multiprocessing-method"
_SERVERS_STATE = "_forkserver_address", "_forkserver_alive_fd", "_forkserver_pid"
_NEWEST_PYTHON = 3, 14  # whose fork server is known to keep its state so
_KEY_BYTES = 32
_TRIAL_SECONDS = 30
_LOSS = "the workers take some seconds longer to start"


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


def _unused_server() -> dict[str, Any] | None:
    """Return the private state of multiprocessing's fork server, if that is as we know it and has not started."""
    with or_else(_LOSS):
        state = vars(import_module("multiprocessing.forkserver")._forkserver)
        if all(state[name] is None for name in _SERVERS_STATE):
            return state
    return None


def _serve(listener: socket.socket, alive: int, key: bytes) -> None:
    """Fork workers until the command has ended. It never returns."""
    try:
        from multiprocessing.forkserver import main

        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        options: dict[str, Any] = {}
        if "authkey_r" in inspect.signature(main).parameters:  # from Python 3.14, both sides prove that they hold a key
            options["authkey_r"], writing = os.pipe()
            os.write(writing, key)
            os.close(writing)
        main(listener.detach(), alive, [], **options)
    finally:
        os._exit(0)


def _fork_server(state: dict[str, Any]) -> None:
    """Start the server, as `forkserver.ensure_running` does but for a new interpreter. That replaces it if it dies."""
    from multiprocessing import connection, resource_tracker

    resource_tracker.ensure_running()
    with socket.socket(socket.AF_UNIX) as listener:
        address = connection.arbitrary_address("AF_UNIX")  # type: ignore[attr-defined]
        listener.bind(address)
        if address.startswith("\0"):
            raise OSError("A socket without a file is open to every user.")
        os.chmod(address, 0o600)  # noqa: PTH101
        listener.listen()
        (alive, keep_alive), key = os.pipe(), os.urandom(_KEY_BYTES)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of the allocators' threads, which handle a fork
            pid = os.fork()
        if not pid:
            os.close(keep_alive)
            _serve(listener, alive, key)
    os.close(alive)
    state.update(zip(_SERVERS_STATE, (address, keep_alive, pid), strict=True), _forkserver_authkey=key)


def _stop_server(state: dict[str, Any]) -> None:
    """End the server and wait for it, so that the system counts the workers' time as the command's."""
    if pid := state.get("_forkserver_pid"):
        state["_forkserver_pid"] = None
        with suppress(OSError):
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)


def _try_server(state: dict[str, Any]) -> None:
    """Have the server fork a process that does nothing. If that fails, end the server and raise `RuntimeError`."""
    trial = multiprocessing.get_context("forkserver").Process(target=int, daemon=True)
    pid = state["_forkserver_pid"]
    watchdog = threading.Timer(_TRIAL_SECONDS, _stop_server, [state])  # each side might wait for the other to speak
    watchdog.start()
    try:
        trial.start()
        trial.join()
        if trial.exitcode or state["_forkserver_pid"] != pid:  # multiprocessing replaces a server that has died
            raise ChildProcessError("it or its child has died")
    except Exception as error:
        _stop_server(state)
        raise RuntimeError(f"the fork server does not work: {error!r}") from None
    finally:
        watchdog.cancel()


@contextmanager
def sharing_imports(config: Config) -> Iterator[None]:
    """Make the block's imports quickly, and have the local workers of a later run start with them.

    This is for a process that ends with its run. It does nothing in one that has already imported NumPy.
    """
    if "numpy" in sys.modules or threading.active_count() > 1:
        yield
        return
    server = _unused_server() if _may_fork(config) else None
    if server:
        atexit.register(_stop_server, server)  # first, so that it runs after Dask has closed any cluster
        for library in "OMP", "OPENBLAS", "MKL":  # as a nanny does. They are read on import.
            os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    gc.disable()
    try:
        _import_healpy_without_plots()
        yield
        if server:
            _load_what_workers_need()
        gc.freeze()  # or each collection would visit every module, and make a worker copy its pages
    finally:
        gc.enable()
    if server and threading.active_count() == 1:
        with suppress(OSError), or_else(_LOSS):  # the temporary folder's name may be too long for a socket
            _fork_server(server)
            _try_server(server)
            dask.config.set({_METHOD: "forkserver"})
