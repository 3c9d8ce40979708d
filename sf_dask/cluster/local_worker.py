"""A preload of local workers. A terminal sends Ctrl-C to them too, but the run closes them in good order."""

import signal


def dask_setup(worker: object) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
