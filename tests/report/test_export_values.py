"""Every variable of the store's schema, in every format, as other libraries read it back.

The survey is made from the schema alone, with awkward values, so a new variable or type is covered by itself.
"""

import errno
import os
from dataclasses import replace

import fsspec
import healpy
import numpy as np
import pandas as pd
import pyarrow.csv
import pyarrow.parquet
import pytest
import xarray
from astropy import units
from astropy.io import fits
from astropy.table import Table

from sf_dask import Survey
from sf_dask.report import export, export_tables
from sf_dask.report.export import export_store
from sf_dask.store import schema
from sf_dask.streams.known.tracks import read_tracks

# What earlier tests left open may be collected during these.
pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")

FORMS = list(export_tables.WRITERS)
TABLES = ["stars", "streams", "tracks"]
LINES = "csv", "ecsv"

# Each text, and what it becomes in the formats that cannot hold it.
TEXTS = {
    "GD-1": {},
    "": {},
    "# no comment": {},
    "a, \"b\"  'c' \\": {},
    "</TD>]]>&amp;<!--": {},
    "007": {},
    "nan": {},
    "long " * 60 + "name": {},
    "Gjöll 星 😀": {"fits": r"Gj\xf6ll \u661f \U0001f600"},
    "a\tb": {"fits": r"a\tb"},
    "a\n#b": dict.fromkeys(("fits", *LINES), r"a\n#b"),
    "a\u2028b": dict.fromkeys(("fits", *LINES), r"a\u2028b"),
    "a\rb\0c": dict.fromkeys(("fits", "vot", *LINES), r"a\rb\x00c"),
    **{formula: dict.fromkeys(LINES, f"'{formula}") for formula in ("=1+1", "+A1", "-A1", "@SUM(A1)")},
}
TEXT_COLUMNS = {name for name, each in (schema.STARS | schema.STREAMS).items() if each.dtype == "str"}
SIZES = {"star": 40, "stream": len(TEXTS), "point": 3, "cell": 48}


def awkward(dtype, size, rng):
    """The type's extremes, and random values that need all of its digits, in a random order."""
    if dtype == "str":
        return rng.permutation(np.resize(np.array(list(TEXTS), object), size)).astype(np.dtypes.StringDType())
    if np.dtype(dtype).kind == "f":
        limits = np.finfo(dtype)
        special = [np.nan, np.inf, -np.inf, -0.0, 12, 0.1, limits.max, limits.min, limits.tiny, 1e-44]
        random = rng.normal(size=size) * 10.0 ** rng.integers(-12, 20, size)
    else:
        limits = np.iinfo(dtype)
        special, random = [limits.min, limits.max, -1, 0, 1], rng.integers(limits.min, limits.max, size)
    return rng.permutation(np.concatenate([np.array(special, dtype), random.astype(dtype)])[:size])


def group(variables, dimension):
    rng, arrays = np.random.default_rng(0), {}
    for column, (name, variable) in enumerate(variables.items()):
        dimensions = (*variable.dimensions, dimension) if dimension == "cell" else (dimension, *variable.dimensions)
        shape = [SIZES.get(each, 1) for each in dimensions]
        attrs = {"units": variable.units, "long_name": variable.meaning, "column": column}
        arrays[name] = dimensions, awkward(variable.dtype, np.prod(shape), rng).reshape(shape), attrs
    return xarray.Dataset(arrays)


@pytest.fixture(scope="module")
def survey():
    maps = group(schema.MAPS, "cell").assign_coords(mh=[-1.5], age=[12.0], cell_ids=("cell", range(48), {"level": 1}))
    return Survey(group(schema.STARS, "star"), maps, group(schema.STREAMS, "stream"), {})


@pytest.fixture
def write(monkeypatch, tmp_path):
    """Export a survey into the test's folder, in several parts, each of several batches."""
    monkeypatch.setattr(export, "_ROWS_AT_ONCE", 16)
    monkeypatch.setattr(export_tables, "_ROWS_AT_ONCE", 9)
    monkeypatch.chdir(tmp_path)

    def write(survey, targets, **options):
        monkeypatch.setattr(export, "open_survey", lambda store: survey)
        return export_store("store", targets, True, **options)

    return write


def columns_of(survey, table):
    """What a table should hold, in order: each column's declaration and values."""
    if table != "tracks":
        held = getattr(survey, table).variables
        return {name: (each, held[name].values) for name, each in schema.GROUPS[table].items() if not each.dimensions}
    held = survey.streams.variables
    return {"stream": (schema.STREAMS["stream"], held["stream"].values.repeat(SIZES["point"]))} | {
        name.removeprefix("track_"): (each, held[name].values.ravel())
        for name, each in schema.STREAMS.items()
        if each.dimensions == ("point",)
    }


def unmasked(column):
    """astropy masks NaN and empty text in some formats. Nothing else may be masked."""
    if column.dtype.kind in "SU":
        return np.ma.filled(column.astype(str), "")
    assert column.dtype.kind == "f" or not np.ma.is_masked(column), column.name
    return np.asarray(column.filled(np.nan) if np.ma.is_masked(column) else column)


def with_astropy(path):
    return {name: unmasked(column) for name, column in Table.read(path).columns.items()}


def with_fits(path):
    with fits.open(path, memmap=False) as file:
        file.verify("exception")
        return {name: np.array(file[1].data[name]) for name in file[1].columns.names}


def with_pandas(path):
    if path.endswith("parquet"):
        frame = pd.read_parquet(path)
    else:
        numbers = {name: ["nan"] for name in pd.read_csv(path, nrows=0) if name not in TEXT_COLUMNS}
        frame = pd.read_csv(path, keep_default_na=False, na_values=numbers)  # or an empty name would be NaN
    return {name: column.to_numpy() for name, column in frame.items()}


def with_pyarrow(path):
    table = pyarrow.parquet.read_table(path) if path.endswith("parquet") else pyarrow.csv.read_csv(path)
    return {name: table[name].to_numpy() for name in table.column_names}


READERS = {
    "parquet": [with_astropy, with_pandas, with_pyarrow],
    "csv": [with_astropy, with_pandas, with_pyarrow],
    "fits": [with_astropy, with_fits],
}


def type_in(form, dtype):
    """CSV tells only integers from floats, and FITS and VOTable have no signed byte."""
    if form == "csv":
        return np.dtype(f"{dtype[0]}8")
    return np.dtype("i2" if dtype == "i1" and form in ("fits", "vot") else dtype)


def assert_same_numbers(read, held, name):
    read = read.astype(held.dtype) if held.dtype.kind == "f" else read  # text has the digits of the store's type
    np.testing.assert_array_equal(read, held, name)
    np.testing.assert_array_equal(np.signbit(read[held == 0]), np.signbit(held[held == 0]), name)


def assert_described(path, form, columns):
    for column in Table.read(path).itercols():
        declared = columns[column.name][0]
        # astropy makes a unit of its own for a VOTable's dex, so units are compared by name.
        assert str(column.unit or "") == str(units.Unit(declared.units)), column.name
        assert column.description.split() == declared.meaning.split(), column.name
        assert declared.dtype == "str" or column.dtype.newbyteorder("=") == type_in(form, declared.dtype), column.name


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("table", TABLES)
def test_a_table_reads_back_with_the_same_values_types_and_units(survey, write, table, form):
    write(survey, {table: (path := f"table.{form}")})
    columns = columns_of(survey, table)
    for reader in READERS.get(form, [with_astropy]):
        read = reader(path)
        assert list(read) == list(columns)
        for name, (declared, held) in columns.items():
            if declared.dtype == "str":
                assert read[name].tolist() == [TEXTS[text].get(form, text) for text in held], name
            else:
                assert read[name].dtype.newbyteorder("=") == type_in(form, declared.dtype), name
                assert_same_numbers(read[name], held, name)
    if form != "csv":
        assert_described(path, form, columns)


def test_astropy_masks_the_nans_of_a_fits_table(survey, write):
    write(survey, {"stars": "stars.fits"})
    np.testing.assert_array_equal(Table.read("stars.fits")["phi1"].mask, np.isnan(survey.stars["phi1"]))


@pytest.mark.parametrize("form", FORMS)
def test_a_table_without_rows_keeps_its_columns(survey, write, form):
    empty = replace(survey, stars=survey.stars.isel(star=[]), streams=survey.streams.isel(stream=[]))
    write(empty, {table: f"{table}.{form}" for table in TABLES})
    for table in TABLES:
        path, columns = f"{table}.{form}", columns_of(empty, table)
        for reader in READERS.get(form, [with_astropy]):
            assert [(name, len(values)) for name, values in reader(path).items()] == [(name, 0) for name in columns]
        if form != "csv":
            assert_described(path, form, columns)


def test_whole_floats_stay_floats_in_csv(survey, write):
    stars = survey.stars.copy(deep=True)
    stars.variables["age"].values[:], stars.variables["mh"].values[:] = 12, -2
    write(replace(survey, stars=stars), {"stars": "stars.csv"})
    for reader in READERS["csv"]:
        read = reader("stars.csv")
        assert read["age"].dtype == read["mh"].dtype == float and set(read["age"]) | set(read["mh"]) == {12, -2}


@pytest.mark.parametrize("unseen", [False, True])
@pytest.mark.parametrize(("path", "mh"), [("best.fits", None), ("one.fits.gz", -1.5)])
def test_a_map_reads_back_with_the_same_values_types_and_units(survey, write, path, mh, unseen):
    write(survey, {"map": path}, mh=mh, unseen=unseen)
    table, by_healpy = Table.read(path), healpy.read_map(path, field=None, nest=True, dtype=np.float64)
    layers = {name: name for name, each in schema.MAPS.items() if bool(each.dimensions) == bool(mh)}
    layers.setdefault("significance", "best_significance")
    assert set(table.colnames) == set(layers)
    for column, values in zip(table.itercols(), by_healpy, strict=True):
        declared, held = schema.MAPS[layers[column.name]], survey.maps[layers[column.name]].values.ravel()
        if held.dtype.kind == "f" and (unseen or column.name == "significance"):
            held = np.where(np.isnan(held), healpy.UNSEEN, held)
        assert column.dtype.newbyteorder("=") == declared.dtype and (column.unit or "") == units.Unit(declared.units)
        assert_same_numbers(unmasked(column), held, column.name)
        assert_same_numbers(values, held, column.name)


@pytest.fixture(scope="module")
def on_the_sky(survey):
    """With tracks that are possible, as galstreams' summaries are computed from them."""
    streams = survey.streams.assign_coords(stream=("stream", range(len(TEXTS)), survey.streams["stream"].attrs))
    streams, rng = streams.copy(deep=True), np.random.default_rng(0)
    for variable in streams.data_vars.values():
        if variable.dtype.kind == "f":
            variable.values[:] = rng.uniform(1, 80, variable.shape)
    return replace(survey, streams=streams)


def test_galstreams_files_read_back_with_the_same_values_and_units(on_the_sky, write, tmp_path):
    write(on_the_sky, {"galstreams": "tracks"})
    names = {"pm_ra_cosdec": "pmra", "pm_dec": "pmdec"}
    assert len(list(tmp_path.rglob("*.*"))) == len(list(tmp_path.glob("tracks/track.st.*.ecsv"))) == 2 * len(TEXTS)
    for number, name in enumerate(on_the_sky.streams["name"].values):
        (path,) = tmp_path.glob(f"tracks/*.sfdask{number}.ecsv")
        track, summary = Table.read(path), Table.read(path.with_suffix(".summary.ecsv"))
        assert unmasked(summary["StreamName"]).tolist() == [TEXTS[name].get("ecsv", name)] and len(track.columns) == 6
        for column in track.itercols():
            held = on_the_sky.streams[f"track_{names.get(column.name, column.name)}"][number]
            assert column.tolist() == held.values.tolist() and column.unit == held.attrs["units"]
            assert summary[f"end_f.{column.name}"].quantity == column.quantity[-1]
    named = on_the_sky.streams["name"].values != ""  # a track without a name takes its file's
    assert {track.name for track in read_tracks(["tracks"])} >= {
        TEXTS[name].get("ecsv", name) for name in on_the_sky.streams["name"].values[named]
    }


EVERYTHING = {"stars": "a.fits", "streams": "b.csv", "tracks": "c.vot", "map": "d.fits.gz", "galstreams": "tracks"}


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def older(tmp_path):
    """The files of an earlier export, which was of fewer tables."""
    (tmp_path / "tracks").mkdir()
    for name in "a.fits", "c.vot", "d.fits.gz", "tracks/track.st.GD-1.sfdask0.ecsv":
        (tmp_path / name).write_text("older")
    return files_in(tmp_path)


@pytest.mark.parametrize(
    ("n_whole", "error"),
    [*((n, OSError(errno.ENOSPC, "No space left on device")) for n in (0, 2, 3, 5)), (4, KeyboardInterrupt())],
)
def test_a_failure_at_any_file_changes_none(on_the_sky, write, older, tmp_path, monkeypatch, n_whole, error):
    outcomes = iter([None] * n_whole)

    def fsync(_):
        if failure := next(outcomes, error):
            raise failure

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(type(error)):
        write(on_the_sky, EVERYTHING, stream=["GD-1"])
    assert files_in(tmp_path) == older


@pytest.mark.parametrize("form", FORMS)
def test_a_part_that_cannot_be_read_leaves_no_file(survey, write, older, tmp_path, form):
    def read(values, block_id):
        if block_id == (2,):
            raise OSError("the last chunk is lost")
        return values

    score = survey.stars["score"].variable.chunk(16)
    stars = survey.stars.assign(score=score.copy(data=score.data.map_blocks(read, meta=np.empty(0, score.dtype))))
    with pytest.raises(OSError, match="the last chunk"):
        write(replace(survey, stars=stars), {"stars": f"a.{form}"})
    assert files_in(tmp_path) == older


def test_a_failed_upload_changes_no_local_file(survey, write, older, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError("Access Denied")

    monkeypatch.setattr(type(fsspec.filesystem("memory")), "put_file", refuse)
    with pytest.raises(PermissionError):
        write(survey, {"stars": "a.fits", "streams": "memory://refusing/b.csv"})
    assert files_in(tmp_path) == older
