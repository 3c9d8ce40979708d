"""`python -m sf_dask.cluster.wait ADDRESS` ends once a scheduler listens there, so that containers start in order."""

import socket
import sys
import time
from itertools import count
from urllib.parse import urlsplit

_PAUSE_SECONDS = 0.5
_TRIES_PER_LINE = 60


def wait_for(address: str) -> None:
    url = urlsplit(address)
    for tries in count():
        try:
            return socket.create_connection((url.hostname, url.port or 8786), timeout=5).close()
        except OSError as error:
            if tries % _TRIES_PER_LINE == 0:
                print(f"Waiting for the scheduler at {address} ({error}).", flush=True)
            time.sleep(_PAUSE_SECONDS)


if __name__ == "__main__":
    wait_for(sys.argv[1])
