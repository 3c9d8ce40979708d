"""Split the rows of a text table into cells. They stay text: one odd cell must not turn identifiers into floats."""

import csv
import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sf_dask.errors import InputError
from sf_dask.tables.header import Header

_OPEN_QUOTE = "a quoted cell runs over the end of its line. Close the quote or remove the break."
_BORDER = re.compile(rb"\+[-+=]{3,}\+\s*")  # of TOPCAT's text, and of databases'
_LAST_LINE = "end"  # which a quote that is never closed would swallow
_REMEDIES = {
    ",": "Write decimals with a point, and put a name that has a comma in quotes.",
    " ": "Put a name that has a space in quotes, and write nan for a missing value.",
}


class RowWidthError(InputError):
    """A row, counted from 0, has too many cells or too few."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


def read_cells(block: bytes, header: Header, places: Sequence[int], starts_with_text: bool = False) -> pa.Table | None:
    """The columns at `places` of a block of a large file, whose rows must all be whole. None if it holds no row."""
    block = _single_spaced(block, header)
    # Tidying is too slow to do for every block.
    table = _if_regular(block, header, places) if header.line not in block and b"#" not in block else None
    if table is None or all(pc.any(pc.equal(column, "")).as_py() for column in table.columns):
        table = _tidy_cells(block, header, places, starts_with_text)
    return table if table is not None and len(table) else None


def read_typed_rows(rows: Sequence[str], header: Header) -> pa.Table:
    """Every column of rows that a person may have typed: with spaces before quotes, or no empty cells at the end."""
    block, width = _single_spaced("\n".join(rows).encode(), header), len(header.names)
    if b'"' not in block and (table := _if_regular(block, header, range(width))) is not None:
        return table
    try:
        lines = [*(line.decode() for line in block.splitlines()), _LAST_LINE]
        *split, last = csv.reader(lines, delimiter=header.separator, skipinitialspace=True)
    except csv.Error as error:
        raise InputError(f"it cannot be read as a table ({error}). Mend that row.") from None
    if last != [_LAST_LINE]:
        raise InputError(_OPEN_QUOTE)
    for row, cells in enumerate(split):
        # Spaces cannot mark an empty cell, so a short row would shift its values into other columns.
        if any(cells[width:]) or (header.separator == " " and len(cells) != width):
            remedy = _REMEDIES.get(header.separator, "Mend that row.")
            cause = f"row {row + 1} has {len(cells)} values for {width} columns"
            raise RowWidthError(f"it cannot be read: {cause}. {remedy}", row)
        cells += [""] * (width - len(cells))
    return pa.table({str(place): pa.array([cells[place] for cells in split], pa.string()) for place in range(width)})


def _single_spaced(block: bytes, header: Header) -> bytes:
    if header.separator != " ":
        return block

    def tidied(line: bytes) -> bytes:
        words, width = line.split(), len(header.names)
        has_empty_cells = header.is_single_spaced and 0 < len(words) < width == line.count(b" ") + 1
        return line if has_empty_cells else b" ".join(words)

    return b"\n".join(map(tidied, block.splitlines()))


def _if_regular(block: bytes, header: Header, places: Sequence[int]) -> pa.Table | None:
    try:
        return _cells(block, header, places, len(header.names))
    except pa.ArrowInvalid:
        return None


def _tidy_cells(block: bytes, header: Header, places: Sequence[int], starts_with_text: bool) -> pa.Table | None:
    """Without empty rows, comments, the header of a file that was appended, and a separator at the end of each row."""
    separator, width = header.separator.encode(), len(header.names)
    may_be_label = (starts_with_text or 0 not in places) and header.separator != " "  # such as "#12"
    lines = [
        line
        for line in block.splitlines()
        if line.strip(b' \t"\x1a' + separator)
        and not _BORDER.fullmatch(line)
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
        return _cells(b"\n".join(lines), header, places, width)
    except pa.ArrowInvalid as error:
        cause = re.sub(r"Row #\d+: ", "", str(error))[:200]  # it counts from the block, not the file
        if "UTF8" in cause:
            raise InputError("a column of numbers holds bytes that are not text. Fetch the file again.") from None
        raise InputError(f"a row does not fit the header ({cause}). Mend the row, or fetch the file again.") from None


def _cells(block: bytes, header: Header, places: Sequence[int], width: int) -> pa.Table:
    wanted = list(map(str, places))
    table = pyarrow.csv.read_csv(
        pa.BufferReader(block),
        pyarrow.csv.ReadOptions(
            column_names=[str(place) for place in range(width)], use_threads=False, block_size=len(block) + 1
        ),
        pyarrow.csv.ParseOptions(delimiter=header.separator),
        pyarrow.csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())),
    )
    # A stray quote swallows the rows after it without a parse error.
    if b'"' in block and len(table) != sum(1 for line in block.splitlines() if line.strip()):
        raise InputError(_OPEN_QUOTE)
    return table
