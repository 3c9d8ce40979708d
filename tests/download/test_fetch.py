"""`fetch` against DaCHS, a real TAP service. A proxy in front of it spoils answers when a test asks."""

import base64
import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote_plus

import healpy
import numpy as np
import pytest
from archives import in_turn, kept_by_a_run
from astropy.coordinates import SkyCoord
from fields import FLAGS, field_with_stream, sf

import sf_dask

pytestmark = pytest.mark.slow

CENTRE = SkyCoord(0, 50, unit="deg", frame="galactic").icrs
PLAIN = {"dust": "none"}


def cone(radius):
    return f"cone:{CENTRE.ra.deg:.4f},{CENTRE.dec.deg:.4f},{radius}"


class Proxy(BaseHTTPRequestHandler):
    def relay(self):
        server, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        server.seen.append(request := f"{self.command} {self.path} {unquote_plus(body.decode())}")
        server.logins.add(self.headers.get("Authorization") or self.headers.get("Cookie"))
        fault = server.fault(request)
        if isinstance(fault, int):
            self.send_response(fault)
            self.send_header("Retry-After", "1")
            self.send_header("Set-Cookie", "JSESSIONID=granted; Path=/")
            self.send_header("Content-Length", "0")
            return self.end_headers()
        body = fault if isinstance(fault, bytes) else body
        upstream = HTTPConnection("127.0.0.1", server.upstream)
        headers = {
            name: value for name, value in self.headers.items() if name not in ("Content-Length", "Authorization")
        }
        upstream.request(self.command, self.path.removeprefix("/tap-server"), body, headers)
        answer = upstream.getresponse()
        content = answer.read()
        self.send_response(answer.status)
        for name in {"Location", "Content-Type", "Content-Encoding"} & set(answer.headers):
            self.send_header(name, answer.headers[name])
        if fault != "cut unnoticed":
            self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if fault in ("cut", "cut unnoticed") else content)

    do_GET = do_POST = do_DELETE = relay

    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def tables():
    mock = field_with_stream(0.0, 50.0).drop(columns=["true_distance", "true_radial_velocity"])
    mock["ruwe"] = np.where(np.arange(len(mock)) % 50 == 0, 2.0, 1.0)
    excess = 1.17 + 0.05 * mock.bp_rp**2 + 0.5 * (np.arange(len(mock)) % 30 == 1)
    pixels = healpy.ang2pix(2**12, mock.ra, mock.dec, nest=True, lonlat=True)
    return {
        "gaia_source": mock.assign(
            source_id=pixels * 2**35 + 128 * np.arange(len(mock)), phot_bp_rp_excess_factor=excess
        ),
        "numbered": mock,
    }


@pytest.fixture(scope="module")
def running(tables):
    if not shutil.which("dachs"):
        pytest.skip("DaCHS is not installed: see .ci/run")
    folder = Path(tempfile.mkdtemp(prefix="tap-"))  # PostgreSQL's user may not enter pytest's folders
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    proxy = ThreadingHTTPServer(("127.0.0.1", 0), Proxy)
    with socket.create_server(("127.0.0.1", 0)) as free:
        proxy.upstream = free.getsockname()[1]
    threading.Thread(target=proxy.serve_forever, daemon=True).start()
    with (folder / "log").open("wb") as log:
        script = [Path(__file__).with_name("tap-up.sh"), folder, str(proxy.upstream), str(proxy.server_port)]
        server = subprocess.Popen(script, stdout=log, stderr=log)
    try:
        while "Starting factory" not in (folder / "log").read_text():
            assert server.poll() is None, (folder / "log").read_text()
            time.sleep(0.2)
        proxy.url = f"http://127.0.0.1:{proxy.server_port}/tap"
        yield proxy
    finally:
        server.kill()
        server.wait()
        proxy.shutdown()
        if (pid := folder / "db/postmaster.pid").exists():
            os.kill(int(pid.read_text().split()[0]), signal.SIGQUIT)
        shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture
def tap(running):
    running.seen, running.logins, running.fault = [], set(), lambda request: None
    return running


def needed(table, radius, nearest_kpc=3, mag_limit=19):
    centre = SkyCoord(round(CENTRE.ra.deg, 4), round(CENTRE.dec.deg, 4), unit="deg")
    inside = SkyCoord(table.ra, table.dec, unit="deg").separation(centre).deg < radius
    is_far = table.parallax + 0.017 - 2 * table.parallax_error <= 1 / nearest_kpc
    return table[inside & is_far & (table.phot_g_mean_mag < mag_limit)]


def test_two_commands_take_a_cone_to_a_listed_stream(tap, tables, fetched, tmp_path):
    done = sf("fetch", "--region", cone(4.8), "--out", tmp_path / "stars", "--service", tap.url, "--dust", "none")
    assert done.returncode == 0, done.stderr
    assert fetched(tmp_path / "stars") == set(needed(tables["gaia_source"], 4.8).source_id)
    queries = [request for request in tap.seen if request.startswith("POST /tap/async ")]
    for query in queries:
        assert "MAXREC=3000" in query and "SELECT *" not in query and "ruwe" not in query, query
    journal = json.loads((tmp_path / "stars/fetch.json").read_text())
    assert sum(journal["files"].values()) > 0.9 * journal["rows_received"]
    sizes = {
        int(last) - int(first) for _, first, last in (path.stem.split("_") for path in (tmp_path / "stars").glob("G*"))
    }
    assert len(sizes) > 1, "the parts did not follow the density"
    assert sum(request.startswith("DELETE") for request in tap.seen) == len(queries)

    done = sf("run", tmp_path / "stars", "--out", tmp_path / "store", *FLAGS)
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    assert "(l, b) = (" in done.stderr and sf_dask.open_survey(tmp_path / "store").streams.n_members.item() > 35


def test_identifiers_that_are_not_places_lose_no_star(tap, tables, fetched, tmp_path):
    tap.fault = lambda request: 404 if request.startswith("POST /tap/async") else None
    sf_dask.fetch(cone(4), tmp_path, PLAIN, preset="atlas", service=tap.url, table="gaiadr3.numbered")
    assert fetched(tmp_path) == set(needed(tables["numbered"], 4, 1, 20).query("ruwe < 1.4").source_id)
    assert len(list(tmp_path.glob("stars_*"))) > 2


def test_a_busy_service_and_cut_connections_are_outlasted(tap, tables, fetched, tmp_path, capsys):
    busy, cut = in_turn("POST /tap/async ", 503), in_turn("results/result", "cut", "cut unnoticed")
    tap.fault = lambda request: busy(request) or cut(request)
    sf_dask.fetch(cone(0.5), tmp_path, PLAIN, service=tap.url)
    assert fetched(tmp_path) == set(needed(tables["gaia_source"], 0.5).source_id)
    said = capsys.readouterr().err
    assert said.count("Trying again") == 3 and "again in 1 s" in said


def test_a_download_that_fails_is_not_searched_and_resumes(tap, tables, fetched, tmp_path):
    wrong = b"REQUEST=doQuery&LANG=ADQL&QUERY=SELECT+absent+FROM+gaiadr3.gaia_source"
    tap.fault = in_turn("POST /tap/async ", None, wrong, wrong)
    with pytest.raises(sf_dask.RunError, match=r"absent.*resumes"):
        sf_dask.fetch(cone(2.5), tmp_path / "stars", PLAIN, service=tap.url, jobs=1)
    (first,) = (tmp_path / "stars").glob("*.parquet")
    with pytest.raises(sf_dask.InputError, match="unfinished"):
        sf_dask.run(tmp_path / "stars", tmp_path / "store", PLAIN)
    with pytest.raises(sf_dask.InputError, match="another download"):
        sf_dask.fetch(cone(2.5), tmp_path / "stars", PLAIN | {"mag_limit": 18}, service=tap.url)
    written = first.stat().st_mtime_ns
    sf_dask.fetch(cone(2.5), tmp_path / "stars", PLAIN, service=tap.url)
    assert fetched(tmp_path / "stars") == set(needed(tables["gaia_source"], 2.5).source_id)
    assert first.stat().st_mtime_ns == written
    tap.seen.clear()
    sf_dask.fetch(cone(2.5), tmp_path / "stars", PLAIN, service=tap.url)
    assert not tap.seen and not json.loads((tmp_path / "stars/fetch.json").read_text())["left"]


@pytest.mark.parametrize("like_esa", [False, True])
def test_a_login_is_used_and_not_stored(tap, tmp_path, monkeypatch, like_esa):
    monkeypatch.setenv("SF_DASK_PASSWORD", "open sesame")
    answers = {"POST /tap-server/log": 200, "/async": 404}
    tap.fault = lambda request: next((status for word, status in answers.items() if word in request), None)
    url = tap.url.replace("/tap", "/tap-server/tap") if like_esa else tap.url
    sf_dask.fetch(cone(0.3), tmp_path, PLAIN, service=url, user="ada")
    assert (
        "JSESSIONID=granted" if like_esa else f"Basic {base64.b64encode(b'ada:open sesame').decode()}"
    ) in tap.logins
    assert not any(b"sesame" in path.read_bytes() for path in tmp_path.iterdir())
    assert like_esa == tap.seen[-1].startswith("POST /tap-server/logout")


def test_what_cannot_work_is_refused_and_leaves_nothing(tap, tmp_path):
    with pytest.raises(sf_dask.InputError, match=r"does not give gaiadr3\.absent.*--table"):
        sf_dask.fetch(cone(1), tmp_path / "stars", service=tap.url, table="gaiadr3.absent")
    with socket.create_server(("127.0.0.1", 0)) as closed:
        url = f"http://127.0.0.1:{closed.getsockname()[1]}/tap"
    with pytest.raises(sf_dask.InputError, match="cannot be reached"):
        sf_dask.fetch(cone(1), tmp_path / "stars", service=url)
    tap.fault = lambda request: 401
    with pytest.raises(sf_dask.InputError, match="--user"):
        sf_dask.fetch(cone(1), tmp_path / "stars", service=tap.url)
    tap.fault = lambda request: 429
    with pytest.raises(sf_dask.RunError, match="keeps failing"):
        sf_dask.fetch(cone(1), tmp_path / "stars", service=tap.url)
    assert not list(tmp_path.iterdir())


def test_the_cuts_that_a_real_parser_makes_without_geometry_lose_no_star(tap, tables, fetched, tmp_path):
    region = cone(0.8)
    tap.fault = lambda request: 400 if "CONTAINS" in request else None
    settings = {"preset": "atlas", "mag_limit": 18.5, "quality": "pmdec > -7.5"}
    sf_dask.fetch(region, tmp_path / "stars", settings, service=tap.url)
    assert fetched(tmp_path / "stars") == kept_by_a_run(tables["gaia_source"], tmp_path, region, settings)
    assert all("POWER" in request for request in tap.seen if request.startswith("POST /tap/async "))
