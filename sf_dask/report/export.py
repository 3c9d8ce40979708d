"""A store's results as the files that astronomers open, under the store's own names."""

import gzip
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import xarray

from sf_dask.errors import InputError
from sf_dask.report.export_cuts import UNCUT, Cut, make_cut
from sf_dask.report.export_galstreams import galstreams_files
from sf_dask.report.export_map import choose_layers, healpix_file
from sf_dask.report.export_tables import WRITERS, as_text, schema_of, write_ecsv
from sf_dask.store.storage import Storage
from sf_dask.survey import open_survey

_ROWS_AT_ONCE = 2**20
_TABLE_FORMS = {form: form for form in WRITERS} | {"fit": "fits", "xml": "vot", "votable": "vot"}
_MAP_ENDINGS = ".fits", ".fit", ".fits.gz"


@contextmanager
def _writing(path: str) -> Iterator[IO[bytes]]:
    """The file appears whole or not at all. A remote one waits on disk, as it may not fit in memory."""
    target = Storage.at(path)
    folder, name = target.url.rsplit("/", 1)
    if target.is_local:
        with Storage(folder).writing(name) as stream:
            yield stream
        return
    with tempfile.TemporaryDirectory() as scratch:
        with Path(scratch, "export").open("wb") as stream:
            yield stream
        target.filesystem.put_file(stream.name, target.url)


def _form_of(path: str) -> str:
    if (extension := path.rsplit(".", 1)[-1].lower()) not in _TABLE_FORMS:
        raise InputError(f"{path}: the format goes by the extension. Use one of .{', .'.join(WRITERS)}.")
    return _TABLE_FORMS[extension]


def _check_free(path: str, overwrite: bool) -> None:
    target = Storage.at(path)
    if target.filesystem.isdir(target.url):
        raise InputError(f"{path} is a folder. Name a file.")
    if target.is_local and (blocking := next(filter(Path.is_file, Path(target.url).parents), None)):
        raise InputError(f"{blocking} is a file, not a folder. Choose another name.")
    if not overwrite and target.exists():
        raise InputError(f"{path} exists. Choose another name, or add --overwrite.")


def check_target(path: str, overwrite: bool) -> None:
    _form_of(path)
    _check_free(path, overwrite)


def _array(values: np.ndarray, form: str) -> pa.Array:
    if values.dtype.kind in "OTU":
        return pa.array([as_text(text, form) for text in values.tolist()], pa.string())
    return pa.array(values)


def export_table(dataset: xarray.Dataset, dimension: str, path: str, cut: Cut = UNCUT) -> int:
    """Write the variables that have one value a row, a part at a time. Returns the number of rows."""
    form, written = _form_of(path), 0
    names = [str(name) for name, variable in dataset.variables.items() if variable.dims == (dimension,)]
    names.sort(key=lambda name: dataset[name].attrs["column"])
    samples = {
        name: _array(
            dataset[name].values if dataset[name].dtype.kind in "OTU" else np.empty(0, dataset[name].dtype), form
        )
        for name in names
    }
    schema = schema_of(
        samples, {name: (dataset[name].attrs["units"], dataset[name].attrs["long_name"]) for name in names}
    )

    def parts() -> Iterator[pa.Table]:
        nonlocal written
        for start in range(0, dataset.sizes[dimension], _ROWS_AT_ONCE):
            part = dataset[names].isel({dimension: slice(start, start + _ROWS_AT_ONCE)})
            if (kept := cut.keeps(part)).any():
                written += int(kept.sum())
                columns = (
                    part.variables[name].to_base_variable().compute(scheduler="synchronous").values[kept]
                    for name in names
                )
                yield pa.table([_array(values, form) for values in columns], schema=schema)

    with _writing(path) as stream:
        WRITERS[form](schema, parts(), stream)
    return written


def _track_points(streams: xarray.Dataset) -> xarray.Dataset:
    """One row for each point of each track."""
    stream = streams["stream"].values.repeat(streams.sizes["point"])
    columns = {"stream": ("row", stream, streams["stream"].attrs)}
    for name, variable in streams.data_vars.items():
        if variable.dims == ("stream", "point"):
            columns[str(name).removeprefix("track_")] = "row", variable.values.ravel(), variable.attrs
    return xarray.Dataset(columns)


def _export_map(layers: xarray.Dataset, path: str, unseen: bool) -> None:
    with _writing(path) as stream:
        if path.lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", fileobj=stream) as packed:
                healpix_file(layers, unseen).writeto(packed)
        else:
            healpix_file(layers, unseen).writeto(stream)


def _check_targets(wanted: dict[str, str], overwrite: bool) -> None:
    if len({Storage.at(path).url for path in wanted.values()}) < len(wanted):
        raise InputError("Two tables would go to one file. Give each its own.")
    for kind, path in wanted.items():
        if kind == "map":
            if not path.lower().endswith(_MAP_ENDINGS):
                raise InputError(f"{path}: a map is written as HEALPix FITS. End its name in .fits or .fits.gz.")
            _check_free(path, overwrite)
        elif kind != "galstreams":
            check_target(path, overwrite)


def export_store(
    store: str,
    targets: dict[str, str | None],
    overwrite: bool,
    min_significance: float | None = None,
    stream: Sequence[str] = (),
    mh: float | None = None,
    age: float | None = None,
    min_membership: float | None = None,
    unseen: bool = False,
) -> str:
    """`targets` gives a path, or None, for stars, streams, tracks, map and galstreams. Says what was written.

    Whatever can be refused is refused before the first file is written.
    """
    wanted = {kind: path for kind, path in targets.items() if path}
    if not wanted:
        raise InputError(f"There is nothing to export. Give a file to one of --{', --'.join(targets)}.")
    if "map" not in wanted and (mh, age) != (None, None):
        raise InputError("--mh and --age choose the SSP of a map. Add --map F, or leave them out.")
    if set(wanted) == {"map"} and (stream or min_significance is not None):
        raise InputError("--stream and --min-significance cut tables and tracks, not a map. Leave them out.")
    if "stars" not in wanted and min_membership is not None:
        raise InputError("--min-membership cuts the table of stars. Add --stars F, or leave it out.")
    _check_targets(wanted, overwrite)
    survey = open_survey(store)
    cut, layers = make_cut(survey, min_significance, stream, min_membership), choose_layers(survey.maps, mh, age)
    streams = survey.streams.isel(stream=cut.keeps(survey.streams))
    folder = wanted.get("galstreams")
    files = {f"{folder}/{name}": table for name, table in galstreams_files(streams).items()} if folder else {}
    for path in files:
        _check_free(path, overwrite)

    tables = {
        "stars": (survey.stars, "star", cut),
        "streams": (streams, "stream", UNCUT),
        "tracks": (_track_points(streams), "row", UNCUT),
    }
    said = [
        f"{wanted[kind]}: {_counted(export_table(rows, dimension, wanted[kind], its_cut), dimension)}"
        for kind, (rows, dimension, its_cut) in tables.items()
        if kind in wanted
    ]
    if "map" in wanted:
        _export_map(layers, wanted["map"], unseen)
        said.append(f"{wanted['map']}: {', '.join(map(str, layers))} in {layers.sizes['cell']:,} cells")
    for path, table in files.items():
        with _writing(path) as file:
            write_ecsv(table.schema, [table], file, delimiter=",")
    if folder:
        said.append(f"{folder}: {_counted(streams.sizes['stream'], 'track')}")
    return "\n".join(said)


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
