"""Comma-separated text, plain or gzipped. A span is a range of bytes, and owns the lines that start in it."""

import csv
import re
import sys
from collections.abc import Sequence
from typing import BinaryIO

import pyarrow as pa
import pyarrow.csv

from sf_dask.catalogue.files import File
from sf_dask.catalogue.forms.layout import Layout, Span, Tables, even_spans
from sf_dask.errors import InputError

MAX_LINE_BYTES = 2**20
MAX_BLOCK_BYTES = 2**24
SAMPLE_BYTES = 2**16
SPACES_ALONE = re.compile(rb"^[ \t\r]*[ \t]\r*$", re.MULTILINE)
OTHER_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


def describe(file: File) -> Layout:
    with file.open() as stream:
        names = _read_header(stream)
        start = stream.tell()
        sample = stream.read(SAMPLE_BYTES)
    _refuse_title(names, sample)
    _refuse_other_separators(names)
    if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", names[0], re.IGNORECASE):
        raise InputError("its first row holds numbers. Put the column names above it, with no # before them.")
    if file.gzipped:  # gzip cannot be entered in the middle
        return Layout(names, {}, [(start, sys.maxsize)])
    rows = (file.size - start) * sample.count(b"\n") / max(len(sample), 1)
    return Layout(names, {}, even_spans(start, file.size, rows))


def read(file: File, span: Span, names: Sequence[str], chunk_rows: int) -> Tables:
    start, stop = span
    with file.open() as stream:
        header = _read_header(stream)
        block_bytes = min(MAX_BLOCK_BYTES, chunk_rows * 12 * len(header))
        stream.seek(start - 1)
        stream.readline()
        while block := stream.read(max(0, min(block_bytes, stop - stream.tell()))):
            if not block.endswith(b"\n"):
                block += stream.readline()
            if block.strip():
                yield _parse(block, header, names)


def _read_header(stream: BinaryIO) -> list[str]:
    """The names on the first line that is neither blank nor a comment."""
    while raw := stream.readline(MAX_LINE_BYTES):
        line = raw.decode("utf-8-sig", errors="replace").strip()
        if "\r" in line:
            raise InputError("its lines end in a bare carriage return. Save it with LF or CRLF line ends.")
        if line and not line.startswith("#"):
            try:
                return [name.strip() for name in next(csv.reader([line], skipinitialspace=True))]
            except csv.Error:
                raise InputError("its first line is no CSV header. Give Parquet, FITS or CSV.") from None
    raise InputError("the file holds no header and no rows. Fetch or write it again.")


def _refuse_title(names: list[str], sample: bytes) -> None:
    words = re.compile(r"(?=.*\bra\b)(?=.*\bdec\b)", re.IGNORECASE)
    later_lines = sample.decode(errors="replace").splitlines()[:20]
    if not words.match(",".join(names)) and any(map(words.match, later_lines)):
        raise InputError(
            f"the line {','.join(names)[:60]!r} stands above the column names. "
            "Remove what is above them, or start each such line with #."
        )


def _refuse_other_separators(names: list[str]) -> None:
    for separator, plural in OTHER_SEPARATORS.items():
        if len(names) == 1 and names[0].count(separator) >= 3:
            raise InputError(
                f"its columns are separated by {plural}, and only commas are read. "
                "Give the catalogue as Parquet, FITS or comma-separated CSV."
            )


def _parse(block: bytes, header: list[str], names: Sequence[str]) -> pa.Table:
    """Cells stay text: were types guessed, one odd cell would turn identifiers into floats."""
    places = [str(header.index(name)) for name in names]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(
                column_names=[str(place) for place in range(len(header))],
                use_threads=False,
                block_size=len(block) + 1,
            ),
            convert_options=pyarrow.csv.ConvertOptions(
                include_columns=places, column_types=dict.fromkeys(places, pa.string())
            ),
        )
    except pa.ArrowInvalid as error:
        if (tidied := SPACES_ALONE.sub(b"", block)) != block:  # too slow to do for every block
            return _parse(tidied, header, names)
        cause = re.sub(r"Row #\d+: ", "", str(error))[:200]  # it counts from the block, not the file
        raise InputError(f"a row does not fit the header ({cause}). Mend the row, or fetch the file again.") from None
    # A stray quote swallows the rows after it without a parse error.
    if b'"' in block and len(table) != sum(1 for line in block.splitlines() if line.strip()):
        raise InputError("a quoted cell runs over the end of its line. Close the quote or remove the break.")
    return table.rename_columns(list(names))
