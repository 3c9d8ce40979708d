"""The rows of a VOTable, from the cells of TABLEDATA or the base64 of BINARY and BINARY2."""

import binascii
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sf_dask.errors import InputError
from sf_dask.limits import MAX_ROW_BYTES, too_long

NUMBERS = {"unsignedByte": "u1", "short": ">i2", "int": ">i4", "long": ">i8", "float": ">f4", "double": ">f8"}
WIDTHS = {"boolean": 1, "bit": 1 / 8, "char": 1, "unicodeChar": 2, "floatComplex": 8, "doubleComplex": 16} | {
    name: np.dtype(kind).itemsize for name, kind in NUMBERS.items()
}
TEXT = {"char": "latin-1", "unicodeChar": "utf-16-be"}


@dataclass
class Field:
    name: str
    unit: str
    datatype: str
    arraysize: str
    null: str | None = None


def _without_null(cells: pa.Array, field: Field) -> pa.Array:
    if field.null is None:
        return cells
    if pa.types.is_string(cells.type):
        return pc.if_else(pc.equal(pc.utf8_trim_whitespace(cells), field.null), None, cells)
    try:
        return pc.if_else(pc.equal(cells, pa.scalar(field.null).cast(cells.type)), None, cells)
    except pa.ArrowInvalid:  # no cell can hold it
        return cells


def from_cells(rows: list[list[str]], fields: Sequence[Field], places: Sequence[int]) -> pa.Table:
    if wrong := {len(row) for row in rows} - {len(fields)}:
        raise InputError(f"a row has {min(wrong)} cells for {len(fields)} columns. Fetch the file again.")
    return pa.table(
        {fields[at].name: _without_null(pa.array([row[at] for row in rows], pa.string()), fields[at]) for at in places}
    )


class BinaryRows:
    """A row is runs of fixed width, parted by arrays that start with their length. Only those need a loop."""

    def __init__(self, fields: Sequence[Field], places: Sequence[int], has_flags: bool) -> None:
        self._fields, self._places, self._has_flags = fields, places, has_flags
        self._text, self._bytes = "", b""
        self._runs: list[tuple[int, float]] = []  # the width of each, and of an element of the array after it
        self._where = []  # of each field: its run, its offset in that, and its width unless that varies
        offset = math.ceil(len(fields) / 8) if has_flags else 0
        for field in fields:
            if field.datatype not in WIDTHS or not re.fullmatch(r"(\d+(x\d+)*)?|\d*\*", field.arraysize):
                raise InputError(f"column {field.name} has a type or shape that is not read. Leave it out.")
            if field.arraysize.endswith("*"):
                self._where.append((len(self._runs), offset, -1))
                self._runs.append((offset, WIDTHS[field.datatype]))
                offset = 0
            else:
                width = math.ceil(math.prod(map(int, (field.arraysize or "1").split("x"))) * WIDTHS[field.datatype])
                self._where.append((len(self._runs), offset, width))
                offset += width
        self._last_run = offset

    def feed(self, text: str) -> pa.Table | None:
        """The rows that this piece of base64 completes."""
        text = self._text + "".join(text.split())
        whole = len(text) // 4 * 4
        self._text = text[whole:]
        try:
            # Some writers pad each line, and a decoder stops at the first padding.
            pieces = re.findall(r"[^=]+=*", text[:whole]) if "=" in text else [text[:whole]]
            data = self._bytes + b"".join(binascii.a2b_base64(piece, strict_mode=True) for piece in pieces)
        except ValueError as error:
            raise EOFError(f"its base64 is not valid: {error}") from None
        starts, end = self._find_runs(data)
        self._bytes = data[end:]
        if len(self._bytes) > MAX_ROW_BYTES:
            raise too_long("a row", MAX_ROW_BYTES)
        if not end:
            return None
        return pa.table({self._fields[at].name: self._column(data, starts, at) for at in self._places})

    def close(self) -> None:
        if self._text or self._bytes:
            raise EOFError("its data end within a row")

    def _find_runs(self, data: bytes) -> tuple[np.ndarray, int]:
        """Where each run of each whole row starts, and where the last row ends."""
        starts: list[int] = []
        end = 0
        while True:
            position, row = end, [end]
            for width, element in self._runs:
                position += width + 4
                position += math.ceil(int.from_bytes(data[position - 4 : position], "big") * element)
                row.append(position)
            position += self._last_run
            if not end < position <= len(data):
                return np.array(starts, np.int64).reshape(-1, len(self._runs) + 1), end
            starts += row
            end = position

    def _column(self, data: bytes, starts: np.ndarray, place: int) -> pa.Array:
        field, (run, offset, width) = self._fields[place], self._where[place]
        raw, first = np.frombuffer(data, np.uint8), starts[:, run] + offset
        missing = np.zeros(len(first), bool)
        if self._has_flags:
            missing = raw[starts[:, 0] + place // 8] & (128 >> place % 8) > 0
        if field.datatype in TEXT:
            edges = (
                zip(first + 4, starts[:, run + 1], strict=True) if width < 0 else zip(first, first + width, strict=True)
            )
            texts = [data[a:b].decode(TEXT[field.datatype], "replace").partition("\0")[0] for a, b in edges]
            cells = pa.array(texts, pa.string(), mask=missing)
        elif field.datatype == "boolean" and width == 1:
            return pa.array(np.isin(raw[first], list(b"Tt1")), mask=missing | ~np.isin(raw[first], list(b"Tt1Ff0")))
        elif field.datatype == "bit" and field.arraysize in ("", "1"):
            return pa.array(raw[first] > 0, mask=missing)
        elif field.datatype in NUMBERS and width == WIDTHS[field.datatype]:
            values = raw[first[:, None] + np.arange(width)].view(NUMBERS[field.datatype])[:, 0]
            cells = pa.array(values.astype(values.dtype.newbyteorder("=")), mask=missing)
        else:
            raise InputError(f"column {field.name} does not hold one number a row. Give one row for each star.")
        return _without_null(cells, field)
