"""`fetch`, `plan` and `run` on a HATS catalogue at a URL."""

import json
import re

import fsspec
import numpy as np
import pandas as pd
import pytest
from archives import Hats, in_turn, serving, within
from fields import SETTINGS
from typer.testing import CliRunner

import sf_dask
from sf_dask.catalogue.sources import inspect_catalogue, read_stars
from sf_dask.cli import app
from sf_dask.config import load_config
from sf_dask.pipeline.region import read_region
from sf_dask.pipeline.request import make_request
from sf_dask.planning.census import Census
from sf_dask.planning.sample import Limits, take_sample

PLAIN, CONE = {"dust": "none"}, "cone:229,0,8"
CONFIG = load_config(PLAIN)


@pytest.fixture
def hats():
    with serving(Hats()) as server:
        yield server


def cells_near(hats, region):
    return [(level, pixel) for level, pixel in hats.cells if read_region(region).touches_range(level, pixel, pixel)]


def needed(hats, radius=8):
    stars = pd.concat([hats.stars(*cell) for cell in cells_near(hats, f"cone:229,0,{radius + 2}")])
    is_far = stars.parallax + 0.017 - 2 * stars.parallax_error <= 1 / 3
    return set(stars.source_id[within(stars, 229, 0, radius) & is_far & (stars.phot_g_mean_mag < 19)])


def test_opening_2016_partitions_reads_the_metadata_and_one_file(hats):
    request = make_request(hats.url, CONFIG)
    assert len({part.name for part in request.parts}) == len(hats.cells) == 2016
    assert len(hats.files) == 1 and len(hats.seen) < 20 and request.manifest["warnings"] == []
    same = make_request(f"{hats.url}/gaia/", CONFIG).manifest["fingerprints"]
    hats.texts["/hats/gaia/hats.properties"] += "hats_creation_date=2027-01-01\n"
    assert request.manifest["fingerprints"] == same != make_request(hats.url, CONFIG).manifest["fingerprints"]


@pytest.mark.parametrize("has_ranges", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_run_reads_the_stars_of_its_region(hats, has_ranges):
    hats.has_ranges = has_ranges
    parts = inspect_catalogue([hats.url], CONFIG, read_region(CONE)).parts
    stars = np.concatenate([chunk.stars for part in parts for chunk in read_stars(part, CONFIG, None)])
    assert set(stars["source_id"][stars["parallax"] - 2 * stars["parallax_error"] <= 1 / 3]) == needed(hats)
    assert set(hats.files) == set(cells_near(hats, CONE))


@pytest.mark.slow
def test_workers_read_the_partitions_that_the_client_did_not_open(hats, client, tmp_path):
    hats.rows, settings = 1500, SETTINGS | {"region": "cone:229,0,3"}
    remote = sf_dask.run(hats.url, tmp_path / "remote", settings, client)
    copy = sf_dask.fetch(None, tmp_path / "stars", settings, hats=hats.url)
    assert set(remote.stars.source_id.values) <= set(pd.read_parquet(list(copy.glob("*.parquet"))).source_id)
    assert remote.attrs["counts"]["catalogue"]["rows read"] > remote.stars.sizes["star"] > 0


def test_a_plan_reads_a_few_partitions_and_maps_them_all(hats):
    parts = inspect_catalogue([hats.url], CONFIG, read_region("cone:229,0,30")).parts
    sample = take_sample(parts, CONFIG, Limits(stars=50_000), rng := np.random.default_rng(0))
    assert len(hats.files) <= 9 and len(parts) > 40 and "Only 8 of the" in sample.warnings[0]
    sky = Census(sample, CONFIG, rng).sky
    assert sky.n_stars == pytest.approx(len(needed(hats, 30)), rel=0.05)
    assert (sky.counts > 0).mean() < 1.5 * (1 - np.cos(np.radians(30))) / 2


def test_fetch_moves_only_the_columns_and_partitions_that_it_needs(fetched, tmp_path):
    with serving(Hats(rows=8000, other_columns=60, group_rows=2000, name="gaia_dr2")) as hats:
        arguments = ["fetch", "--region", "cone:229,0,4", "--out", tmp_path, "--hats", hats.url, "--dust", "none"]
        done = CliRunner().invoke(app, list(map(str, arguments)))
    assert done.exit_code == 0 and re.search(r"reads \d of the 2,016 partitions", done.stderr), done.output
    stars = pd.concat([hats.stars(*cell) for cell in cells_near(hats, "cone:229,0,6")])
    is_far = stars.parallax + 0.029 - 2 * stars.parallax_error <= 1 / 3
    assert fetched(tmp_path) == set(stars.source_id[within(stars, 229, 0, 4) & is_far & (stars.phot_g_mean_mag < 19)])
    assert set(hats.files) == set(cells_near(hats, "cone:229,0,4"))
    assert sum(hats.sent) < 0.3 * sum(map(len, hats.files.values()))
    assert json.loads((tmp_path / "fetch.json").read_text())["rows_received"] < 8000 * len(hats.files)
    found = inspect_catalogue([tmp_path], CONFIG, read_region("cone:229,0,4"))
    assert found.config.release == "dr2" and len(found.parts) == len(list(tmp_path.glob("*.parquet")))


@pytest.mark.slow
def test_fetch_outlasts_a_busy_server_and_resumes(hats, fetched, tmp_path, capsys):
    last, busy = "Npix={1}.parquet".format(*cells_near(hats, CONE)[-1]), (503, "", {})
    early = in_turn("partition_info", busy)
    hats.fault = lambda request: early(request) or (busy if last in request else None)
    with pytest.raises(sf_dask.RunError, match=r"keeps failing.*503"):
        sf_dask.fetch(CONE, tmp_path, PLAIN, hats=hats.url)
    assert "partition_info.csv: its server is busy (503" in capsys.readouterr().err
    hats.fault = in_turn(f"GET /hats/gaia/dataset/Norder={cells_near(hats, CONE)[-1][0]}", None, None, (429, "", {}))
    sf_dask.fetch(CONE, tmp_path, PLAIN, hats=hats.url)
    assert fetched(tmp_path) == needed(hats)


def test_a_lost_partition_or_a_short_list_is_refused(hats, tmp_path):
    last = "Npix={1}.parquet".format(*cells_near(hats, CONE)[0])
    hats.fault = lambda request: (404, "", {}) if last in request else None
    with pytest.raises(sf_dask.InputError, match=f"{last}: .*no such file"):
        sf_dask.fetch(CONE, tmp_path / "stars", PLAIN, hats=hats.url)
    part = next(part for part in inspect_catalogue([hats.url], CONFIG).parts if last in part.file.url)
    with pytest.raises(sf_dask.InputError, match=f"{last}: its catalogue lists this partition"):
        list(read_stars(part, CONFIG, None))
    name = "/hats/gaia/partition_info.csv"
    hats.texts[name] = "\n".join(hats.texts[name].split("\n")[:-100])
    with pytest.raises(sf_dask.InputError, match=r"partition_info\.csv covers"):
        inspect_catalogue([hats.url], CONFIG)
    with pytest.raises(sf_dask.InputError, match=r"has no hats\.properties"):
        sf_dask.fetch(CONE, tmp_path / "none", PLAIN, hats=f"{hats.url}/absent")


def test_partitions_may_be_folders_in_a_bucket(fetched, tmp_path):
    with Hats(count=120) as hats:
        memory, root = fsspec.filesystem("memory"), f"memory:/{tmp_path}/gaia"
    memory.pipe(f"{root}/properties", b"obs_collection=gaia\nhats_npix_suffix=/\n")
    memory.pipe(f"{root}/partition_info.csv", hats.texts["/hats/gaia/partition_info.csv"].encode())
    for level, pixel in cells_near(hats, CONE):
        for half in 0, 1:
            content = hats.stars(level, pixel)[150 * half : 150 * half + 150].to_parquet(index=False)
            memory.pipe(f"{root}/dataset/Norder={level}/Dir=0/Npix={pixel}/part{half}.parquet", content)
    sf_dask.fetch(CONE, tmp_path, PLAIN, hats=root)
    assert fetched(tmp_path) == needed(hats)
    assert len(inspect_catalogue([root], CONFIG, read_region(CONE)).parts) == 2 * len(cells_near(hats, CONE))
