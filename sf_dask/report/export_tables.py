"""Five table formats, each written a part at a time. astropy makes the headers, and pyarrow or NumPy the rows."""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import IO, Any
from xml.sax.saxutils import escape

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
from astropy.io import fits
from astropy.table import Column, Table, meta

Writer = Callable[[pa.Schema, Iterable[pa.Table], IO[bytes]], None]

_ROWS_AT_ONCE = 2**15
_FITS_BLOCK = 2880
_NOT_ALLOWED = {
    "fits": r"[^ -~]",
    "vot": r"[\x00-\x08\x0b-\x1f\ufffe\uffff]",
    "ecsv": r"[\n-\r\x1c-\x1e\x85\u2028\u2029]",
}


def as_text(text: str, form: str) -> str:
    """Names come from users' files. A spreadsheet must not run one, and no format takes every character."""
    if form in ("csv", "ecsv") and text.startswith(("=", "+", "-", "@", "\t", "\r")):
        text = f"'{text}"
    if form not in _NOT_ALLOWED:
        return text
    return re.sub(_NOT_ALLOWED[form], lambda found: found[0].encode("unicode_escape").decode(), text)


def schema_of(columns: dict[str, pa.Array], described: dict[str, tuple[str, str]]) -> pa.Schema:
    """`described` gives each column's unit and meaning. A column of text must be whole, as it sets the width."""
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


def _without_rows(schema: pa.Schema, astropy_format: str) -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*dex")  # no unit of FITS or VOTable
        _empty_table(schema).write(content, format=astropy_format)
    return content.getvalue()


def _batches(parts: Iterable[pa.Table]) -> Iterator[pa.RecordBatch]:
    return chain.from_iterable(part.to_batches(_ROWS_AT_ONCE) for part in parts if len(part))


def write_parquet(schema: pa.Schema, parts: Iterable[pa.Table], stream: IO[bytes]) -> None:
    for_astropy = {b"table_meta_yaml": "\n".join(meta.get_yaml_from_table(_empty_table(schema)))}
    with pyarrow.parquet.ParquetWriter(stream, schema.with_metadata((schema.metadata or {}) | for_astropy)) as writer:
        for part in parts:
            writer.write_table(part)


def write_csv(schema: pa.Schema, parts: Iterable[pa.Table], stream: IO[bytes], **options: Any) -> None:
    with pyarrow.csv.CSVWriter(stream, schema, write_options=pyarrow.csv.WriteOptions(**options)) as writer:
        for part in parts:
            writer.write_table(part)


def write_ecsv(schema: pa.Schema, parts: Iterable[pa.Table], stream: IO[bytes], delimiter: str = " ") -> None:
    header = io.StringIO()
    _empty_table(schema).write(header, format="ascii.ecsv", delimiter=delimiter)
    stream.write(header.getvalue().encode())
    write_csv(schema, parts, stream, include_header=False, delimiter=delimiter)


def write_fits(schema: pa.Schema, parts: Iterable[pa.Table], stream: IO[bytes]) -> None:
    with fits.open(io.BytesIO(_without_rows(schema, "fits"))) as (primary, table):
        stream.write(primary.header.tostring().encode())
        header, row = table.header.copy(), table.columns.dtype.newbyteorder(">")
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
    if values.type == pa.string():
        return pa.array([escape(text) for text in values.to_pylist()], pa.string())
    cells = values.cast(pa.string())
    if pa.types.is_floating(values.type):
        for ours, theirs in ("nan", "NaN"), ("inf", "+Inf"), ("-inf", "-Inf"):
            cells = pc.if_else(pc.equal(cells, ours), theirs, cells)
    return cells


def write_votable(schema: pa.Schema, parts: Iterable[pa.Table], stream: IO[bytes]) -> None:
    head, closing, tail = _without_rows(schema, "votable").rpartition(b"</TABLE>")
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
