"""The journal that `fetch` keeps in its folder, and what a run on that folder should be told."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from sf_dask.catalogue.releases import release_named
from sf_dask.errors import InputError
from sf_dask.settings import Config

JOURNAL = "fetch.json"
PART_NAME = re.compile(r"(?:GaiaSource|stars)_(-?\d{18,19})_(-?\d{18,19})\.parquet")
"""The name of a fetched file, with the first and the last source_id of its part."""

IdRange = tuple[int, int]
"""The first and the last source_id of a part."""


class Journal(BaseModel):
    service: str
    table: str
    region: str
    selection: str
    """A digest of the region and of all settings that decide which stars are kept."""
    mag_limit: float
    min_distance_kpc: float
    ids_are_places: bool
    """Whether a source_id begins with the star's HEALPix pixel, as Gaia's does."""
    left: list[IdRange]
    """The parts that are still to come."""
    files: dict[str, int] = {}
    """The stars of each file that has come."""
    release: Literal["dr2", "dr3", "dr4"] | None = None
    """None in a folder of sf-dask 0.4.0, or where neither the user nor the table named one."""
    rows_received: int = 0
    """All that have come, with those that were not kept."""

    @property
    def known_release(self) -> str | None:
        return self.release or release_named(self.table)


def read_journal(folder: Path) -> Journal | None:
    with suppress(OSError, ValueError):
        return Journal.model_validate_json((folder / JOURNAL).read_bytes())
    return None


def check_fetched(folder: Path, config: Config) -> list[str]:
    """Warnings about a folder that `fetch` wrote. Raises `InputError` if parts of it are missing."""
    if not (journal := read_journal(folder)):
        return []
    notes = []
    if journal.left or not all((folder / name).exists() for name in journal.files):
        notes.append(f"{folder}: its download is unfinished. Repeat the `fetch` command, which resumes it.")
        if config.sky_check == "refuse":
            raise InputError(f"{notes[0]} To search what is there, give --sky-check warn.")
    if not journal.known_release and "release" not in config.model_fields_set:
        notes.append(f"{folder.name} does not record its Gaia release, and is taken for DR3. Give --release.")
    if config.mag_limit > journal.mag_limit or config.cuts.min_distance_kpc < journal.min_distance_kpc:
        notes.append(
            f"{folder.name} was fetched only to magnitude {journal.mag_limit:g} and beyond "
            f"{journal.min_distance_kpc:g} kpc. For all that this run could see, fetch with the same options."
        )
    return notes
