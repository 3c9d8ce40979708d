"""`fetch` against a stand-in for a TAP service, which can give ESA's answers."""

import json
import re
import threading
from contextlib import ExitStack

import healpy
import numpy as np
import pandas as pd
import pytest
from archives import TIMED_OUT, Tap, in_turn, kept_by_a_run, serving, stars_at, votable_error, within

import sf_dask
from sf_dask.catalogue.dust import load_dust
from sf_dask.catalogue.extinction import redden
from sf_dask.catalogue.sources import inspect_catalogue
from sf_dask.config import load_config
from sf_dask.download import queries, sky
from sf_dask.download.service import Service
from sf_dask.dynamics.frames import icrs_to_galactic
from sf_dask.pipeline.request import make_request

PLAIN, WIDE, SMALL = {"dust": "none"}, "cone:229,0,2.5", "cone:229,0,0.5"


@pytest.fixture(scope="module")
def stars():
    """A field with a cluster, of which the model of the sky knows nothing."""
    rng = np.random.default_rng(1)
    field, cluster = rng.uniform(-3, 3, (2, 6000)), rng.normal(1, 0.03, (2, 900))
    ra, dec = np.hstack([field, cluster])
    return stars_at(229 + ra, dec)


@pytest.fixture
def start(stars):
    with ExitStack() as stack:
        yield lambda table=stars, **options: stack.enter_context(serving(Tap(table, **options)))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def needed(stars, radius):
    is_far = stars.parallax + 0.017 - 2 * stars.parallax_error <= 1 / 3
    return set(stars.source_id[within(stars, 229, 0, radius) & is_far & (stars.phot_g_mean_mag < 19)])


@pytest.mark.parametrize(
    "habits",
    [
        {},
        slow({"declared_rows": 3_000_000}),
        {"declared_rows": 3_000_000, "tells_overflow": False},
        slow({"has_geometry": False}),
    ],
    ids=["as declared", "a smaller limit", "a silent limit", "no geometry"],
)
def test_parts_fill_their_jobs_and_few_rows_are_thrown_away(start, stars, fetched, tmp_path, habits):
    vars(tap := start(most_rows=437)).update(habits)
    sf_dask.fetch(WIDE, tmp_path, PLAIN, service=tap.url)
    assert fetched(tmp_path) == (wanted := needed(stars, 2.5))
    assert sum(tap.answers) < 1.02 * len(wanted) and len(tap.answers) < 2 * len(wanted) / 437
    assert not tap.jobs and json.loads((tmp_path / "fetch.json").read_text())["rows_received"] == sum(tap.answers)


@pytest.mark.slow
def test_a_service_that_does_not_sort_loses_no_star(start, stars, fetched, tmp_path):
    vars(tap := start()).update(sorts=False)
    sf_dask.fetch(WIDE, tmp_path, PLAIN, service=tap.url)
    assert fetched(tmp_path) == needed(stars, 2.5) and 500 in tap.answers


@pytest.mark.parametrize("slow_rows", [slow(np.inf), 1500])
def test_identifiers_that_are_not_places_lose_no_star(start, stars, fetched, tmp_path, slow_rows):
    table = stars.assign(source_id=np.append(np.arange(6800), 2**62 + np.arange(100)))
    vars(tap := start(table)).update(slow_rows=slow_rows)
    sf_dask.fetch(WIDE, tmp_path, PLAIN, service=tap.url)
    assert fetched(tmp_path) == needed(table, 2.5) and sum(tap.answers) < 1.02 * len(needed(table, 2.5))


@pytest.mark.parametrize("region", [WIDE, slow("latitude:46"), slow("moc")])
def test_the_service_makes_the_cuts_and_loses_no_star_to_them(start, stars, fetched, tmp_path, region):
    if region == "moc":
        cells = healpy.query_disc(64, healpy.ang2vec(229, 0, lonlat=True), np.radians(2.5), nest=True)
        (tmp_path / "moc.json").write_text(json.dumps({"6": cells.tolist()}))
        region = str(tmp_path / "moc.json")
    rng, colour = np.random.default_rng(2), stars.bp_rp
    excess = 1.162 + 0.0115 * colour + 0.0493 * colour**2 - 0.0059 * colour**3 + rng.normal(0, 0.07, len(stars))
    table = stars.assign(phot_bp_rp_excess_factor=excess, visits=rng.integers(5, 20, len(stars)))
    for name in "ruwe", "bp_rp", "parallax", "phot_bp_rp_excess_factor", "visits":
        table[name] = table[name].where(rng.random(len(table)) > 0.1)
    table["bp_rp"] = np.where(rng.random(len(table)) < 0.03, rng.uniform(-0.5, 5, len(table)), table.bp_rp)
    settings = {"preset": "atlas", "mag_limit": 18, "quality": "visits >= 9"}
    sf_dask.fetch(region, tmp_path / "stars", settings, service=(tap := start(table, most_rows=900)).url)
    assert fetched(tmp_path / "stars") == (wanted := kept_by_a_run(table, tmp_path, region, settings))
    assert len(wanted) > (0.7 if region.endswith("json") else 0.9) * sum(tap.answers)


@pytest.mark.slow
def test_no_star_behind_thick_dust_is_lost(start, fetched, tmp_path):
    rng = np.random.default_rng(5)
    table = stars_at(*(np.array([[247], [-24]]) + rng.uniform(-2, 2, (2, 8000))))
    ebv = load_dust("sfd").ebv(*icrs_to_galactic(table.ra.values, table.dec.values))
    table["phot_g_mean_mag"], table["bp_rp"] = redden(18.999, rng.uniform(-0.5, 4, len(table)), ebv)
    sf_dask.fetch("cone:247,-24,2", tmp_path / "stars", service=start(table, most_rows=1500).url)
    assert fetched(tmp_path / "stars") == kept_by_a_run(table, tmp_path, "cone:247,-24,2", {}) and ebv.max() > 2


def test_no_place_has_more_dust_than_the_query_allows_for():
    dust, rng = load_dust("sfd"), np.random.default_rng(3)
    ra, dec = np.hstack([rng.normal(centre, 1, (20_000, 2)).T for centre in ((10.7, 41.3), (84, -69), (247, -24))])
    cells, places = np.unique(healpy.ang2pix(2**sky.LEVEL, ra, dec, nest=True, lonlat=True), return_inverse=True)
    assert (dust.ebv(*icrs_to_galactic(ra, dec)) <= queries._most_ebv(dust, cells)[places]).all()


def test_the_forecast_comes_first_and_names_the_quicker_ways(start, tmp_path, capsys):
    said = []
    (tap := start(most_rows=300)).fault = lambda request: "/async" in request and said.append(capsys.readouterr().err)
    sf_dask.fetch(WIDE, tmp_path, PLAIN, service=tap.url)
    jobs = int(re.search(r"needs about (\d+) jobs of up to 300 rows.* takes about \d+ seconds", said[0])[1])
    assert jobs <= len(tap.answers) < 1.8 * jobs and "--user" in said[0] and "--hats" in said[0]


@pytest.mark.parametrize(
    ("path", "user", "declared", "expected"),
    [
        ("/tap-server/tap", None, 3_000_000, (50_000, 60, 2)),
        ("/tap-server/tap", "ada", 50_000, (500_000, 5400, 4)),
        ("/tap", None, 7000, (7000, 600, 4)),
    ],
)
def test_the_limits_are_the_declared_ones_or_esas(start, stars, path, user, declared, expected):
    vars(tap := start(stars[:1], path=path)).update(declared_rows=declared, seconds=600)
    with (service := Service(tap.url, user)).logged_in("secret"):
        assert (*service.limits(), service.patience.most_jobs) == expected


def test_jobs_run_side_by_side(start, stars, fetched, tmp_path):
    tap, meeting = start(most_rows=600), threading.Barrier(3, timeout=60)
    waits = in_turn("results/result", None, True, True, True)
    tap.fault = lambda request: waits(request) and meeting.wait() < 0  # no result is sent until three are asked for
    sf_dask.fetch(WIDE, tmp_path, PLAIN, service=tap.url, jobs=3)
    assert fetched(tmp_path) == needed(stars, 2.5) and tap.most_at_once == 3 and not meeting.broken


def test_fewer_jobs_run_where_the_queue_refuses_more(start, stars, fetched, tmp_path, capsys):
    vars(tap := start(most_rows=700)).update(most_jobs=1)
    sf_dask.fetch(WIDE, tmp_path, PLAIN, service=tap.url)
    assert fetched(tmp_path) == needed(stars, 2.5) and capsys.readouterr().err.count("The queue is full") <= 5


BUSY = {
    "408": (408, votable_error("Job timeout: no worker is free"), {}),
    "429": (429, votable_error("Wait: no worker is free"), {"Retry-After": "Wed, 21 Oct 2015 07:28:00 GMT"}),
    "503 page": (503, "<html><style>p {}</style><body><p>Sorry, no worker is\nfree</p></body></html>", {}),
    "503 JSON": (503, b'{"detail": "\xff no worker is free"}', {}),
    "500": (500, votable_error("Too many jobs: no worker is free"), {}),
}


@pytest.mark.parametrize(
    ("request_", "answer"),
    [
        *(("/async ", answer) for answer in BUSY),
        *((each, "408") for each in ("/capabilities", "TOP 200", "/phase", "GET /tap/async/0 ", "results/result")),
        *((each, "429") for each in ("TOP 200", "COUNT", "/phase", "results/result")),
    ],
)
def test_a_busy_service_is_waited_for_and_quoted(start, stars, fetched, tmp_path, capsys, request_, answer):
    (tap := start(stars[within(stars, 229, 0, 0.7)])).fault = in_turn(request_, BUSY[answer], BUSY[answer])
    sf_dask.fetch(SMALL, tmp_path, PLAIN, service=tap.url)
    assert fetched(tmp_path) == needed(stars, 0.5)
    said = re.findall(rf"{answer[:3]} .*no worker is free.*Trying again", capsys.readouterr().err)
    assert len(said) == (1 if "GET" in request_ else 2) and not tap.jobs  # a new job's page is asked for twice anyway


@pytest.mark.parametrize("has_jobs", [True, slow(False)])
def test_a_part_that_runs_out_of_time_is_made_smaller(start, stars, fetched, tmp_path, capsys, has_jobs):
    vars(tap := start(most_rows=5000)).update(slow_rows=1000)
    tap.fault = lambda request: None if has_jobs or "/async" not in request else (404, "", {})
    sf_dask.fetch(WIDE, tmp_path, PLAIN, service=tap.url)
    assert fetched(tmp_path) == needed(stars, 2.5) and TIMED_OUT in capsys.readouterr().err


def test_a_service_that_stays_busy_ends_the_download_with_its_message(start, tmp_path):
    vars(tap := start()).update(slow_rows=-1)
    with pytest.raises(sf_dask.RunError, match=r"keeps failing.*Maximum execution time \(60 s\).*resumes"):
        sf_dask.fetch(WIDE, tmp_path, PLAIN, service=tap.url)
    assert not tap.jobs


def test_a_download_resumes_after_a_failure_a_lost_file_and_a_kill(start, stars, fetched, tmp_path):
    wrong = 400, votable_error("Column absent does not exist"), {}
    (tap := start()).fault = in_turn("POST /tap/async ", None, None, None, wrong, wrong)
    with pytest.raises(sf_dask.RunError, match=r"absent.*resumes"):
        sf_dask.fetch(WIDE, tmp_path, PLAIN, service=tap.url, jobs=1)
    lost, kept, unrecorded = sorted(tmp_path.glob("*.parquet"))
    journal = json.loads((tmp_path / "fetch.json").read_text())
    del journal["files"][unrecorded.name]
    journal["left"].append([int(each) for each in unrecorded.stem.split("_")[1:]])
    (tmp_path / "fetch.json").write_text(json.dumps(journal))
    lost.unlink()
    written, tap.most_rows = kept.stat().st_mtime_ns, 320
    sf_dask.fetch(WIDE, tmp_path, PLAIN, service=tap.url)
    assert fetched(tmp_path) == needed(stars, 2.5) and kept.stat().st_mtime_ns == written


def test_a_folder_of_0_4_0_resumes_and_knows_its_release(start, stars, fetched, tmp_path):
    tap = start(table := stars[within(stars, 229, 0, 2.4)], most_rows=2500)
    tap.table = "gaiadr2.gaia_source"
    cells = [sky.ids_of(5, cell, cell) for cell in np.unique(table.source_id.values >> sky.shift_of(5)).tolist()]
    wanted = kept_by_a_run(table, tmp_path, WIDE, PLAIN | {"release": "dr2"})
    (folder := tmp_path / "stars").mkdir()
    done = table[table.source_id.between(*cells[0]) & table.source_id.isin(wanted)]
    done.to_parquet(folder / (name := "GaiaSource_{:019d}_{:019d}.parquet".format(*cells[0])), index=False)
    journal = {"service": tap.url, "table": tap.table, "region": WIDE, "mag_limit": 19.0, "min_distance_kpc": 3.0}
    journal |= {"selection": "d8393cd6e21b04c3", "ids_are_places": True, "left": cells[1:], "files": {name: len(done)}}
    (folder / "fetch.json").write_text(json.dumps(journal))
    sf_dask.fetch(WIDE, folder, PLAIN | {"release": "dr2"}, service=tap.url)
    assert fetched(folder) == wanted and len(wanted) > len(done) > 0
    assert inspect_catalogue([folder], load_config(PLAIN)).config.release == "dr2"


def test_a_run_takes_the_release_of_a_fetched_folder(start, stars, fetched, tmp_path):
    rng = np.random.default_rng(4)
    table = stars.assign(tentative_parallax_bias=np.where(rng.random(len(stars)) < 0.9, 0.2, np.nan))
    table = table.assign(unreliable_astrometry=rng.random(len(stars)) < 0.05, unreliable_g_photometry=False)
    tap, settings = start(table, most_rows=5000), PLAIN | {"corrections": {"usual_cuts": True}}
    tap.table = "gaiadr4.gaia_source"
    folder = sf_dask.fetch(WIDE, tmp_path / "stars", settings | {"release": "dr4"}, service=tap.url)
    is_far = table.parallax - table.tentative_parallax_bias.fillna(0) - 2 * table.parallax_error <= 1 / 3
    is_good = is_far & (table.ruwe < 1.4) & ~table.unreliable_astrometry & (table.phot_g_mean_mag < 19)
    assert fetched(folder) == set(table.source_id[is_good & within(table, 229, 0, 2.5)])

    request = make_request(folder, load_config(load_config(PLAIN)))  # as the command loads them
    assert request.config.release == request.manifest["config"]["release"] == "dr4"
    assert "DR4 has others" in request.manifest["warnings"][0]
    with pytest.raises(sf_dask.InputError, match=r"stars is of DR4, but the release is set to dr3.*--release dr4"):
        make_request(folder, load_config(PLAIN, release="dr3"))
    assert sf_dask.fetch(WIDE, folder, settings, service=tap.url) == folder


def test_a_file_knows_its_release_outside_its_folder_and_releases_are_not_mixed(start, tmp_path):
    tap = start()
    for release in "dr2", "dr3":
        tap.table = f"gaia{release}.gaia_source"
        sf_dask.fetch(SMALL, tmp_path / release, PLAIN, service=tap.url, table=tap.table)
    moved = next((tmp_path / "dr2").glob("*.parquet")).rename(tmp_path / "moved.parquet")
    assert inspect_catalogue([moved], load_config(PLAIN)).config.release == "dr2"
    with pytest.raises(sf_dask.InputError, match=r"is of DR3 and moved\.parquet is of DR2"):
        inspect_catalogue([moved, tmp_path / "dr3"], load_config(PLAIN))
    with pytest.raises(sf_dask.InputError, match="is of DR3, but the release is set to dr4"):
        sf_dask.fetch(SMALL, tmp_path / "dr4", PLAIN | {"release": "dr4"}, service=tap.url, table=tap.table)
    assert len(pd.read_parquet(moved)) and not (tmp_path / "dr4").exists()
