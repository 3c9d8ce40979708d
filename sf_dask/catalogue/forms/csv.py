"""Separated text: CSV, ECSV and VizieR's. A span is a range of bytes, and owns the lines that start in it."""

import re
import sys
from collections.abc import Iterator, Sequence
from typing import BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sf_dask.catalogue.files import File
from sf_dask.catalogue.forms import layout
from sf_dask.catalogue.forms.encoding import open_text
from sf_dask.catalogue.forms.layout import Layout, Picker, Span, Tables
from sf_dask.catalogue.forms.text_header import Header, names_in, read_header
from sf_dask.errors import InputError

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
    return Layout(header.names, header.units, layout.even_spans(header.start, stop, rows), True, notes)


def read(file: File, span: Span, names: Sequence[str], chunk_rows: int) -> Tables:
    start, stop = span
    with open_text(file) as (stream, _):
        header = _first_header(stream, layout.having(names))
        block_bytes = min(MAX_BLOCK_BYTES, chunk_rows * 12 * len(header.names))
        stream.seek(start - 1)
        _rest_of_line(stream, b"")
        while block := stream.read(max(0, min(block_bytes, stop - stream.tell()))):
            if not block.endswith(b"\n"):
                block += _rest_of_line(stream, block)
            if (table := _parse(block, header, names)) is not None:
                yield table


def _rest_of_line(stream: BinaryIO, block: bytes) -> bytes:
    left = layout.MAX_ROW_BYTES - (len(block) - block.rfind(b"\n") - 1)
    rest = stream.readline(max(left, 0) + 1)
    if len(rest) > left:
        raise layout.too_long("a row", layout.MAX_ROW_BYTES)
    return rest


def _first_header(stream: BinaryIO, pick: Picker) -> Header:
    try:
        return read_header(stream, pick)
    except InputError:
        stream.seek(0)
        if b"VizieR" not in stream.read(SAMPLE_BYTES) or len(sections := list(_sections(stream, 0))) < 2:
            raise
    stream.seek(layout.first_fitting(iter(sections), pick, "").start)
    return read_header(stream, pick)


def _find_table(stream: BinaryIO, pick: Picker) -> tuple[Header, int, list[str]]:
    """The header of the table of stars, where its rows stop, and warnings."""
    header = _first_header(stream, pick)
    if not header.is_vizier:
        return header, sys.maxsize, []
    later = list(_sections(stream, header.start))
    notes = layout.notes_on_others(later, pick(header.names))
    stream.seek(header.start)
    if any(b"truncated result" in line for line in iter(lambda: stream.readline(layout.MAX_ROW_BYTES), b"")):
        notes.append(layout.CUT_OFF)
    return header, later[0].start if later else sys.maxsize, notes


def _sections(stream: BinaryIO, position: int) -> Iterator[_Section]:
    stream.seek(position)
    start = None
    while line := stream.readline(layout.MAX_ROW_BYTES):
        if line.startswith(VIZIER_TABLE) and start is None:
            start = position
        elif start is not None and line.strip() and not line.startswith(b"#"):
            yield _Section(start, names_in(line.decode(errors="replace")))
            start = None
        position += len(line)


def _parse(block: bytes, header: Header, names: Sequence[str]) -> pa.Table | None:
    """None if the block holds no row."""
    if header.separator == " ":
        block = b"\n".join(b" ".join(line.split()) for line in block.splitlines())
    table = None
    # Tidying is too slow to do for every block.
    if header.line not in block and b"#" not in block:
        try:
            table = _cells(block, header, names, len(header.names))
        except pa.ArrowInvalid:
            table = None
    if table is None or all(pc.any(pc.equal(column, "")).as_py() for column in table.columns):
        table = _tidy_cells(block, header, names)
    if table is None or not len(table):
        return None
    return _with_decimal_points(table) if header.separator != "," or b'"' in block else table


def _tidy_cells(block: bytes, header: Header, names: Sequence[str]) -> pa.Table | None:
    """Without empty rows, comments, the header of a file that was appended, and a separator at the end of each row."""
    separator, width = header.separator.encode(), len(header.names)
    may_be_label = header.names[0] not in names and header.separator != " "  # such as "#12"
    lines = [
        line
        for line in block.splitlines()
        if line.strip(b' \t"\x1a' + separator)
        and line.removeprefix(b"\xef\xbb\xbf").strip() != header.line
        and not (line.lstrip().startswith(b"#") and not (may_be_label and line.count(separator) == width - 1))
    ]
    if not lines:
        return None
    # R and pandas can number the rows in a column without a name, and the last cell may merely be empty.
    is_numbered = all(re.match(rb'"?\d{1,9}"?' + re.escape(separator), line) for line in lines)
    if not is_numbered and all(
        line.count(separator) == width and line.rstrip(b" ").endswith(separator) for line in lines
    ):
        width += 1
    elif not header.names[-1] and all(line.count(separator) == width - 2 for line in lines):
        width -= 1
    try:
        return _cells(b"\n".join(lines), header, names, width)
    except pa.ArrowInvalid as error:
        cause = re.sub(r"Row #\d+: ", "", str(error))[:200]  # it counts from the block, not the file
        if "UTF8" in cause:
            raise InputError("a column of numbers holds bytes that are not text. Fetch the file again.") from None
        raise InputError(f"a row does not fit the header ({cause}). Mend the row, or fetch the file again.") from None


def _cells(block: bytes, header: Header, names: Sequence[str], width: int) -> pa.Table:
    """Cells stay text: were types guessed, one odd cell would turn identifiers into floats."""
    places = [str(header.names.index(name)) for name in names]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(block),
        pyarrow.csv.ReadOptions(
            column_names=[str(place) for place in range(width)], use_threads=False, block_size=len(block) + 1
        ),
        pyarrow.csv.ParseOptions(delimiter=header.separator),
        pyarrow.csv.ConvertOptions(include_columns=places, column_types=dict.fromkeys(places, pa.string())),
    )
    # A stray quote swallows the rows after it without a parse error.
    if b'"' in block and len(table) != sum(1 for line in block.splitlines() if line.strip()):
        raise InputError("a quoted cell runs over the end of its line. Close the quote or remove the break.")
    return table.rename_columns(list(names))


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
