"""Where a run stands, in a few numbers, and the file of the store that holds them for `status`."""

import os
import socket

from pydantic import BaseModel, ConfigDict, Field

from sf_dask.store.storage import WORK, Storage

_FILE = f"{WORK}/progress.json"


class Best(BaseModel):
    """The highest score of one window."""

    model_config = ConfigDict(allow_inf_nan=False)
    score: float
    level: int = Field(ge=0, le=12)
    cell: int = Field(ge=0)
    label: str
    place: tuple[float, float] | None = None  # l and b of its star


class Sighting(BaseModel):
    """A stream, or a piece of one that is yet to be joined to the rest."""

    model_config = ConfigDict(allow_inf_nan=False)
    name: str = ""
    place: tuple[float, float]
    significance: float
    n_members: int


class Snapshot(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)
    process: tuple[str, int]  # host and pid
    stage: str
    share: float = Field(ge=0, le=1)  # of the work that this run found left in the stage
    jobs_left: int
    threads: int
    seconds_left: float | None = Field(ge=0, lt=1e13)
    stars_per_second: float | None
    n_failed: int
    failures: list[str]  # the first few labels
    best: list[Best]
    place_in_run: tuple[int, int, str] | None = None  # the number of the run's stage, of how many, and its title
    run_seconds_left: float | None = Field(default=None, ge=0, lt=1e13)
    n_streams: int = 0
    streams: list[Sighting] = []  # the most significant


def this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def write_snapshot(storage: Storage, snapshot: Snapshot) -> None:
    storage.write_json(_FILE, snapshot.model_dump())


def read_snapshot(storage: Storage) -> Snapshot | None:
    """None if it is missing or damaged: nothing depends on it."""
    try:
        return Snapshot.model_validate(storage.read_json(_FILE))
    except (OSError, ValueError):
        return None
