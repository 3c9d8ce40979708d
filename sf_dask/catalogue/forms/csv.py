"""Separated text: CSV, ECSV and VizieR's. A span is a range of bytes, and owns the lines that start in it."""

import sys
from collections.abc import Iterator, Sequence
from typing import BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from sf_dask.catalogue.forms import layout
from sf_dask.catalogue.forms.layout import Layout, Span, Tables
from sf_dask.errors import InputError
from sf_dask.files import File
from sf_dask.limits import MAX_ROW_BYTES, too_long
from sf_dask.tables.cells import read_cells
from sf_dask.tables.choosing import Picker, first_fitting
from sf_dask.tables.encoding import open_text
from sf_dask.tables.header import Header, names_in, read_header

MAX_BLOCK_BYTES = 2**24
SAMPLE_BYTES = 2**16
VIZIER_TABLE = b"#Table"


class _Section(NamedTuple):
    """One of the tables that VizieR writes to a file, one after another."""

    start: int
    names: list[str]


def describe(file: File, pick: Picker) -> Layout:
    with open_text(file) as (stream, seekable):
        header, stop, notes = _find_table(stream, pick)
        stream.seek(header.start)
        sample = stream.read(SAMPLE_BYTES)
    if not seekable:
        return Layout(header.names, header.units, [(header.start, stop)], False, notes)
    stop = min(stop, file.size)
    rows = (stop - header.start) * sample.count(b"\n") / max(len(sample), 1)
    spans = layout.even_spans(header.start, stop, rows)
    return Layout(header.names, header.units, spans, True, notes, layout.even_rows(spans, rows))


def read(file: File, span: Span, names: Sequence[str], chunk_rows: int, texts: Sequence[str] = ()) -> Tables:
    """Read the named columns. Those among `texts` hold no numbers, so their commas and hash signs stay."""
    start, stop = span
    with open_text(file) as (stream, _):
        header = _first_header(stream, layout.having(names))
        block_bytes = min(MAX_BLOCK_BYTES, chunk_rows * 12 * len(header.names))
        stream.seek(start - 1)
        _rest_of_line(stream, b"")
        while block := stream.read(max(0, min(block_bytes, stop - stream.tell()))):
            if not block.endswith(b"\n"):
                block += _rest_of_line(stream, block)
            if (table := _parse(block, header, names, texts)) is not None:
                yield table


def _rest_of_line(stream: BinaryIO, block: bytes) -> bytes:
    left = MAX_ROW_BYTES - (len(block) - block.rfind(b"\n") - 1)
    rest = stream.readline(max(left, 0) + 1)
    if len(rest) > left:
        raise too_long("a row", MAX_ROW_BYTES)
    return rest


def _first_header(stream: BinaryIO, pick: Picker) -> Header:
    try:
        return read_header(stream, pick)
    except InputError:
        stream.seek(0)
        if b"VizieR" not in stream.read(SAMPLE_BYTES) or len(sections := list(_sections(stream, 0))) < 2:
            raise
    stream.seek(first_fitting(iter(sections), pick, "").start)
    return read_header(stream, pick)


def _find_table(stream: BinaryIO, pick: Picker) -> tuple[Header, int, list[str]]:
    """The header of the table of stars, where its rows stop, and warnings."""
    header = _first_header(stream, pick)
    if not header.is_vizier:
        return header, sys.maxsize, []
    later = list(_sections(stream, header.start))
    notes = layout.notes_on_others(later, pick(header.names))
    stream.seek(header.start)
    if any(b"truncated result" in line for line in iter(lambda: stream.readline(MAX_ROW_BYTES), b"")):
        notes.append(layout.CUT_OFF)
    return header, later[0].start if later else sys.maxsize, notes


def _sections(stream: BinaryIO, position: int) -> Iterator[_Section]:
    stream.seek(position)
    start = None
    while line := stream.readline(MAX_ROW_BYTES):
        if line.startswith(VIZIER_TABLE) and start is None:
            start = position
        elif start is not None and line.strip() and not line.startswith(b"#"):
            yield _Section(start, names_in(line.decode(errors="replace")))
            start = None
        position += len(line)


def _parse(block: bytes, header: Header, names: Sequence[str], texts: Sequence[str]) -> pa.Table | None:
    """The named columns of a block of rows, as text with decimal points. None if it holds no row."""
    table = read_cells(block, header, [header.names.index(name) for name in names], header.names[0] in texts)
    if table is None:
        return None
    table = table.rename_columns(list(names))
    if header.separator == "," and b'"' not in block:
        return table
    numbers = _with_decimal_points(table.drop_columns(list(texts)))
    return pa.table({name: (table if name in texts else numbers)[name] for name in names})


def _with_decimal_points(table: pa.Table) -> pa.Table:
    """A comma is the decimal mark if no number has a point. Beside points, it could also group thousands."""

    def first_with(mark: str) -> str | None:
        for name in table.column_names:
            if len(cells := table[name].filter(pc.match_substring(table[name], mark))):
                return f"{cells[0].as_py().strip()[:30]!r} in {name}"
        return None

    if not (comma := first_with(",")):
        return table
    if point := first_with("."):
        raise InputError(
            f"it has numbers with commas ({comma}) and with points ({point}), so its decimal mark is unclear. "
            "Use one mark, and do not group thousands."
        )
    return pa.table({name: pc.replace_substring(table[name], ",", ".") for name in table.column_names})
