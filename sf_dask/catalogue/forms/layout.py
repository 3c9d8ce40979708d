"""What every form of file tells about itself."""

from collections.abc import Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Protocol

import pyarrow as pa

from sf_dask.errors import InputError
from sf_dask.files import File
from sf_dask.tables.choosing import Named, Picker

PART_ROWS = 1_000_000
CUT_OFF = "was cut off at the archive's limit on rows: stars are missing from it."
SEVERAL_TABLES = "it holds several tables of stars. Save each that you want as a file of its own."

Span = tuple[int, int]
"""The start and stop of a part of a file, in the form's own measure: bytes, rows or row groups."""

Tables = Generator[pa.Table, None, None]


@dataclass(frozen=True)
class Layout:
    names: list[str]
    units: dict[str, str]
    """By column, as the file spells them."""
    spans: list[Span]
    """About PART_ROWS rows each."""
    seekable: bool = True
    """Whether reading can start anywhere in a span."""
    notes: Sequence[str] = ()
    """Warnings, as the rest of a sentence that starts with the file's name."""
    rows: Sequence[float] = ()
    """About how many each span holds, if that is known without reading it."""
    release: str | None = None
    """The Gaia release that `fetch` recorded in it."""
    number_types: Mapping[str, pa.DataType] = field(default_factory=dict)
    """Of the columns that a VOTable declares as numbers, though its cells may be text."""


class Form(Protocol):
    def describe(self, file: File, pick: Picker) -> Layout: ...

    def read(self, file: File, span: Span, names: Sequence[str], chunk_rows: int) -> Tables:
        """The named columns, about `chunk_rows` rows at a time. What the file marks as missing is null."""


def even_spans(start: int, stop: int, rows: float) -> list[Span]:
    count = max(1, round(rows / PART_ROWS))
    edges = [start + (stop - start) * index // count for index in range(count + 1)]
    return list(pairwise(edges))


def even_rows(spans: Sequence[Span], rows: float) -> list[float]:
    """The rows in each of the `even_spans`."""
    return [rows / len(spans)] * len(spans)


def having(wanted: Sequence[str]) -> Picker:
    """Finds again the table that `describe` chose."""

    def pick(names: Sequence[str]) -> Sequence[str]:
        if not set(wanted) <= set(names):
            raise InputError("the file has changed since the run began. Start the run again.")
        return wanted

    return pick


def notes_on_others(others: Iterable[Named], picked: Sequence[str]) -> list[str]:
    """Refuse a second table of the same kind, and warn of any other that has proper motions."""
    notes = []
    for table in others:
        if set(map(str.lower, picked)) <= set(map(str.lower, table.names)):
            raise InputError(SEVERAL_TABLES)
        if any(name.lower().startswith("pm") for name in table.names):
            notes.append(f"holds another table, which is not read ({', '.join(table.names[:8])[:100]}).")
    return notes


def refuse_others(others: Iterable[Named], picked: Sequence[str]) -> None:
    """For tables that only a worker reaches, when it is too late to warn."""
    if notes_on_others(others, picked):
        raise InputError(SEVERAL_TABLES)
