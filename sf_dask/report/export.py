"""Tables of a store in the formats that astronomers open, under the store's own names."""

import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import xarray

from sf_dask.errors import InputError
from sf_dask.pipeline.storage import Storage
from sf_dask.survey import open_survey

Tables = Iterator[pa.Table]

_ROWS_AT_ONCE = 2**20


def _as_text(text: str, extension: str) -> str:
    """Names come from users' files. A spreadsheet must not run one, and FITS holds only ASCII."""
    if extension in ("csv", "ecsv") and text.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{text}"
    return text.encode("ascii", "backslashreplace").decode() if extension == "fits" else text


def _array(values: np.ndarray, extension: str) -> pa.Array:
    if values.dtype.kind in "OTU":
        return pa.array([_as_text(text, extension) for text in values.tolist()], pa.string())
    return pa.array(values)


def _tables(dataset: xarray.Dataset, dimension: str, extension: str) -> Tables:
    """The variables that have one value a row, a part at a time."""
    names = [str(name) for name, variable in dataset.variables.items() if variable.dims == (dimension,)]
    names.sort(key=lambda name: dataset[name].attrs["column"])
    for start in range(0, max(dataset.sizes[dimension], 1), _ROWS_AT_ONCE):
        part = dataset[names].isel({dimension: slice(start, start + _ROWS_AT_ONCE)}).compute(scheduler="synchronous")
        arrays = [_array(part[name].values, extension) for name in names]
        fields = [
            pa.field(name, array.type, metadata=_described(dataset[name]))
            for name, array in zip(names, arrays, strict=True)
        ]
        texts = {
            name: array.to_pylist() for name, array in zip(names, arrays, strict=True) if array.type == pa.string()
        }
        widths = {
            f"table::len::{name}": str(max(map(len, text), default=1)) for name, text in texts.items()
        }  # for astropy
        yield pa.table(arrays, schema=pa.schema(fields, metadata=widths))


def _described(variable: xarray.DataArray) -> dict[str, str]:
    units = variable.attrs["units"]
    return {"unit": "" if units == "1" else units, "description": variable.attrs["long_name"]}


def _write_parts(writer_type: Callable[..., Any], tables: Tables, stream: IO[bytes]) -> None:
    first = next(tables)
    with writer_type(stream, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _write_whole(astropy_format: str, tables: Tables, stream: IO[bytes]) -> None:
    from astropy.table import Column, Table

    whole, table = pa.concat_tables(tables), Table()
    for field, values in zip(whole.schema, whole.columns, strict=True):
        data = values.to_numpy().astype(str) if field.type == pa.string() else values.to_numpy()
        unit, description = (field.metadata[key].decode() for key in (b"unit", b"description"))
        table[field.name] = Column(data, unit=unit or None, description=description)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*dex")  # no unit of FITS or VOTable; astropy keeps it all the same
        if astropy_format == "ascii.ecsv":
            text = io.TextIOWrapper(stream, encoding="utf-8")
            table.write(text, format=astropy_format)
            text.detach()
        else:
            table.write(stream, format=astropy_format)


_WRITERS: dict[str, Callable[[Tables, IO[bytes]], None]] = {
    "parquet": partial(_write_parts, pyarrow.parquet.ParquetWriter),
    "csv": partial(_write_parts, pyarrow.csv.CSVWriter),
    "fits": partial(_write_whole, "fits"),
    "ecsv": partial(_write_whole, "ascii.ecsv"),
    "vot": partial(_write_whole, "votable"),
}


def check_target(path: str, overwrite: bool) -> None:
    if path.rsplit(".", 1)[-1].lower() not in _WRITERS:
        raise InputError(f"{path}: the format goes by the extension. Use one of .{', .'.join(_WRITERS)}.")
    if not overwrite and Storage.at(path).exists():
        raise InputError(f"{path} exists. Choose another name, or add --overwrite.")


def export_table(dataset: xarray.Dataset, dimension: str, path: str) -> None:
    folder, name = Storage.at(path).url.rsplit("/", 1)
    extension = name.rsplit(".", 1)[-1].lower()
    with Storage(folder).writing(name) as stream:
        _WRITERS[extension](_tables(dataset, dimension, extension), stream)


def _track_points(streams: xarray.Dataset) -> xarray.Dataset:
    """One row for each point of each track."""
    stream = streams["stream"].values.repeat(streams.sizes["point"])
    columns = {"stream": ("row", stream, streams["stream"].attrs)}
    for name, variable in streams.data_vars.items():
        if variable.dims == ("stream", "point"):
            columns[str(name).removeprefix("track_")] = "row", variable.values.ravel(), variable.attrs
    return xarray.Dataset(columns)


def export_store(store: str, targets: dict[str, str | None], overwrite: bool) -> None:
    """`targets` gives a file, or None, for each of stars, streams and tracks."""
    wanted = {table: path for table, path in targets.items() if path}
    if not wanted:
        raise InputError(f"There is nothing to export. Give a file to one of --{', --'.join(targets)}.")
    if len(set(wanted.values())) < len(wanted):
        raise InputError("Two tables would go to one file. Give each its own.")
    for path in wanted.values():
        check_target(path, overwrite)
    survey = open_survey(store)
    tables = {
        "stars": (survey.stars, "star"),
        "streams": (survey.streams, "stream"),
        "tracks": (_track_points(survey.streams), "row"),
    }
    for table, path in wanted.items():
        export_table(*tables[table], path)
