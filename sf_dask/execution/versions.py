"""Refuse a worker that runs other code than the client: its numbers would be mixed with ours unnoticed."""

import hashlib
import pickle
import socket
from functools import cache
from pathlib import Path
from typing import Any

from distributed import Client

from sf_dask.errors import ClusterError
from sf_dask.execution.preload import import_alone
from sf_dask.version import __version__


@cache
def code_version() -> str:
    """The version, with a digest of the source: two checkouts of one version may differ."""
    source = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes().replace(b"\r", b"") for path in source))
    return f"{__version__} (source {digest.hexdigest()[:8]})"


def _refuse(worker: str, theirs: str, ours: str) -> ClusterError:
    return ClusterError(
        f"The worker {worker} has sf_dask {theirs}, but this run has {ours}. "
        "Install the same version on every worker, and restart them."
    )


def run_checked(expected: str, preload: str, task: bytes, *arguments: Any) -> Any:
    """Run a task if this worker has the expected code. It comes pickled, as other code might misread it."""
    if code_version() != expected:
        raise _refuse(f"on {socket.gethostname()}", code_version(), expected)
    import_alone(preload)
    return pickle.loads(task)(*arguments)


def check_workers(client: Client) -> None:
    """Refuse the workers that are there now, if any has other code. Each task checks for those that join later."""

    def installed() -> str:  # a local function travels whole, so it runs where this module is absent
        import importlib

        for module, read in (
            ("sf_dask.execution.versions", lambda found: found.code_version()),
            ("sf_dask", lambda found: found.__version__),
        ):
            try:
                return read(importlib.import_module(module))
            except ImportError:
                continue
        return "not installed"

    for worker, theirs in client.run(installed, on_error="ignore").items():
        if theirs != code_version():
            raise _refuse(f"at {worker}", theirs, code_version())
