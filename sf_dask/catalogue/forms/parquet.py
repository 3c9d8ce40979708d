"""Parquet. A span is a range of row groups."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from xml.etree import ElementTree

import pyarrow as pa
import pyarrow.parquet as pq

from sf_dask.catalogue.forms import layout
from sf_dask.catalogue.forms.layout import Layout, Span, Tables
from sf_dask.errors import InputError
from sf_dask.files import File
from sf_dask.tables.choosing import Picker


def describe(file: File, pick: Picker) -> Layout:
    if file.gzipped:
        raise InputError("this is a gzipped Parquet file, whose footer cannot be reached. Unzip it.")
    with _open(file) as parquet:
        spans, start, rows = [], 0, 0
        for group in range(parquet.num_row_groups):
            rows += parquet.metadata.row_group(group).num_rows
            if rows >= layout.PART_ROWS:
                spans.append((start, group + 1))
                start, rows = group + 1, 0
        if rows:
            spans.append((start, parquet.num_row_groups))
        sizes = [sum(parquet.metadata.row_group(group).num_rows for group in range(*span)) for span in spans]
        return Layout(parquet.schema_arrow.names, _units(parquet), spans, rows=sizes)


def read(file: File, span: Span, names: Sequence[str], chunk_rows: int) -> Tables:
    with _open(file) as parquet:
        for batch in parquet.iter_batches(chunk_rows, range(*span), list(names), use_threads=False):
            yield pa.Table.from_batches([batch])


@contextmanager
def _open(file: File) -> Iterator[pq.ParquetFile]:
    with file.open() as stream:
        try:
            # A buffer makes pyarrow stream a row group, which may be the whole file.
            yield pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True)
        except OSError as error:
            if type(error) is not OSError or error.errno is not None:  # the storage failed, not the content
                raise
            raise pa.ArrowInvalid(str(error).strip()) from None


def _units(parquet: pq.ParquetFile) -> dict[str, str]:
    """Parquet has no units of its own. Writers put them on fields, in astropy's YAML or in a VOTable."""
    units = {
        field.name: value.decode(errors="replace")
        for field in parquet.schema_arrow
        for key, value in (field.metadata or {}).items()
        if key.lower() in (b"unit", b"units")
    }
    notes = (parquet.metadata.metadata or {}) | (parquet.schema_arrow.metadata or {})
    if text := notes.get(b"table_meta_yaml"):
        units |= _astropy_units(text)
    if text := notes.get(b"IVOA.VOTable-Parquet.content"):
        units |= _votable_units(text)
    return units


@lru_cache(maxsize=4)  # the files of a folder repeat it, and YAML is slow
def _astropy_units(text: bytes) -> dict[str, str]:
    from astropy.table import meta

    try:
        header = meta.get_header_from_yaml(text.decode().splitlines())
        return {column["name"]: str(column["unit"]) for column in header["datatype"] if "unit" in column}
    except (meta.YamlParseError, KeyError, TypeError, ValueError):
        raise InputError("astropy's record of its units is damaged. Write the file again.") from None


def _votable_units(text: bytes) -> dict[str, str]:
    try:
        fields = ElementTree.fromstring(text).findall(".//{*}FIELD")
    except ElementTree.ParseError:
        raise InputError("the VOTable that records its units is damaged. Write the file again.") from None
    return {field.get("name", ""): field.get("unit", "") for field in fields}
