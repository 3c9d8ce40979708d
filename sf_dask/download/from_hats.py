"""Fetch the partitions of a HATS catalogue that touch a region, and of those only the columns that a run needs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar
from urllib.parse import urlsplit

import aiohttp
import pyarrow as pa

from sf_dask.catalogue.columns import stand_ins
from sf_dask.catalogue.dust import load_dust
from sf_dask.catalogue.fetched import IdRange
from sf_dask.catalogue.forms import parquet
from sf_dask.catalogue.hats import open_hats
from sf_dask.catalogue.matching import doubts, match_columns
from sf_dask.catalogue.regions import Region
from sf_dask.catalogue.releases import has_dr4_columns, release_named, with_release
from sf_dask.catalogue.sources import CHUNK_ROWS
from sf_dask.catalogue.values import stored_names
from sf_dask.download.parts import Outcome, needed_rows
from sf_dask.download.patience import BusyError, FullError, Patience
from sf_dask.download.sky import ids_of
from sf_dask.errors import InputError
from sf_dask.files import BusyServerError, blaming, find_file
from sf_dask.settings import Config
from sf_dask.text import say, size_text

_JOBS = 4
_BYTES_A_SECOND = 10e6  # a guess, for the forecast

T = TypeVar("T")


def hats_name(url: str) -> str:
    """The address without any password, as it is shown and recorded."""
    netloc = urlsplit(url).netloc
    return url.replace(netloc, netloc.rpartition("@")[2], 1).rstrip("/")


class HatsSource:
    """A HATS catalogue. A part is one partition, named by the source_id that Gaia gives the stars of its cell."""

    ids_are_places = True

    def __init__(self, url: str, region: Region, config: Config, jobs: int | None) -> None:
        self._region, self._dust, self.patience = (
            region,
            load_dust(config.dust),
            Patience(hats_name(url), jobs or _JOBS),
        )
        if not (catalogue := self._insist(lambda: open_hats(url))):
            raise InputError(
                "it cannot be reached, or has no hats.properties with a partition_info.csv. "
                "Give --hats the folder that holds those, or a collection's folder."
            )
        self._catalogue, self.table = catalogue, catalogue.name
        self._cells = {ids_of(level, pixel, pixel): (level, pixel) for level, pixel in catalogue.cells_touching(region)}
        if not self._cells:
            raise InputError("none of its partitions touches the region. Check --region.")
        first = self._insist(lambda: catalogue.files_of(next(iter(self._cells.values()))))[0]
        with blaming(first.removeprefix(f"{catalogue.root}/")):
            self._file = self._insist(lambda: find_file(first))
            layout = self._insist(lambda: parquet.describe(self._file, list))
            self.config = with_release(config, release_named(self.table) or "dr4" * has_dr4_columns(layout.names))
            self._columns, self._units = match_columns(layout.names, layout.units, self.config), layout.units
        self._share = len(stored_names(self._columns)) / len(layout.names)
        for note in stand_ins(self._columns, self.config) + doubts(layout.names, self._columns, self.config):
            say(f"Warning: {self.table} {note}")

    def _insist(self, attempt: Callable[[], T]) -> T:
        def judged() -> T:
            try:
                with self.patience.turn():
                    return attempt()
            except BusyServerError as error:
                raise FullError(str(error).removesuffix(". Try again later."), error.seconds) from None
            except (OSError, EOFError, aiohttp.ClientError) as error:
                raise BusyError(str(error) or repr(error)) from None

        return self.patience.insist(judged)

    def first_parts(self) -> list[IdRange]:
        return list(self._cells)

    def forecast(self, left: Sequence[IdRange]) -> tuple[str, float]:
        if not set(left) <= self._cells.keys():
            raise InputError("its partitions have changed since this download began. Choose another --out.")
        size = len(left) * self._file.size * self._share
        return (
            f"The download reads {len(left):,} of the {len(self._catalogue.cells):,} partitions. If they are like the "
            f"first, that is roughly {size_text(size)}, or {max(size / _BYTES_A_SECOND / 60, 1):,.0f} min at 10 MB/s."
        ), len(left)

    def next_part(self, free: Sequence[IdRange], running: Sequence[IdRange]) -> IdRange:
        return free[0]

    def get(self, ids: IdRange) -> Outcome:
        return self._insist(lambda: self._read(ids))

    def _read(self, ids: IdRange) -> Outcome:
        kept, n_rows, names = [], 0, stored_names(self._columns)
        for url in self._catalogue.files_of(self._cells[ids]):
            with blaming(url.removeprefix(f"{self._catalogue.root}/")):
                file = replace(self._file, url=url, size=0)
                for table in parquet.read(file, parquet.EVERY_GROUP, names, CHUNK_ROWS, self._region):
                    self.patience.sleep(0)  # which notices that the download was stopped
                    kept.append(needed_rows(table, self._units, self._columns, self._region, self.config, self._dust))
                    n_rows += len(table)
        return Outcome(ids, pa.concat_tables(kept, promote_options="permissive") if kept else None, n_rows, 1)
