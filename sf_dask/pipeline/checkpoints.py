"""The names of the search's checkpoints: a folder for each pass over the sky, and a file for each range of rows."""

import re
from collections.abc import Iterator

from sf_dask.pipeline.storage import WORK, Storage

SCORES = "scores"
NULL_SUFFIX = "_scrambled"


def checkpoint_of(search_name: str, rows: range) -> str:
    return f"{SCORES}/{search_name}/{rows.start}-{rows.stop}"


def saved_ranges(storage: Storage, search_name: str) -> list[range]:
    """Sorted. They may overlap, if workers of a killed run outlived it."""
    names = (re.fullmatch(r"(\d+)-(\d+)\.npz", name) for name in storage.names(f"{WORK}/{SCORES}/{search_name}"))
    return [range(*ends) for ends in sorted((int(name[1]), int(name[2])) for name in names if name)]


def saved_among(storage: Storage, search_name: str, rows: range) -> Iterator[range]:
    return (
        saved for saved in saved_ranges(storage, search_name) if saved.start < rows.stop and saved.stop > rows.start
    )
