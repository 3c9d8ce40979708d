"""Five table formats, each written a part at a time. astropy makes the headers, and pyarrow or NumPy the rows."""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import IO
from xml.sax.saxutils import escape

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet
from astropy.io import fits
from astropy.table import Column, QTable, Table, meta

Writer = Callable[[pa.Schema, Iterable[pa.Table], IO[bytes]], None]

_ROWS_AT_ONCE = 2**15
_FITS_BLOCK = 2880
_BREAKS_A_LINE = r"[\x00\n-\r\x1c-\x1e\x85\u2028\u2029]"  # for one reader or another
_NOT_ALLOWED = {
    "fits": r"[^ -~]",
    "vot": r"[\x00-\x08\x0b-\x1f\ufffe\uffff]",
    "ecsv": _BREAKS_A_LINE,
    "csv": _BREAKS_A_LINE,
}
_WITHOUT_INT8 = "fits", "vot"  # their bytes have no sign


def as_text(text: str, form: str) -> str:
    """Return a name as a format can hold it: with escapes for what it forbids, and never as a spreadsheet's formula."""
    if form in ("csv", "ecsv") and text.startswith(("=", "+", "-", "@", "\t", "\r")):
        text = f"'{text}"
    if form not in _NOT_ALLOWED:
        return text
    return re.sub(_NOT_ALLOWED[form], lambda found: found[0].encode("unicode_escape").decode(), text)


def as_column(values: np.ndarray, form: str) -> pa.Array:
    """Return the values of a variable in a type that the format has."""
    if values.dtype.kind in "OTU":
        return pa.array([as_text(text, form) for text in values.tolist()], pa.string())
    return pa.array(values.astype(np.int16) if values.dtype == np.int8 and form in _WITHOUT_INT8 else values)


def schema_of(columns: dict[str, pa.Array], described: dict[str, tuple[str, str]]) -> pa.Schema:
    """Describe a table, given each column's unit and meaning. A column of text must be whole, as it sets the width."""
    fields, widths = [], {}
    for name, values in columns.items():
        unit, meaning = described[name]
        fields.append(
            pa.field(name, values.type, metadata={"unit": "" if unit == "1" else unit, "description": meaning})
        )
        if values.type == pa.string():
            widths[f"table::len::{name}"] = str(max([1, *map(len, values.to_pylist())]))  # astropy's key
    return pa.schema(fields, metadata=widths)


def _empty_table(schema: pa.Schema) -> Table:
    table = Table()
    for field in schema:
        is_text = field.type == pa.string()
        dtype = (
            f"U{int(schema.metadata[f'table::len::{field.name}'.encode()])}"
            if is_text
            else field.type.to_pandas_dtype()
        )
        unit, description = (field.metadata[key].decode() for key in (b"unit", b"description"))
        table[field.name] = Column(np.empty(0, dtype), unit=unit or None, description=description or None)
    return table


def _without_rows(table: Table, astropy_format: str) -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*dex")  # no unit of FITS or VOTable
        table.write(content, format=astropy_format)
    return content.getvalue()


def fits_header(schema: pa.Schema) -> fits.Header:
    """Return the header of a FITS table with these columns and no rows."""
    # FITS has no dex, but astropy keeps a quantity's unit in the header's comments. The other columns must not be
    # quantities, as astropy would no longer mask their NaNs.
    table, standard_units = _empty_table(schema), {}
    for number, column in enumerate(table.itercols(), 1):
        if column.unit not in (None, "dex"):
            standard_units[number], column.unit = column.unit.to_string("fits"), None
    header = fits.getheader(io.BytesIO(_without_rows(QTable(table), "fits")), 1)
    for number, unit in standard_units.items():
        header.set(f"TUNIT{number}", unit, after=f"TFORM{number}")
    return header


def _batches(parts: Iterable[pa.Table]) -> Iterator[pa.RecordBatch]:
    return chain.from_iterable(part.to_batches(_ROWS_AT_ONCE) for part in parts if len(part))


def write_parquet(schema: pa.Schema, parts: Iterable[pa.Table], stream: IO[bytes]) -> None:
    for_astropy = {b"table_meta_yaml": "\n".join(meta.get_yaml_from_table(_empty_table(schema)))}
    with pyarrow.parquet.ParquetWriter(stream, schema.with_metadata((schema.metadata or {}) | for_astropy)) as writer:
        for part in parts:
            writer.write_table(part)


def _cells(values: pa.Array, protect: Callable[[str], str]) -> pa.Array:
    """Spell out a column. A float gets the fewest digits that read back as it, and never looks like an integer."""
    if values.type == pa.string():
        return pa.array(map(protect, values.to_pylist()), pa.string())
    cells = values.cast(pa.string())
    if not pa.types.is_floating(values.type):
        return cells
    is_whole = pc.ascii_is_decimal(pc.ascii_ltrim(cells, "-"))
    return pc.if_else(is_whole, pc.binary_join_element_wise(cells, ".0", ""), cells)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _write_lines(parts: Iterable[pa.Table], stream: IO[bytes], delimiter: str) -> None:
    for batch in _batches(parts):
        rows = pc.binary_join_element_wise(*(_cells(values, _quoted) for values in batch.columns), delimiter)
        stream.write("".join(f"{row}\n" for row in rows.to_pylist()).encode())


def write_csv(schema: pa.Schema, parts: Iterable[pa.Table], stream: IO[bytes]) -> None:
    stream.write(f"{','.join(map(_quoted, schema.names))}\n".encode())
    _write_lines(parts, stream, ",")


def write_ecsv(schema: pa.Schema, parts: Iterable[pa.Table], stream: IO[bytes], delimiter: str = " ") -> None:
    header = io.StringIO()
    _empty_table(schema).write(header, format="ascii.ecsv", delimiter=delimiter)
    stream.write(header.getvalue().encode())
    _write_lines(parts, stream, delimiter)


def write_fits(schema: pa.Schema, parts: Iterable[pa.Table], stream: IO[bytes]) -> None:
    header = fits_header(schema)
    row = fits.BinTableHDU.fromstring(header.tostring().encode()).columns.dtype.newbyteorder(">")
    stream.write(fits.PrimaryHDU().header.tostring().encode())
    start = stream.tell()
    stream.write(header.tostring().encode())
    for batch in _batches(parts):
        rows = np.empty(len(batch), row)
        for name in schema.names:
            rows[name] = batch[name].to_numpy(zero_copy_only=False)
        stream.write(rows.tobytes())
        header["NAXIS2"] += len(rows)
    stream.write(bytes(-stream.tell() % _FITS_BLOCK))
    stream.seek(start)  # only now is the number of rows known
    stream.write(header.tostring().encode())


def _votable_cells(values: pa.Array) -> pa.Array:
    cells = _cells(values, escape)
    if pa.types.is_floating(values.type):
        for ours, theirs in ("nan", "NaN"), ("inf", "+Inf"), ("-inf", "-Inf"):
            cells = pc.if_else(pc.equal(cells, ours), theirs, cells)
    return cells


def write_votable(schema: pa.Schema, parts: Iterable[pa.Table], stream: IO[bytes]) -> None:
    head, closing, tail = _without_rows(_empty_table(schema), "votable").rpartition(b"</TABLE>")
    stream.write(head + b"<DATA><TABLEDATA>\n")
    for batch in _batches(parts):
        rows = pc.binary_join_element_wise(*map(_votable_cells, batch.columns), "</TD><TD>")
        stream.write("".join(f"<TR><TD>{row}</TD></TR>\n" for row in rows.to_pylist()).encode())
    stream.write(b"</TABLEDATA></DATA>\n" + closing + tail)


WRITERS: dict[str, Writer] = {
    "parquet": write_parquet,
    "csv": write_csv,
    "fits": write_fits,
    "ecsv": write_ecsv,
    "vot": write_votable,
}
