"""FITS tables, binary or ASCII, plain or gzipped. A span is a range of rows.

Astropy parses the headers. It would load a remote or gzipped table whole, so the rows are streamed here.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sf_dask.catalogue.forms import layout
from sf_dask.catalogue.forms.layout import Layout, Span, Tables
from sf_dask.errors import InputError
from sf_dask.files import File
from sf_dask.limits import MAX_HEADER_BYTES, MAX_ROW_BYTES, too_long
from sf_dask.tables.choosing import Picker, first_fitting

RECORD_BYTES = 2880
MAX_BLOCK_BYTES = 2**25
NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
WIDTHS = {"L": 1, "X": 1 / 8, "A": 1, "C": 8, "M": 16, "P": 8, "Q": 16} | {
    code: np.dtype(kind).itemsize for code, kind in NUMBERS.items()
}


CARDS = re.compile(r"XTENSION|NAXIS\d|TFIELDS|T(TYPE|FORM|UNIT|NULL|SCAL|ZERO|BCOL)\d+")
NO_TABLE = "this FITS file holds no table, or only a tile-compressed one. Give a plain table of stars."


class _Table(NamedTuple):
    header: Any
    names: list[str]


def describe(file: File, pick: Picker) -> Layout:
    notes = []
    with file.open() as stream:
        tables = _tables(stream)
        header, names = first_fitting(tables, pick, NO_TABLE)
        rows = header["NAXIS2"]
        if not file.gzipped:  # else only `read` gets this far
            if stream.tell() + rows * header["NAXIS1"] > file.size:
                raise EOFError("its header promises more rows than it holds")
            notes = layout.notes_on_others(tables, pick(names))
    units = {name: str(header.get(f"TUNIT{number}") or "") for number, name in enumerate(names, 1)}
    spans = [(0, rows)] if file.gzipped else layout.even_spans(0, rows, rows)
    return Layout(names, units, spans, not file.gzipped, notes, layout.even_rows(spans, rows))


def read(file: File, span: Span, names: Sequence[str], chunk_rows: int) -> Tables:
    start, stop = span
    with file.open() as stream:
        tables = _tables(stream)
        header, all_names = first_fitting(tables, layout.having(names), NO_TABLE)
        if header["NAXIS1"] > MAX_ROW_BYTES:
            raise too_long("a row", MAX_ROW_BYTES)
        is_text = header["XTENSION"] == "TABLE"
        numbers = {name: all_names.index(name) + 1 for name in names}
        row = _text_row_type(header, numbers) if is_text else _row_type(header, names)
        convert = _text_to_arrow if is_text else _to_arrow
        step = max(1, min(chunk_rows, MAX_BLOCK_BYTES // row.itemsize))
        stream.seek(stream.tell() + start * row.itemsize)
        for first in range(start, stop, step):
            size = min(step, stop - first) * row.itemsize
            block = stream.read(size)
            if len(block) < size:
                raise EOFError("its header promises more rows than it holds")
            rows = np.frombuffer(block, row)
            yield pa.table({name: convert(rows[name], header, numbers[name]) for name in names})
        if file.gzipped:
            layout.refuse_others(tables, names)


def _headers(stream: BinaryIO) -> Iterator[Any]:
    """Each header, with the stream left at the start of its data."""
    from astropy.io import fits

    while (text := bytearray(stream.read(RECORD_BYTES))).startswith((b"SIMPLE", b"XTENSION")):
        while not any(text.startswith(b"END     ", at) for at in range(-RECORD_BYTES, 0, 80)):
            record = stream.read(RECORD_BYTES)
            if len(record) < RECORD_BYTES:
                raise EOFError("a FITS header has no end")
            if len(text) >= MAX_HEADER_BYTES:
                raise too_long("its header", MAX_HEADER_BYTES)
            text += record
        try:
            header = fits.Header.fromstring(bytes(text))
            end = stream.tell() + header.data_size_padded
            if end < stream.tell():
                raise ValueError("its size is negative")
        except (fits.VerifyError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"a FITS header is damaged ({error}). Fetch the file again.") from None
        yield header
        stream.seek(end)


def _tables(stream: BinaryIO) -> Iterator[_Table]:
    from astropy.io import fits

    for header in _headers(stream):
        try:
            if header.get("XTENSION") not in ("BINTABLE", "TABLE") or header.get("ZTABLE"):
                continue
            # astropy parses a card only when it is asked for.
            cards = {key: header[key] for key in header if CARDS.fullmatch(key)}
            if not (0 <= cards["TFIELDS"] < 1000 and all(isinstance(cards[f"NAXIS{axis}"], int) for axis in "12")):
                raise ValueError("its sizes are impossible")
            table = _Table(cards, _names(cards))
        except (fits.VerifyError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"a FITS header is damaged ({error}). Fetch the file again.") from None
        yield table


def _names(header: Any) -> list[str]:
    return [str(header.get(f"TTYPE{number}", "")).strip() for number in range(1, header["TFIELDS"] + 1)]


def _row_type(header: Any, names: Sequence[str]) -> np.dtype:
    """A record that picks the named columns out of a row."""
    fields, offset = {}, 0
    for number, name in enumerate(_names(header), 1):
        match = re.match(r"\s*(\d*)([A-Z])", str(header.get(f"TFORM{number}")).upper())
        if not match or match[2] not in WIDTHS:
            raise InputError(f"column {name} has no valid FITS format. Write the file again.")
        repeat, code = int(match[1] or 1), match[2]
        if name in names:
            if code != "A" and (repeat != 1 or code not in (*NUMBERS, "L")):
                if header["NAXIS2"] == 1:
                    raise InputError("this is column-oriented FITS (TOPCAT's colfits). Save it as plain FITS.")
                raise InputError(f"column {name} does not hold one number a row. Give one row for each star.")
            fields[name] = (NUMBERS.get(code, f"S{repeat}"), offset)
        offset += math.ceil(repeat * WIDTHS[code])
    if offset != header["NAXIS1"]:
        raise InputError("its columns do not add up to the width of a row. Write the file again.")
    formats, offsets = zip(*fields.values(), strict=True)
    return np.dtype({"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": offset})


def _to_arrow(stored: np.ndarray, header: Any, number: int) -> pa.Array:
    if header[f"TFORM{number}"].strip().endswith("L"):
        return pa.array(stored == b"T")
    if stored.dtype.kind == "S":
        return pa.array(stored.tolist(), pa.binary())
    values = stored.astype(stored.dtype.newbyteorder("="))
    null = header.get(f"TNULL{number}")
    missing = values == null if values.dtype.kind != "f" and null is not None else None
    scale, zero = header.get(f"TSCAL{number}", 1), header.get(f"TZERO{number}", 0)
    if values.dtype == np.int64 and (scale, zero) == (1, 2**63):  # how FITS stores unsigned integers
        values = values.view(np.uint64) ^ np.uint64(2**63)
    elif (scale, zero) != (1, 0):
        values = values.astype(np.float64) * scale + zero
    return pa.array(values, mask=missing)


def _text_row_type(header: Any, numbers: dict[str, int]) -> np.dtype:
    formats, offsets = [], []
    for name, number in numbers.items():
        width = re.match(r"\s*[AIFED](\d+)", str(header.get(f"TFORM{number}")).upper())
        first = header.get(f"TBCOL{number}")
        if not width or not isinstance(first, int) or not 0 < first <= header["NAXIS1"] + 1 - int(width[1]):
            raise InputError(f"column {name} has no valid FITS format. Write the file again.")
        formats.append(f"S{width[1]}")
        offsets.append(first - 1)
    return np.dtype({"names": list(numbers), "formats": formats, "offsets": offsets, "itemsize": header["NAXIS1"]})


def _text_to_arrow(stored: np.ndarray, header: Any, number: int) -> pa.Array:
    cells = pc.ascii_trim_whitespace(pa.array(stored.tolist(), pa.binary()).cast(pa.string()))
    cells = pc.if_else(pc.equal(cells, str(header.get(f"TNULL{number}", "")).strip()), None, cells)
    has_decimals = re.search(r"\.0*[1-9]", header[f"TFORM{number}"])
    is_implied = has_decimals and pc.any(pc.match_substring_regex(cells, r"^[-+]?0*[1-9]\d*$")).as_py()
    if is_implied or (header.get(f"TSCAL{number}", 1), header.get(f"TZERO{number}", 0)) != (1, 0):
        raise InputError(
            f"column {header[f'TTYPE{number}']} is scaled text, or leaves out its decimal point. "
            "Save the file as a binary table."
        )
    return cells
