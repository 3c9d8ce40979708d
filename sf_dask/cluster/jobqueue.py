"""Import dask-jobqueue without its handler of Ctrl-C, which would exit with 0 and fails off the main thread."""

import signal
import threading
from functools import cache
from types import ModuleType
from typing import Any

from sf_dask.extras import import_extra

_importing = threading.Lock()


@cache
def jobqueue() -> ModuleType:
    with _importing:
        install, importer = signal.signal, threading.get_ident()

        def spare_interrupt(number: int, handler: Any) -> Any:
            if number == signal.SIGINT and threading.get_ident() == importer:
                return signal.getsignal(number)
            return install(number, handler)

        signal.signal = spare_interrupt  # type: ignore[assignment]
        try:
            return import_extra("dask_jobqueue", "slurm", "A run on SLURM")
        finally:
            signal.signal = install
