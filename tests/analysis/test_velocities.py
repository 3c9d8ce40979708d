"""Tables of velocities as users save them."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.table import MaskedColumn, Table

from sf_dask import InputError
from sf_dask.analysis.velocities import read_velocities

IDS = [4418115660623630721, 5853498713190525697]
TABLE = Table(
    {"source_id": IDS, "radial_velocity": [-59.5, 12.25] * u.km / u.s, "radial_velocity_error": [1.5, 2.0] * u.km / u.s}
)
WANTED = [(IDS[0], -59.5, 1.5), (IDS[1], 12.25, 2.0)]


def from_text(tmp_path, text, encoding="utf-8"):
    (tmp_path / "v.csv").write_text(text.format(*IDS), encoding)
    return read_velocities(tmp_path / "v.csv").tolist()


@pytest.mark.parametrize("name", ["v.csv", "v.ecsv", "v.fits", "v.xml", "v.parquet"])
def test_every_format_keeps_every_digit_beside_an_empty_row(tmp_path, name):
    table = Table(
        {key: MaskedColumn([*TABLE[key].value, 0], mask=[0, 0, 1], unit=TABLE[key].unit) for key in TABLE.colnames}
    )
    if name.endswith("parquet"):
        table.to_pandas().to_parquet(tmp_path / name)
    else:
        table.write(tmp_path / name, format="votable" if name.endswith("xml") else None)
    assert read_velocities(tmp_path / name).tolist() == WANTED


def test_tables_in_memory_are_read_with_their_units():
    in_metres = Table({name: TABLE[name].to("m/s") if TABLE[name].unit else TABLE[name] for name in TABLE.colnames})
    for table in in_metres, TABLE.to_pandas(), TABLE.to_pandas().set_index("source_id"):
        assert read_velocities(table).tolist() == WANTED
    assert in_metres["radial_velocity"].unit == "m/s"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Source;RV;e_RV\r\n{};-59,5;1,5\r\n{};12,25;2\r\n", "utf-8-sig"),
        ("SOURCE_ID\tvlos (m/s)\tvlos_err (m/s)\n{1}\t12250\t2000\n{0}\t\u221259500\t1500\n7\t-9999\t\n", "utf-16"),
        (
            "source_id,radial_velocity,observed_radial_velocity,observed_radial_velocity_error\n{},7,-59.5,1.5\n{},7,12.25,2\n",
            "ascii",
        ),
    ],
)
def test_other_spellings_are_read_and_an_exports_prediction_is_not(tmp_path, text, encoding):
    assert from_text(tmp_path, text, encoding) == WANTED


def test_repeats_are_averaged_and_their_scatter_counts():
    rows = pd.DataFrame({"source_id": [1, 1, 2, 2], "rv": [10, 10.5, 0, 40], "rv_error": [1, 2, 1, 1]})
    np.testing.assert_allclose(read_velocities(rows).tolist(), [(1, 10.1, 0.8**0.5), (2, 20, 20)], rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,rv,rv_error\n1,2,3\n", "no column source_id"),
        ("source_id,rv\n{},2\n", "no velocities with errors"),
        ("source_id,rv,rv_error,vlos,e_vlos\n{},2,1,3,1\n", "both rv and vlos"),
        ("source_id,rv,rv_error\n4.41812E+18,2,1\n", "loses digits"),
        ("source_id,rv,rv_error\n{},-59500,1500\n", "row 1 has a velocity over 1500"),
        ("source_id,rv,rv_error\n{},2,1\n{},2,0\n", "row 2 has a velocity but no positive rv_error"),
        ("source_id,rv,rv_error\n{},2,1\n,2,1\n", "row 2 has a velocity but no source_id"),
        ("source_id,rv,rv_error\n{},,\n", "rv is empty"),
    ],
)
def test_a_bad_table_is_refused_by_name_and_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"v\.csv: .*{cause}"):
        from_text(tmp_path, text)
