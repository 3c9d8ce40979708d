"""What follows a run as it goes."""

from distributed import Client

from sf_dask.pipeline.jobs import Observer
from sf_dask.pipeline.storage import Storage


def observers(client: Client, storage: Storage) -> list[Observer]:
    return []
