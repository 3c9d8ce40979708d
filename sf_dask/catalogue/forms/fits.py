"""FITS binary tables, plain or gzipped. A span is a range of rows.

Astropy parses the headers. It would load a remote or gzipped table whole, so the rows are streamed here.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from sf_dask.catalogue.files import File
from sf_dask.catalogue.forms.layout import Layout, Span, Tables, even_spans
from sf_dask.errors import InputError

RECORD_BYTES = 2880
MAX_BLOCK_BYTES = 2**25
NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
WIDTHS = {"L": 1, "X": 1 / 8, "A": 1, "C": 8, "M": 16, "P": 8, "Q": 16} | {
    code: np.dtype(kind).itemsize for code, kind in NUMBERS.items()
}


def describe(file: File) -> Layout:
    with file.open() as stream:
        tables = _star_tables(stream)
        header = next(tables)
        rows = header["NAXIS2"]
        if not file.gzipped:  # else only `read` gets this far
            if stream.tell() + rows * header["NAXIS1"] > file.size:
                raise EOFError("its header promises more rows than it holds")
            _refuse_more(tables)
    names = _names(header)
    units = {name: str(header.get(f"TUNIT{number}") or "") for number, name in enumerate(names, 1)}
    return Layout(names, units, [(0, rows)] if file.gzipped else even_spans(0, rows, rows))


def read(file: File, span: Span, names: Sequence[str], chunk_rows: int) -> Tables:
    start, stop = span
    with file.open() as stream:
        tables = _star_tables(stream)
        header = next(tables)
        row = _row_type(header, names)
        numbers = {name: _names(header).index(name) + 1 for name in names}
        step = max(1, min(chunk_rows, MAX_BLOCK_BYTES // row.itemsize))
        stream.seek(stream.tell() + start * row.itemsize)
        for first in range(start, stop, step):
            size = min(step, stop - first) * row.itemsize
            block = stream.read(size)
            if len(block) < size:
                raise EOFError("its header promises more rows than it holds")
            rows = np.frombuffer(block, row)
            yield pa.table({name: _to_arrow(rows[name], header, numbers[name]) for name in names})
        if file.gzipped:
            _refuse_more(tables)


def _headers(stream: BinaryIO) -> Iterator[Any]:
    """Each header, with the stream left at the start of its data."""
    from astropy.io import fits

    while (text := stream.read(RECORD_BYTES)).startswith((b"SIMPLE", b"XTENSION")):
        while not any(text.startswith(b"END     ", at) for at in range(-RECORD_BYTES, 0, 80)):
            record = stream.read(RECORD_BYTES)
            if len(record) < RECORD_BYTES:
                raise EOFError("a FITS header has no end")
            text += record
        try:
            header = fits.Header.fromstring(text)
            end = stream.tell() + header.data_size_padded
        except (fits.VerifyError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"a FITS header is damaged ({error}). Fetch the file again.") from None
        yield header
        stream.seek(end)


def _star_tables(stream: BinaryIO) -> Iterator[Any]:
    """Binary tables with a column ra. Others may hold a query's text or a survey's notes."""
    complaint: str | None = "this FITS file holds no table. Give a catalogue, not an image."
    for header in _headers(stream):
        kind = header.get("XTENSION")
        if kind == "BINTABLE" and "ra" in map(str.lower, _names(header)) and not header.get("ZTABLE"):
            complaint = None
            yield header
        elif complaint and (kind == "TABLE" or header.get("ZTABLE")):
            complaint = "its FITS table is ASCII or tile-compressed. Save it as a plain binary table."
        elif complaint and kind == "BINTABLE":
            found = ", ".join(_names(header)[:12])
            complaint = f"it has no column ra (its columns begin {found}). Use Gaia's column names."
    if complaint:
        raise InputError(complaint)


def _refuse_more(tables: Iterator[Any]) -> None:
    if next(tables, None) is not None:
        raise InputError("it holds several tables of stars. Save each that you want as a file of its own.")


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
