"""Reading a table of members and its column of groups."""

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from fields import SETTINGS, stream_at

from sf_dask import Config, InputError, api
from sf_dask.config import load_config
from sf_dask.pipeline.request import make_members_request

NAMES = ["#2", "Pal 5, north", "007", "Pal 5, north", "NA", "1.5"]


@pytest.fixture(scope="module")
def rows():
    return stream_at(0.0, 50.0, n_stars=6).drop(columns=["radial_velocity", "radial_velocity_error"], errors="ignore")


def groups_of(table, column=None):
    return make_members_request(table, load_config(SETTINGS), column, has_limit=False).groups


def sizes(groups):
    return {name: len(stars) for name, stars in groups.stars.items()}


@pytest.mark.parametrize("form", ["csv", "tsv", "ecsv", "fits", "vot", "parquet", "astropy", "pandas"])
def test_names_stay_text_in_every_form(form, rows, tmp_path):
    frame = pd.concat([pd.Series(NAMES, name="Stream"), rows], axis=1)
    table, path = Table.from_pandas(frame), tmp_path / f"members.{form}"
    if form in ("csv", "tsv"):
        frame.to_csv(path, index=False, sep="," if form == "csv" else "\t")
    elif form == "parquet":
        frame.to_parquet(path)
    elif form in ("ecsv", "fits", "vot"):
        table[table.colnames[::-1]].write(path, format={"ecsv": "ascii.ecsv", "vot": "votable"}.get(form, form))
    groups = groups_of({"astropy": table, "pandas": frame}.get(form, path))
    assert sizes(groups) == {"#2": 1, "Pal 5, north": 2, "007": 1, "NA": 1, "1.5": 1}
    assert groups.stars["007"]["source_id"] == rows["source_id"][2]


def test_numbers_are_names_in_their_order_and_rows_without_one_are_counted(rows):
    groups = groups_of(rows.assign(stream="ignored", label=[10, 9, np.nan, -1, 9, 0]), "label")
    assert list(sizes(groups).items()) == [("0", 1), ("9", 2), ("10", 1)]
    assert groups.dropped["in no group"].tolist() == rows["source_id"][2:4].tolist()


def test_a_star_counts_once_in_each_of_its_groups(rows):
    groups = groups_of(pd.concat([rows.assign(stream="a"), rows[:2].assign(stream="b"), rows[:1].assign(stream="b")]))
    assert sizes(groups) == {"a": 6, "b": 2} and len(groups.dropped["repeated"]) == 1


@pytest.mark.parametrize("dust", ["sfd", "none"])
def test_magnitudes_that_look_dereddened_draw_a_warning_beside_a_dust_map(dust, rows):
    config = load_config({"dust": dust, "columns": {"phot_g_mean_mag": "g0"}})
    request = make_members_request(rows.rename(columns={"phot_g_mean_mag": "g0"}), config, None, has_limit=False)
    assert any("has g0, which will be dereddened" in note for note in request.manifest["warnings"]) == (dust == "sfd")


def test_bad_groups_are_refused(rows, tmp_path):
    rows.to_csv(plain := tmp_path / "plain.csv", index=False)
    rows.assign(stream="a").to_csv(grouped := tmp_path / "grouped.csv", index=False)
    with pytest.raises(InputError, match=r"plain\.csv: it has no column name .*--group"):
        groups_of(plain, "name")
    with pytest.raises(InputError, match=r"plain\.csv: it has no column stream, which .*grouped\.csv has"):
        groups_of([grouped, plain])
    with pytest.raises(InputError, match=r"no star is left to fit \(in no group: 6\)"):
        groups_of(rows.assign(stream=""))


@pytest.mark.parametrize(
    ("config", "n_kept"),
    [
        ({"preset": "atlas"}, 6),
        (Config(preset="atlas"), 6),
        (Config(), 6),
        ({"preset": "atlas", "mag_limit": 20}, 5),
        (Config(mag_limit=19), 5),
        ({"corrections": {"usual_cuts": True}}, 5),
    ],
)
def test_only_the_user_s_own_cuts_drop_members(config, n_kept, rows, monkeypatch):
    rows = rows.assign(ruwe=[3.0, 1, 1, 1, 1, 1], parallax=[0, 0, 5.0, 0, 0, 0], phot_g_mean_mag=[18, 20.9, *[18] * 4])
    monkeypatch.setattr(api, "_carry_out", lambda request, *_: request)
    assert sizes(api.fit_members(rows, "unused", config).groups) == {"": n_kept}
