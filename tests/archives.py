"""Stand-ins for the archives, on loopback: a small TAP service that behaves as ESA's does, and a HATS catalogue."""

import heapq
import io
import itertools
import math
import re
import sqlite3
import threading
from contextlib import contextmanager, suppress
from functools import cache
from html import escape
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote

import healpy
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from sf_dask.catalogue.dust import load_dust
from sf_dask.catalogue.sources import inspect_catalogue, read_stars
from sf_dask.config import load_config
from sf_dask.dynamics.frames import icrs_to_galactic
from sf_dask.pipeline.region import read_region
from sf_dask.search.filter import passes_parallax_cut

TIMED_OUT = "Maximum execution time (60 s) reached. Job aborted."


def gaia_ids(ra, dec):
    return healpy.ang2pix(2**12, ra, dec, nest=True, lonlat=True) * 2**35 + 128 * np.arange(len(ra))


def stars_at(ra, dec, seed=0):
    """Rows in Gaia's columns, of which a default run keeps nearly all."""
    rng, n = np.random.default_rng(seed), len(ra)
    ranges = {"pmra": (-9, 9), "pmdec": (-9, 9), "parallax": (-0.3, 0.6), "pmra_pmdec_corr": (-0.5, 0.5)}
    ranges |= dict.fromkeys(["pmra_error", "pmdec_error", "parallax_error"], (0.1, 0.3))
    ranges |= dict.fromkeys(["phot_bp_mean_flux_over_error", "phot_rp_mean_flux_over_error"], (20, 200))
    ranges |= {"phot_g_mean_mag": (15, 19.5), "bp_rp": (0.5, 1.5), "ruwe": (0.8, 1.5)}
    values = {name: rng.uniform(*limits, n) for name, limits in ranges.items()}
    return pd.DataFrame({"source_id": gaia_ids(ra, dec), "ra": ra, "dec": dec} | values)


def within(stars, ra, dec, radius):
    centre = healpy.ang2vec(ra, dec, lonlat=True)
    return healpy.ang2vec(stars.ra.values, stars.dec.values, lonlat=True) @ centre >= np.cos(np.radians(radius))


def kept_by_a_run(table, folder, region, settings):
    table.to_parquet(folder / "all.parquet")
    found = inspect_catalogue([folder / "all.parquet"], load_config(settings), read_region(region))
    (part,), config = found.parts, found.config
    kept = np.concatenate([chunk.stars for chunk in read_stars(part, config, load_dust(config.dust))])
    return set(kept["source_id"][passes_parallax_cut(kept, config.cuts)])


class _Handler(BaseHTTPRequestHandler):
    def answer(self):
        server, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        form, path = {key.upper(): value for key, value in parse_qsl(body.decode())}, unquote(self.path).split("?")[0]
        server.seen.append(request := f"{self.command} {path} {form.get('QUERY', '')}")
        status, content, headers = server.fault(request) or server.respond(self.command, path, form, self.headers)
        content = content.encode() if isinstance(content, str) else content
        self.send_response(status)
        for name, value in ({"Content-Length": len(content)} | headers).items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            server.sent.append(len(content))
            with suppress(ConnectionError):
                self.wfile.write(content)

    do_GET = do_HEAD = do_POST = do_DELETE = answer

    def log_message(self, *arguments):
        pass


class _Server(ThreadingHTTPServer):
    """`fault` may give the status, body and headers that replace the answer to a request."""

    request_queue_size = 64

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.seen, self.sent, self.fault, self.lock = [], [], lambda request: None, threading.Lock()
        self.address = f"http://127.0.0.1:{self.server_port}"


@contextmanager
def serving(server):
    with server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def in_turn(word, *faults):
    """Spoils the first requests that hold a word."""
    left = list(faults)
    return lambda request: left.pop(0) if left and word in request else None


def votable_error(message):
    info = f'<INFO name="QUERY_STATUS" value="ERROR">\n<![CDATA[{message}]]></INFO>'
    return f'<VOTABLE version="1.4"><RESOURCE type="results">{info}</RESOURCE></VOTABLE>'


def _in_circle(ra, dec, ra0, dec0, radius):
    ra, dec, ra0, dec0, radius = map(math.radians, (ra, dec, ra0, dec0, radius))
    return math.sin(dec) * math.sin(dec0) + math.cos(dec) * math.cos(dec0) * math.cos(ra - ra0) >= math.cos(radius)


class Tap(_Server):
    """A TAP service on SQLite. It stops each answer at `most_rows`, and aborts a job that has over `slow_rows`."""

    def __init__(self, stars, table="gaiadr3.gaia_source", most_rows=500, path="/tap"):
        super().__init__()
        self.url, self.table, self.most_rows, self.declared_rows = self.address + path, table, most_rows, most_rows
        self.seconds, self.slow_rows, self.most_jobs = 60, math.inf, math.inf
        self.has_geometry = self.sorts = self.tells_overflow = True
        self.jobs, self.numbers, self.most_at_once, self.answers = {}, itertools.count(), 0, []
        kinds = {"i": "long", "b": "boolean", "f": "double"}
        self.kinds = {name: kinds[kind.kind] for name, kind in stars.dtypes.items()}
        self.database = sqlite3.connect(":memory:", check_same_thread=False)
        stars.to_sql("stars", self.database, index=False)
        self.database.execute("CREATE INDEX by_id ON stars (source_id)")
        functions = {"IN_CIRCLE": _in_circle, "SIN": math.sin, "COS": math.cos, "RADIANS": math.radians, "POWER": pow}
        for name, function in functions.items():
            self.database.create_function(name, -1, lambda *values, f=function: None if None in values else f(*values))

    def server_close(self):
        super().server_close()
        self.database.close()

    def execute(self, form):
        """The job's last phase, and its VOTable or its message."""
        query = form["QUERY"]
        if f"FROM {self.table}" not in query or ("CONTAINS" in query and not self.has_geometry):
            return "ERROR", "There is no such table or function"
        sql = re.sub(r"CONTAINS\(POINT\('ICRS', (.*?)\), CIRCLE\('ICRS', (.*?)\)\)", r"IN_CIRCLE(\1, \2)", query)
        sql = re.sub(r"SELECT TOP (\d+) (.*)", r"SELECT \2 LIMIT \1", sql.replace(self.table, "stars"))
        cursor = self.database.execute(sql if self.sorts else sql.replace("ORDER BY source_id", "ORDER BY pmra"))
        rows, limit = cursor.fetchall(), min(int(form["MAXREC"]), self.most_rows)
        if "ORDER BY" in query:
            if len(rows) > self.slow_rows:
                return "ABORTED", TIMED_OUT
            self.answers.append(min(len(rows), limit))
        names = [each[0] for each in cursor.description]
        fields = "".join(f'<FIELD name="{name}" datatype="{self.kinds.get(name, "long")}"/>' for name in names)
        line = "<TR>" + "<TD>{}</TD>" * len(names) + "</TR>"
        cells = "".join(line.format(*row) for row in rows[:limit]).replace("None", "")
        overflow = '<INFO name="QUERY_STATUS" value="OVERFLOW"/>' * (len(rows) > limit and self.tells_overflow)
        table = f"<TABLE>{fields}<DATA><TABLEDATA>{cells}</TABLEDATA></DATA></TABLE>"
        return "COMPLETED", f'<VOTABLE version="1.4"><RESOURCE type="results">{table}{overflow}</RESOURCE></VOTABLE>'

    def respond(self, method, path, form, headers):
        with self.lock:
            return self._respond(method, path, form)

    def _respond(self, method, path, form):
        if path.endswith(("/login", "/logout")):
            return 200, "", {}
        if path.endswith("/capabilities"):
            limits = f"<executionDuration><hard>{self.seconds}</hard></executionDuration>"
            limits += f'<outputLimit><hard unit="row">{self.declared_rows}</hard></outputLimit>'
            return 200, f"<capabilities><capability>{limits}</capability></capabilities>", {}
        if path.endswith("/sync"):
            phase, text = self.execute(form)
            return (
                (200, text, {})
                if phase == "COMPLETED"
                else (408 if phase == "ABORTED" else 400, votable_error(text), {})
            )
        if path.endswith("/async"):
            if len(self.jobs) >= self.most_jobs:
                return 429, votable_error("The queue is full"), {}
            self.jobs[number := str(next(self.numbers))] = "PENDING", form
            self.most_at_once = max(self.most_at_once, len(self.jobs))
            return 303, "", {"Location": f"{self.url}/async/{number}"}
        number, _, rest = path.partition("/async/")[2].partition("/")
        phase, held = self.jobs[number]
        if method == "DELETE":
            del self.jobs[number]
        elif rest == "phase":
            self.jobs[number] = self.execute(held)
        elif rest:
            return 200, held, {}
        error = f"<uws:errorSummary><uws:message>{escape(str(held))}</uws:message></uws:errorSummary>"
        job = f"<uws:jobId>{number}</uws:jobId><uws:phase>{phase}</uws:phase>{error * (phase in ('ERROR', 'ABORTED'))}"
        return 200, f'<uws:job xmlns:uws="http://www.ivoa.net/xml/UWS/v1.0" version="1.1">{job}</uws:job>', {}


@cache
def partitions(count):
    """So many cells that cover the sky, the smaller the denser the Galaxy is there, as in Gaia's HATS catalogue."""

    def entry(level, pixel):
        l, b = np.radians(icrs_to_galactic(*healpy.pix2ang(2**level, np.array([pixel]), nest=True, lonlat=True)))[:, 0]
        return -np.exp(np.cos(l) * np.cos(b)) / (0.1 + abs(np.sin(b))) ** 1.5 / 4**level, level, pixel

    heap = sorted(entry(0, pixel) for pixel in range(12))
    while len(heap) < count:
        _, level, pixel = heapq.heappop(heap)
        for child in range(4):
            heapq.heappush(heap, entry(level + 1, 4 * pixel + child))
    return sorted((level, pixel) for _, level, pixel in heap)


class Hats(_Server):
    """A HATS collection at `url`. A partition is made when it is first asked for, and no folder can be listed."""

    def __init__(self, count=2016, rows=300, other_columns=0, group_rows=100, name="gaia_dr3"):
        super().__init__()
        self.url, self.cells, self.name, self.files = f"{self.address}/hats", partitions(count), name, {}
        self.rows, self.other_columns, self.group_rows, self.has_ranges = rows, other_columns, group_rows, True
        listed = "".join(f"{level},{pixel}\n" for level, pixel in self.cells)
        self.texts = {
            "/hats/collection.properties": "hats_primary_table_url=gaia\n",
            "/hats/gaia/hats.properties": f"obs_collection={name}\ndataproduct_type=object\nmoc_sky_fraction=1.00000\n",
            "/hats/gaia/partition_info.csv": f"Norder,Npix\n{listed}",
        }

    def stars(self, level, pixel):
        finer = 4 ** (29 - level)
        index = pixel * finer + np.sort(np.random.default_rng([level, pixel]).integers(finer, size=self.rows))
        stars = stars_at(*healpy.pix2ang(2**29, index, nest=True, lonlat=True), seed=[pixel, level, 1])
        return stars.assign(_healpix_29=index)

    def _file(self, cell):
        with self.lock:
            if cell not in self.files:
                table, buffer = pa.Table.from_pandas(self.stars(*cell)), io.BytesIO()
                noise = np.random.default_rng(0).random(self.rows, np.float32)
                for number in range(self.other_columns):  # they lie among the others, as in Gaia's table
                    table = table.add_column(number * 7 % table.num_columns, f"other_{number}", pa.array(noise))
                pq.write_table(table, buffer, row_group_size=self.group_rows, use_dictionary=False)
                self.files[cell] = buffer.getvalue()
            return self.files[cell]

    def respond(self, method, path, form, headers):
        if path in self.texts:
            return 200, self.texts[path], {}
        found = re.fullmatch(r"/hats/gaia/dataset/Norder=(\d+)/Dir=(\d+)/Npix=(\d+)\.parquet", path)
        level, folder, pixel = map(int, found.groups()) if found else (-1, 0, 0)
        if (level, pixel) not in self.cells or folder != pixel // 10_000 * 10_000:
            return 404, "", {}
        content = self._file((level, pixel))
        if not self.has_ranges or not (asked := re.fullmatch(r"bytes=(\d+)-(\d+)", headers.get("Range", ""))):
            return 200, content, {}
        first, last = int(asked[1]), min(int(asked[2]), len(content) - 1)
        return 206, content[first : last + 1], {"Content-Range": f"bytes {first}-{last}/{len(content)}"}
