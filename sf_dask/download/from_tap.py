"""Fetch parts from a TAP service, each sized to fill one of its jobs."""

import math
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sf_dask.catalogue.columns import stand_ins
from sf_dask.catalogue.dust import load_dust
from sf_dask.catalogue.fetched import IdRange
from sf_dask.catalogue.forms import layout, votable
from sf_dask.catalogue.matching import doubts, match_columns
from sf_dask.catalogue.plausibility import ARCHIVE_LIMITS, share_named_by_ids
from sf_dask.catalogue.regions import Region
from sf_dask.catalogue.releases import has_dr4_columns, with_release
from sf_dask.catalogue.sources import CHUNK_ROWS
from sf_dask.catalogue.values import decode, stored_names
from sf_dask.download.parts import Outcome, needed_rows
from sf_dask.download.patience import TooSlowError
from sf_dask.download.queries import Queries
from sf_dask.download.service import QueryError, Service, error_for
from sf_dask.download.sky import ALL_IDS, Sky
from sf_dask.errors import InputError, RunError
from sf_dask.files import blaming, find_file
from sf_dask.settings import Config
from sf_dask.text import say

ANSWERS = ".answer*.vot"
"""The files that hold answers until they are read."""
DR3_HATS = "https://data.lsdb.io/hats/gaia_dr3"

_PROBED_ROWS = 200
_COUNTED_STARS, _COUNTED_RANGES = 30_000, 16
_FILL, _UNSORTED_FILL = 0.95, 0.5  # the share of a job's rows to aim at; less where an overflow loses them all
_ROWS_A_SECOND, _SECONDS_A_JOB = 2000, 5  # a guess at a public service, for the first sizes and the forecast
_MOST_TIMEOUTS = 8  # in a row, each of a smaller part
_MOST_GROWTH = 8  # of one part over the one before


class _Answer(NamedTuple):
    rows: pa.Table
    units: dict[str, str]
    has_overflowed: bool


def _read_answer(path: Path, pick: Callable[[Sequence[str]], Sequence[str]]) -> _Answer:
    """Raises `EOFError` if it is cut short, and `QueryError` or `BusyError` if it tells of a failure."""
    if not path.stat().st_size:
        raise EOFError("its answer is empty")
    try:
        found = votable.describe(file := find_file(str(path)), lambda names: names)
        names = pick(found.names)
        tables = list(votable.read(file, found.spans[0], names, CHUNK_ROWS))
    except InputError as error:
        raise error_for(str(error)) from None
    rows = pa.concat_tables(tables) if tables else pa.table({name: pa.nulls(0) for name in names})
    for place, name in enumerate(rows.column_names):
        if name in found.number_types and pa.types.is_string(rows[name].type):
            cells = pc.utf8_trim_whitespace(rows[name])
            with suppress(pa.ArrowInvalid):  # then it stays text, which a run reads too
                numbers = pc.if_else(pc.equal(cells, ""), None, cells).cast(found.number_types[name])
                rows = rows.set_column(place, name, numbers)
    return _Answer(rows, found.units, layout.CUT_OFF in found.notes)


def _about(number: float) -> str:
    return f"{float(f'{number:.2g}'):,.0f}"


def _duration(seconds: float) -> str:
    units = ("days", 86_400), ("hours", 3600), ("minutes", 60)
    unit, size = next(((unit, size) for unit, size in units if seconds >= 2 * size), ("seconds", 1))
    return f"{_about(seconds / size)} {unit}"


class TapSource:
    """A table of a TAP service. The first of `tables` that the service has is taken.

    The region is worked through in the order of source_id, in as many stretches as jobs may run at once. A model
    of the sky sizes each part, corrected by the answer before it. An answer that is cut short is kept, and the
    next part begins after its last star.
    """

    def __init__(self, service: Service, tables: Sequence[str], folder: Path, region: Region, config: Config) -> None:
        self._service, self._folder, self.config, self.patience = service, folder, config, service.patience
        self._dust, self._sky, self._limits = load_dust(config.dust), Sky(region, config.mag_limit), service.limits()
        self._lock = threading.Lock()
        self._job_rows = min(self._limits.rows, math.ceil(self._limits.seconds / 2 * _ROWS_A_SECOND))
        self._fill, self._largest, self._geometry_failures = _FILL, 0, 0
        # Real stars for each of the model's: in the whole region, and before the start of each stretch.
        self._ratio, self._ratios = 1.0, dict[int, float]()
        # The most of the model's stars that a job has time for, and the jobs that have ended well since one had not.
        self._most_stars, self._streak, self._timeouts = math.inf, 0, dict[int, int]()
        self._probe(tables)

    def _answer(
        self,
        ask: Callable[[str, int, Path], None],
        query: str,
        most_rows: int,
        pick: Callable[[Sequence[str]], Sequence[str]] = list,
        can_ask_less: bool = False,
    ) -> _Answer:
        path = self._folder / ANSWERS.replace("*", str(threading.get_ident()))

        def attempt() -> _Answer:
            try:
                with self.patience.turn():
                    ask(query, most_rows, path)
                return _read_answer(path, pick)
            finally:
                path.unlink(missing_ok=True)

        return self._service.insist(attempt, can_ask_less)

    def _probe(self, tables: Sequence[str]) -> None:
        """Find the table and its columns, and whether its identifiers are places on the sky."""
        names, complaints = list[str](), []

        def pick(all_names: Sequence[str]) -> list[str]:
            names[:] = all_names
            self.config = with_release(self.config, "dr4" if has_dr4_columns(names) else None)
            with suppress(InputError):  # it is raised again below, with its own words
                return stored_names(match_columns(names, {}, self.config))
            return names[:1]

        for table in tables:
            try:
                query = f"SELECT TOP {_PROBED_ROWS} * FROM {table}"
                sample = self._answer(self._service.ask, query, _PROBED_ROWS, pick)
            except QueryError as error:
                complaints.append(error)
                continue
            with blaming(table):
                self._columns = match_columns(names, sample.units, self.config)
                if not len(sample.rows) or not any(column.key == "source_id" for column in self._columns):
                    raise InputError("it has no rows, or no source_id to divide them by. Give another --table.")
                rows = decode(sample.rows, self._columns)
            for note in stand_ins(self._columns, self.config) + doubts(names, self._columns, self.config):
                say(f"Warning: {table} {note}")
            self.table, self.ids_are_places = table, share_named_by_ids(rows.source_id, rows["ra"], rows["dec"]) > 0.95
            self._queries = Queries(
                table, names, sample.rows, self._columns, self.ids_are_places, self._sky, self.config, self._dust
            )
            return
        raise InputError(
            f"it does not give {tables[0]} ({complaints[0]}). Check --service, or name its table with --table. "
            "For a HATS catalogue, give --hats."
        )

    def _ask(
        self, ask: Callable[[str, int, Path], None], query: Callable[[bool], str], most_rows: int, can_ask_less: bool
    ) -> _Answer:
        """Ask twice if need be, as a query may fail by chance. The second does without ADQL's geometry."""
        with suppress(QueryError):
            return self._answer(ask, query(self._geometry_failures < 2), most_rows, can_ask_less=can_ask_less)
        answer = self._answer(ask, query(False), most_rows, can_ask_less=can_ask_less)
        self._geometry_failures += 1
        return answer

    def first_parts(self) -> list[IdRange]:
        return [self._sky.ids if self.ids_are_places else ALL_IDS]

    def _count(self, parts: Sequence[IdRange]) -> int | None:
        with suppress(QueryError, TooSlowError, TypeError, ValueError):
            rows = self._ask(self._service.ask, partial(self._queries.count, parts), 1, can_ask_less=True).rows
            return int(rows[0][0].as_py()) if rows.shape == (1, 1) else None
        return None

    def forecast(self, left: Sequence[IdRange]) -> tuple[str, float]:
        """Count the stars in a sample of the region, which also sets the size of the first parts."""
        if self.ids_are_places:
            sample = self._sky.sample(_COUNTED_STARS, _COUNTED_RANGES)
            if (counted := self._count(sample)) is not None:
                self._ratio = (counted + 1) / (sum(map(self._sky.stars_in, sample)) + 1)
            work = sum(map(self._sky.stars_in, left))
            stars = self._ratio * work
        else:
            counted = self._count(left) if len(left) <= _COUNTED_RANGES else None
            work = stars = self._sky.stars_in(self._sky.ids) if counted is None else counted
        jobs = max(math.ceil(stars / (self._fill * self._job_rows)), 1)
        at_once, seconds = min(self.patience.most_jobs, jobs), _SECONDS_A_JOB + stars / jobs / _ROWS_A_SECOND
        text = (
            f"The download needs about {_about(jobs)} job{'s' * (jobs > 1)} of up to {self._job_rows:,} rows, for "
            f"{'about' if counted is not None else 'very roughly'} {_about(stars)} stars. With {at_once} at a time and "
            f"{seconds:.0f} s for each, it takes about {_duration(seconds * math.ceil(jobs / at_once))}, or longer if "
            "the service is busy."
        )
        hats = f"--hats {DR3_HATS if self.config.release == 'dr3' else 'URL'}"
        account = "" if self._service.user else "an account (--user NAME), which may allow larger jobs, or "
        return f"{text}\nFor a large region, the quicker way is {account}a HATS catalogue ({hats}).", work

    def _size_at(self, first: int) -> float:
        """How many of the model's stars a part that starts here should hold."""
        return min(self._fill * self._job_rows / self._ratios.get(first, self._ratio), self._most_stars)

    def next_part(self, free: Sequence[IdRange], running: Sequence[IdRange]) -> IdRange:
        if not self.ids_are_places:
            return free[0]
        # A range that follows a running job is kept for what that job leaves, unless there is nothing else to do.
        following = {last + 1 for _, last in running}
        with self._lock:
            if (ids := next((each for each in free if each[0] not in following), None)) is None:
                ids = max(free, key=self._sky.stars_in)
                if (half := self._sky.stars_in(ids) / 2) > self._size_at(ids[0]):
                    ids = min(self._sky.start_of(ids, half)[1] + 1, ids[1]), ids[1]
            return self._sky.start_of(ids, self._size_at(ids[0]))

    def get(self, ids: IdRange) -> Outcome:
        if self.ids_are_places and not len(self._sky.cells_in(ids)):
            return Outcome(ids)
        try:
            return self._get(ids)
        except QueryError as error:
            raise RunError(f"{self._service.name} fails at a query: {error}. The same command resumes.") from None

    def _get(self, ids: IdRange) -> Outcome:
        try:
            query = partial(self._queries.stars, ids)
            answer = self._ask(self._service.ask_as_job, query, self._limits.rows, can_ask_less=True)
        except TooSlowError as error:
            if (failures := self._timeouts.pop(ids[0], 0)) == _MOST_TIMEOUTS:
                raise self.patience.giving_up(error) from None
            self.patience.pause(error, failures, "Trying again with a smaller part")
            outcome = self._ask_less(ids, 4 if failures else 2)
            self._timeouts |= {first: failures + 1 for first, _ in outcome.smaller_parts or [ids]}
            return outcome
        n_rows = len(answer.rows)
        if not (settled := self._settled_by(answer, ids)):
            return self._ask_less(ids, 2)._replace(n_received=n_rows)
        work = self._learn_density(settled, n_rows) if self.ids_are_places else n_rows
        if not n_rows:
            return Outcome(settled, work=work)
        stars = needed_rows(answer.rows, answer.units, self._columns, self._sky.region, self.config, self._dust)
        return Outcome(settled, stars, n_rows, work)

    def _settled_by(self, answer: _Answer, ids: IdRange) -> IdRange | None:
        """The range whose stars are surely all in an answer. None if it may be cut short, and is not in order."""
        if not (n_rows := len(answer.rows)):
            if answer.has_overflowed:
                raise QueryError("it reports an overflow, and sends no row")
            return ids
        rows = decode(answer.rows, self._columns)
        found = rows.source_id[rows.has_identifier]
        if len(found) and not ids[0] <= found.min() <= found.max() <= ids[1]:
            raise QueryError("it sends stars that were not asked for")
        is_sorted = len(found) > 0 and bool(np.all(found[1:] >= found[:-1]))
        with self._lock:
            # A service may stop at a limit that it has not declared, and not say so. Only a longer answer rules it out.
            was_longest, self._largest = self._largest, max(self._largest, n_rows)
            is_cut = answer.has_overflowed or n_rows in (self._limits.rows, *ARCHIVE_LIMITS)
            if is_cut:
                self._job_rows = min(self._job_rows, self._largest)
            if is_sorted:
                return (ids[0], int(found[-1])) if is_cut or n_rows >= was_longest else ids
            self._fill = _UNSORTED_FILL
        return None if is_cut or (n_rows >= was_longest and n_rows % 100 == 0) else ids

    def _learn_density(self, settled: IdRange, n_rows: int) -> float:
        """Size the next part of this stretch by the stars that came. Returns how many the model expected."""
        expected = self._sky.stars_in(settled)
        with self._lock:
            before = self._ratios.pop(settled[0], self._ratio)
            # A few stars' worth of trust in the former ratio keeps a tiny part from misleading.
            self._ratios[settled[1] + 1] = max((n_rows + 10) / (expected + 10 / before), before / _MOST_GROWTH)
            self._streak += 1
            self._most_stars *= 1 + min(0.02 * self._streak, 1)  # the service may have been slow only for a while
        return expected

    def _ask_less(self, ids: IdRange, factor: int) -> Outcome:
        if self.ids_are_places and self._sky.start_of(ids, 0) != ids:
            with self._lock:
                self._most_stars, self._streak = min(self._most_stars, self._sky.stars_in(ids) / factor), 0
            return Outcome(None)
        # The sky cannot divide these identifiers, so their own span must.
        extent = self._ask(self._service.ask_as_job, partial(self._queries.extent, ids), 1, can_ask_less=False).rows
        first, last = (column[0].as_py() for column in extent.columns)
        if first is None:
            return Outcome(ids)
        if ids[0] == ids[1]:
            raise RunError(
                f"{self._service.name} cuts short even the rows of source_id {first}. Try another --service."
            )
        edges = sorted({int(first) + (int(last) + 1 - int(first)) * quarter // 4 for quarter in range(5)})
        return Outcome(ids, smaller_parts=[(start, stop - 1) for start, stop in pairwise(edges)])
