"""Write a mock a part at a time. The catalogue and its truth appear whole or not at all."""

import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from sf_dask.catalogue.columns import QUANTITIES
from sf_dask.errors import InputError

Tables = Iterator[pa.Table]

ROWS_AT_ONCE = 250_000
TABLES_PER_FILE = 4
FITS_RECORD_BYTES = 2880
PART_NAME = re.compile(r"part-\d+\.parquet")


def truth_path(out: Path) -> Path:
    """Beside the catalogue, even a folder, so that a pattern for its parts does not catch the truth."""
    return out.with_name(f"{out.name}.truth.csv")


def check_target(out: Path, overwrite: bool) -> None:
    if out.suffix.lower() not in _WRITERS:
        raise InputError(
            f"--out {out}: the format is unknown. Use .parquet, .csv, .fits, or no extension for a folder."
        )
    for path in (out, truth_path(out)):
        if path.is_dir():
            if path.suffix or not all(PART_NAME.fullmatch(entry.name) for entry in path.iterdir()):
                raise InputError(f"{path} is a folder, and not one of a mock's parts. Choose another --out.")
        elif path.exists() and not path.suffix:
            raise InputError(f"{path} is a file, but an --out without an extension is a folder. Choose another.")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Choose another --out, or add --overwrite.")


@contextmanager
def staging(out: Path, overwrite: bool) -> Iterator[Path]:
    """A path to write in place of `out`, with its own `truth_path`. Both are moved in on success."""
    check_target(out, overwrite)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(".partial", ".", out.parent))
    except OSError as error:
        raise InputError(f"--out {out}: its folder cannot be written to: {error.strerror}. Choose another.") from None
    try:
        staged = folder / out.name
        yield staged
        for path in filter(Path.is_file, folder.rglob("*")):
            with path.open("rb") as stream:
                os.fsync(stream.fileno())
        check_target(out, overwrite)  # it may have appeared since
        truth_path(out).unlink(missing_ok=True)  # an old truth must never stand beside a new catalogue
        if out.is_dir():
            out.rename(folder / f"{out.name}.old")
        staged.replace(out)
        truth_path(staged).replace(truth_path(out))
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def write_catalogue(parts: Iterable[pd.DataFrame], path: Path) -> int:
    """Returns the number of rows."""
    sizes = []

    def counted() -> Tables:
        for table in _tables(parts):
            sizes.append(len(table))
            yield table

    _WRITERS[path.suffix.lower()](counted(), path)
    return sum(sizes)


def _tables(parts: Iterable[pd.DataFrame]) -> Tables:
    """Small parts joined, since the reader works by row group."""
    held, rows, written = [], 0, 0
    for part in filter(len, parts):
        held.append(part)
        rows += len(part)
        if rows - written >= ROWS_AT_ONCE:
            yield _table(held)
            held, written = [], rows
    if held:
        yield _table(held)
    elif not rows:
        raise InputError("The mock has no stars. Raise --radius, --density or --mag-limit.")


def _table(parts: list[pd.DataFrame]) -> pa.Table:
    """In single precision wherever the search reads no more."""
    stars = pd.concat(parts)
    kinds = {"source_id": pa.int64(), "ra": pa.float64(), "dec": pa.float64()}
    fields = [pa.field(name, kinds.get(name, pa.float32()), metadata={"unit": QUANTITIES[name].unit}) for name in stars]
    arrays = [pa.array(stars[field.name].to_numpy(field.type.to_pandas_dtype()), from_pandas=True) for field in fields]
    return pa.table(arrays, schema=pa.schema(fields))


def _write_arrow(writer_type: Callable[..., Any], tables: Tables, path: Path) -> None:
    first = next(tables)
    with writer_type(str(path), first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)


def _write_parquet(tables: Tables, path: Path) -> None:
    _write_arrow(partial(pyarrow.parquet.ParquetWriter, use_dictionary=False), tables, path)


def _write_folder(tables: Tables, path: Path) -> None:
    path.mkdir()
    for number, first in enumerate(tables):
        _write_parquet(chain([first], islice(tables, TABLES_PER_FILE - 1)), path / f"part-{number:05}.parquet")


def _write_fits(tables: Tables, path: Path) -> None:
    """Astropy writes only whole tables, so the rows are streamed and the header's count is mended afterwards."""
    from astropy.io import fits

    first = next(tables)
    row = np.dtype([(field.name, np.dtype(field.type.to_pandas_dtype()).newbyteorder(">")) for field in first.schema])
    header = fits.BinTableHDU(np.empty(0, row)).header
    for number, name in enumerate(first.column_names, 1):
        if unit := QUANTITIES[name].unit:
            header[f"TUNIT{number}"] = unit
    primary = fits.PrimaryHDU().header.tostring()
    with path.open("wb") as stream:
        stream.write((primary + header.tostring()).encode())
        for table in chain([first], tables):
            stream.write(np.rec.fromarrays([column.to_numpy() for column in table.columns], dtype=row).tobytes())
            header["NAXIS2"] += len(table)
        stream.write(bytes(-stream.tell() % FITS_RECORD_BYTES))
        stream.seek(len(primary))
        stream.write(header.tostring().encode())


_WRITERS: dict[str, Callable[[Tables, Path], None]] = {
    ".parquet": _write_parquet,
    ".csv": partial(_write_arrow, pyarrow.csv.CSVWriter),
    ".fits": _write_fits,
    "": _write_folder,
}
