"""Short steps that Ctrl-C and SIGTERM must not cut in two. Signals reach only the main thread, which waits here."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, TypeVar

from distributed import Client

Result = TypeVar("Result")


def uninterrupted(step: Callable[[], Result]) -> Result:
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(step).result()


def open_client(cluster: Any, stack: ExitStack) -> Client:
    """A half-made client would outlive its cluster, and then take a minute and a traceback to close."""

    def connect() -> Client:
        client = Client(cluster, set_as_default=False)
        stack.callback(client.close)
        return client

    return uninterrupted(connect)
