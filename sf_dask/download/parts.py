"""Fetch a download's parts one by one, split those that are too large, and keep the stars that a run needs."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sf_dask.catalogue.clean import clean
from sf_dask.catalogue.columns import stand_ins
from sf_dask.catalogue.dust import load_dust
from sf_dask.catalogue.fetched import JOURNAL, IdRange, Journal
from sf_dask.catalogue.forms import layout, votable
from sf_dask.catalogue.matching import match_columns
from sf_dask.catalogue.plausibility import ARCHIVE_LIMITS, share_named_by_ids
from sf_dask.catalogue.regions import Region
from sf_dask.catalogue.sources import CHUNK_ROWS
from sf_dask.catalogue.values import decode, stored_names
from sf_dask.download import queries
from sf_dask.download.service import QueryError, Service, TooSlowError
from sf_dask.errors import InputError, RunError
from sf_dask.execution.progress import Meter, showing
from sf_dask.files import blaming, find_file
from sf_dask.search.filter import passes_parallax_cut
from sf_dask.settings import Config
from sf_dask.store.storage import Storage
from sf_dask.text import say

_ANSWER = ".answer.vot"
_PROBED_ROWS = 200
_MOST_TIMEOUTS = 6  # in a row, each of a smaller part


class Answer(NamedTuple):
    rows: pa.Table
    units: dict[str, str]
    has_overflowed: bool


def _read_answer(path: Path, pick: Callable[[Sequence[str]], Sequence[str]]) -> Answer:
    """Raises `EOFError` if it is cut short, and `QueryError` if it tells of a failure."""
    if not path.stat().st_size:
        raise EOFError("its answer is empty")
    try:
        found = votable.describe(file := find_file(str(path)), lambda names: names)
        names = pick(found.names)
        tables = list(votable.read(file, found.spans[0], names, CHUNK_ROWS))
    except InputError as error:
        raise QueryError(str(error)) from None
    rows = pa.concat_tables(tables) if tables else pa.table({name: pa.nulls(0) for name in names})
    return Answer(rows, found.units, layout.CUT_OFF in found.notes)


class Download:
    """`probe` comes first, and then `finish`."""

    def __init__(self, service: Service, folder: Path, region: Region, config: Config) -> None:
        self._service, self._folder, self._region, self._config = service, folder, region, config
        self._dust, self._most_rows, self._timeouts = load_dust(config.dust), service.most_rows(), 0

    def _answer(
        self,
        ask: Callable[[str, int, Path], None],
        query: str,
        most_rows: int,
        pick: Callable[[Sequence[str]], Sequence[str]] = list,
    ) -> Answer:
        def attempt() -> Answer:
            try:
                ask(query, most_rows, self._folder / _ANSWER)
                return _read_answer(self._folder / _ANSWER, pick)
            finally:
                (self._folder / _ANSWER).unlink(missing_ok=True)

        return self._service.patiently(attempt)

    def probe(self, tables: Sequence[str]) -> tuple[str, bool]:
        """Find the table and its columns. Gives its name, and whether its identifiers are places on the sky."""
        names, complaints = list[str](), []

        def pick(all_names: Sequence[str]) -> list[str]:
            names[:] = all_names
            with suppress(InputError):  # it is raised again below, with its own words
                return stored_names(match_columns(names, {}, self._config))
            return names[:1]

        for table in tables:
            try:
                sample = self._answer(
                    self._service.ask, f"SELECT TOP {_PROBED_ROWS} * FROM {table}", _PROBED_ROWS, pick
                )
            except QueryError as error:
                complaints.append(error)
                continue
            with blaming(table):
                self._columns = match_columns(names, sample.units, self._config)
                if not len(sample.rows) or not any(column.key == "source_id" for column in self._columns):
                    raise InputError("it has no rows, or no source_id to divide them by. Give another --table.")
                rows = decode(sample.rows, self._columns)
            for note in stand_ins(self._columns, self._config):
                say(f"Warning: {table} {note}")
            self._queries = queries.Queries(table, self._columns, names, self._region, self._config, self._dust)
            return table, share_named_by_ids(rows.source_id, rows["ra"], rows["dec"]) > 0.95
        raise InputError(
            f"it does not give {tables[0]} ({complaints[0]}). Check --service, or name its table with --table."
        )

    def _stars(self, ids: IdRange, ids_are_places: bool) -> Answer | None:
        """None for a part that is too large, in rows or in time."""
        query = self._queries.stars(ids, ids_are_places)
        for is_last in False, True:  # a query may fail once by chance
            try:
                answer = self._answer(self._service.ask_as_job, query, self._most_rows)
                break
            except QueryError as error:
                if isinstance(error, TooSlowError) and self._timeouts < _MOST_TIMEOUTS:
                    self._timeouts += 1
                    return None
                if is_last:
                    raise RunError(
                        f"{self._service.name} fails at a query: {error}. The same command resumes."
                    ) from None
        self._timeouts = 0
        # A service may stop at a limit that it has not declared, and not say so.
        return None if answer.has_overflowed or len(answer.rows) in (self._most_rows, *ARCHIVE_LIMITS) else answer

    def _smaller_parts(self, ids: IdRange, ids_are_places: bool) -> list[IdRange]:
        if not ids_are_places:
            extent = self._answer(self._service.ask_as_job, self._queries.extent(ids), 1).rows
            first, last = (column[0].as_py() for column in extent.columns)
            ids = int(first or 0), int(last or 0)
        if ids[0] == ids[1]:
            raise RunError(
                f"{self._service.name} cuts short even the rows of source_id {ids[0]}. Try another --service."
            )
        parts = queries.quarters(ids)
        return queries.cells_touching(self._region, parts) if ids_are_places else parts

    def _needed(self, answer: Answer) -> pa.Table:
        """The rows that a run with these settings would keep, with their units."""
        rows = decode(answer.rows, self._columns)
        stars = clean(rows, self._config, self._dust).stars
        kept = stars["source_id"][passes_parallax_cut(stars, self._config.cuts)]
        is_needed = np.isin(rows.source_id, kept) & self._region.contains(rows["ra"], rows["dec"])
        fields = [field.with_metadata({"unit": answer.units[field.name]}) for field in answer.rows.schema]
        return answer.rows.filter(is_needed).cast(pa.schema(fields))

    def finish(self, journal: Journal) -> None:
        """Fetch the parts that are left. The journal is written after each."""
        storage, meter = Storage.at(self._folder), Meter("fetch", len(journal.left))
        shares, meter.threads = dict.fromkeys(journal.left, 1.0), 1
        with showing(meter) as refresh:
            while journal.left:
                ids, parts = journal.left[0], []
                if (answer := self._stars(ids, journal.ids_are_places)) is None:
                    parts = self._smaller_parts(ids, journal.ids_are_places)
                    shares |= {part: shares[ids] / len(parts) for part in parts}
                elif len(answer.rows) and len(needed := self._needed(answer)):
                    name = _file_name(ids, journal.ids_are_places)
                    with storage.writing(name) as stream:
                        pq.write_table(needed, stream, compression="zstd", write_page_checksum=True)
                    journal.files[name], meter.stars = len(needed), meter.stars + len(needed)
                meter.done += 0 if parts else shares[ids]
                journal.left[:1] = parts
                storage.write_json(JOURNAL, journal.model_dump())
                refresh()


def _file_name(ids: IdRange, ids_are_places: bool) -> str:
    """Where identifiers are places, it is named like one of Gaia's bulk files, so that `--region` can pass it over."""
    return f"{'GaiaSource' if ids_are_places else 'stars'}_{ids[0]:019d}_{ids[1]:019d}.parquet"
