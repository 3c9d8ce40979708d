"""A preload of workers, under which scoring and linking each wait for a file in the folder GATES."""

import os
import socket
import time
from pathlib import Path

from sf_dask.pipeline.stages import linking
from sf_dask.pipeline.stages.search import scoring


def _behind(gate, function):
    def gated(*arguments):
        Path(os.environ["GATES"], f"{gate}.{socket.gethostname()}").touch()
        while not Path(os.environ["GATES"], gate).exists():
            time.sleep(0.1)
        return function(*arguments)

    return gated


scoring.save_results = _behind("score", scoring.save_results)
linking.link = _behind("link", linking.link)
