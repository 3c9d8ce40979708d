"""What a download costs, from stand-ins for the archives on loopback: python benchmarks/archives.py [hats] [tap]

`hats` counts the bytes and requests of a replica of 2,016 partitions. `tap` counts the jobs at ESA's anonymous
limits, and the share of the fetched rows that is thrown away, which should be under 10%.
"""

import json
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import sf_dask
from sf_dask.config import load_config
from sf_dask.dynamics.frames import galactic_to_icrs
from sf_dask.mocks.field import mock_field
from sf_dask.pipeline.request import make_request
from sf_dask.planning.sample import Limits, take_sample

SERVERS = runpy.run_path(str(Path(__file__).parents[1] / "tests/archives.py"))
CONE = "cone:229.02,-0.11,8"  # the README's
ROWS, OTHER_COLUMNS = 50_000, 137  # of a partition, which so has Gaia's 152 columns and the index
FIELDS = (0.85, 45.86, 3.0), (30.0, 22.0, 1.5)  # l, b and radius: Pal 5, and a dusty field at the survey's edge


def fetched(region: str, **source: str) -> tuple[int, int]:
    """The rows received and kept by a fetch with the preset."""
    with TemporaryDirectory() as folder:
        sf_dask.fetch(region, folder, preset="atlas", **source)
        journal = json.loads(Path(folder, "fetch.json").read_text())
    return journal["rows_received"], sum(journal["files"].values())


def hats() -> None:
    with SERVERS["serving"](SERVERS["Hats"](rows=ROWS, other_columns=OTHER_COLUMNS, group_rows=ROWS)) as server:

        def cost(name: str, action: Callable[[], object]) -> object:
            server.seen.clear()
            server.sent.clear()
            result = action()
            files = {request.split()[1] for request in server.seen if "Npix" in request}
            print(f"{name}: {sum(server.sent) / 1e6:.1f} MB, {len(server.seen)} requests, {len(files)} partitions")
            return result

        def plan() -> None:
            request = make_request(server.url, load_config(preset="atlas"))
            take_sample(request.parts, request.config, Limits(), np.random.default_rng(0))

        cost("Opening the whole sky", lambda: make_request(server.url, load_config(preset="atlas")))
        print(f"A partition has {len(next(iter(server.files.values()))) / 1e6:.0f} MB")
        cost("Opening the cone", lambda: make_request(server.url, load_config(preset="atlas", region=CONE)))
        received, kept = cost("Fetching the cone", lambda: fetched(CONE, hats=server.url))
        print(f"  {received:,} rows read, {kept:,} kept: {1 - kept / received:.0%} thrown away")
        cost("Sampling the whole sky for a plan", plan)


def tap() -> None:
    for l, b, radius in FIELDS:
        stars = mock_field(l, b, radius + 0.3, mag_limit=20.7, dust="sfd")
        stars = stars.assign(source_id=SERVERS["gaia_ids"](stars.ra.values, stars.dec.values))
        ra, dec = galactic_to_icrs(np.array([l]), np.array([b]))
        with SERVERS["serving"](SERVERS["Tap"](stars, most_rows=50_000, path="/tap-server/tap")) as server:
            _, kept = fetched(f"cone:{ra[0]:.2f},{dec[0]:.2f},{radius}", service=server.url)
        received = sum(server.answers)
        print(
            f"{radius} deg around (l, b) = ({l:.0f}, {b:.0f}): {len(server.answers)} jobs, {received:,} rows, "
            f"{kept:,} kept: {1 - kept / received:.1%} thrown away"
        )


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ["hats", "tap"]:
        {"hats": hats, "tap": tap}[chosen]()
