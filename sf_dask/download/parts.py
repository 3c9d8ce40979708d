"""Fetch a download's parts, several at once, and keep the stars that a run needs."""

import queue
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sf_dask.catalogue.clean import clean
from sf_dask.catalogue.columns import Column
from sf_dask.catalogue.dust import DustMap
from sf_dask.catalogue.fetched import JOURNAL, IdRange, Journal
from sf_dask.catalogue.forms.parquet import RELEASE_KEY
from sf_dask.catalogue.regions import Region
from sf_dask.catalogue.values import decode
from sf_dask.download.patience import Patience
from sf_dask.download.sky import without
from sf_dask.execution.progress import Meter, showing
from sf_dask.search.filter import passes_parallax_cut
from sf_dask.settings import Config
from sf_dask.store.storage import Storage

_TIDYING_SECONDS = 10  # that the threads of a stopped download get to delete their jobs


class Outcome(NamedTuple):
    """What came of asking for a part."""

    settled: IdRange | None
    """The identifiers that need not be asked for again, but for the `smaller_parts`."""
    stars: pa.Table | None = None
    """Those of that range that a run needs."""
    n_received: int = 0
    work: float = 0.0
    """What was done, in the measure of `Source.forecast`."""
    smaller_parts: Sequence[IdRange] = ()


class Source(Protocol):
    """Where the stars come from: a TAP service or a HATS catalogue."""

    table: str
    ids_are_places: bool
    config: Config
    """The settings, with the table's own release if they named none."""
    patience: Patience

    def first_parts(self) -> list[IdRange]:
        """The ranges that cover the whole region."""

    def forecast(self, left: Sequence[IdRange]) -> tuple[str, float]:
        """What to tell the user before these ranges are fetched, and how much work they are."""

    def next_part(self, free: Sequence[IdRange], running: Sequence[IdRange]) -> IdRange:
        """Choose the next part among the ranges that nothing is fetching."""

    def get(self, ids: IdRange) -> Outcome:
        """Fetch a part. Several threads call it at once."""


def needed_rows(
    table: pa.Table,
    units: Mapping[str, str],
    columns: Sequence[Column],
    region: Region,
    config: Config,
    dust: DustMap | None,
) -> pa.Table:
    """The rows that a run with these settings would keep, with their units."""
    rows = decode(table, columns)
    is_inside = region.contains(rows["ra"], rows["dec"])
    stars = clean(rows.where(is_inside), config, dust).stars
    kept = stars["source_id"][passes_parallax_cut(stars, config.cuts)]
    fields = [field.with_metadata({"unit": units.get(field.name, "")}) for field in table.schema]
    return table.filter(np.isin(rows.source_id, kept) & is_inside).cast(pa.schema(fields))


def _record(outcome: Outcome, journal: Journal, storage: Storage) -> None:
    if outcome.settled:
        if outcome.stars is not None and len(outcome.stars):
            # Where identifiers are places, it is named like one of Gaia's bulk files, so --region can pass it over.
            stem = "GaiaSource" if journal.ids_are_places else "stars"
            name = "{}_{:019d}_{:019d}.parquet".format(stem, *outcome.settled)
            stars = outcome.stars.replace_schema_metadata({RELEASE_KEY: journal.known_release or ""})
            with storage.writing(name) as stream:
                pq.write_table(stars, stream, compression="zstd", write_page_checksum=True)
            journal.files[name] = len(stars)
        journal.left = sorted([*without(journal.left, [outcome.settled]), *outcome.smaller_parts])
    journal.rows_received += outcome.n_received
    storage.write_json(JOURNAL, journal.model_dump())


def fetch_parts(source: Source, journal: Journal, folder: Path, work: float) -> None:
    """Fetch the parts that are left. Only this thread writes files, and it writes the journal after each."""
    storage, meter = Storage.at(folder), Meter("fetch", work)
    running: dict[IdRange, threading.Thread] = {}
    ended: queue.SimpleQueue[tuple[IdRange, Outcome | Exception]] = queue.SimpleQueue()

    def get(ids: IdRange) -> None:
        try:
            ended.put((ids, source.get(ids)))
        except Exception as error:
            ended.put((ids, error))

    meter.threads = 1  # the first part goes alone, so that a fault is met only once
    try:
        with showing(meter) as refresh:
            while journal.left:
                while len(running) < meter.threads and (free := without(journal.left, running)):
                    ids = source.next_part(free, list(running))
                    # As a daemon, a thread that waits on a silent server cannot hold up Ctrl-C.
                    running[ids] = threading.Thread(target=get, args=[ids], daemon=True)
                    running[ids].start()
                with suppress(queue.Empty):
                    ids, outcome = ended.get(timeout=1)
                    del running[ids]
                    if isinstance(outcome, Exception):
                        raise outcome
                    _record(outcome, journal, storage)
                    meter.done += outcome.work
                    meter.stars += len(outcome.stars) if outcome.stars is not None else 0
                    meter.threads = source.patience.most_jobs if outcome.settled else meter.threads
                refresh()
    finally:
        source.patience.stop()
        deadline = time.monotonic() + _TIDYING_SECONDS
        for thread in running.values():
            thread.join(max(deadline - time.monotonic(), 0))
