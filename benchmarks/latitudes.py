"""Whole runs of `--preset atlas` on calibrated mock cones from the pole to the bulge, and the real job from them.

    OMP_NUM_THREADS=1 python benchmarks/latitudes.py

Each cone is run on a core of its own, under a budget of 2 GB. Each stage's cost for a square degree is interpolated
in the density of stars, over the sky beyond 20 degrees of latitude. A cone has less sky around it than the real job,
so the filter is scaled by the stars of all windows' halos, and what follows tracks by their share inside the cone.
"""

import re
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import healpy
import numpy as np
import pandas as pd
from common import CACHE

from sf_dask.config import load_config
from sf_dask.execution.memory import run_with_tuned_malloc
from sf_dask.mocks.command import write_mock
from sf_dask.mocks.field import N_CELLS, NSIDE, mock_cell
from sf_dask.paging import Budget, set_budget
from sf_dask.pipeline.order import run_stages
from sf_dask.pipeline.partition.sky import PIXEL_LEVEL, Sky, sky_of
from sf_dask.pipeline.partition.windows import halo_size, windows_of
from sf_dask.pipeline.request import make_request
from sf_dask.pipeline.stage import Driver
from sf_dask.pipeline.stages.models import start_run
from sf_dask.pipeline.stages.search import passes, scoring
from sf_dask.pipeline.stages.search.window import compile_search
from sf_dask.planning.scratch import Stopwatch
from sf_dask.store.storage import Storage

FIELDS = (270, 75, 6), (180, 35, 6), (0, 50, 6), (90, 26, 5), (30, 35, 5), (0, 25, 4)  # l, b and radius
CONFIG = load_config({"preset": "atlas", "dust": "none"})
BUDGET = Budget(2e9, 1, "the benchmark")
MIN_LATITUDE, THIN = 20, 0.04
ALONG_TRACKS = "search", "null search", "fit streams", "null fits"


class Watch(Stopwatch):
    """Also notes each stage's peak of memory."""

    def __init__(self) -> None:
        super().__init__()
        self.peaks: dict[str, float] = {}

    def run(self, stage: str, jobs: Any) -> list[Any]:
        Path("/proc/self/clear_refs").write_text("5")
        results = run_with_tuned_malloc(super().run, stage, jobs)
        peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9
        self.peaks[stage] = max(peak, self.peaks.get(stage, 0))
        return results


def share_inside(radius: float) -> float:
    """Of tracks through the stars of a cone."""
    rng, n = np.random.default_rng(0), 100_000
    along = rng.uniform(-1, 1, n) * CONFIG.tube.half_length_deg * np.exp(2j * np.pi * rng.random(n))
    return float(np.mean(abs(radius * np.sqrt(rng.random(n)) + along) < radius))


def whole_run(l: float, b: float, radius: float) -> dict[str, float]:
    """Core-seconds for a square degree in each stage, and for a star of a halo in the filter."""
    if not (path := CACHE / f"cone-{l}-{b}-{radius}.parquet").exists():
        CACHE.mkdir(exist_ok=True)
        write_mock(path, l=l, b=b, radius=radius, mag_limit=CONFIG.mag_limit, dust="none")
    filtering = Counter[str]()

    def timed_filter(run: Any, search: Any, window: Any) -> Any:
        started, filtered = time.process_time(), scoring.filter_ssp(run, search, window)
        filtering["null search" if search.null else "search"] += time.process_time() - started
        return filtered

    passes._SSP_STEPS = timed_filter, *passes._SSP_STEPS[1:]
    set_budget(BUDGET)
    with TemporaryDirectory() as folder:
        request, watch = make_request(path, CONFIG), Watch()
        compile_search(run := start_run(request, Storage.at(folder)))
        n_rows = run_stages(Driver(watch, run, request))["counts"]["catalogue"]["rows read"]
        sky = sky_of(run)
    seconds = {stage: sum(spent for _, spent in jobs) for stage, jobs in watch.stages.items()}
    fullest, tile = max(watch.peaks, key=watch.peaks.get), sky.sizes(3).max()
    print(
        f"({l}, {b}): {n_rows:,} rows, {tile:,} stars in the fullest tile, {sum(seconds.values()):.0f} core-seconds, "
        f"{watch.peaks[fullest]:.2f} GB in {fullest}\n  "
        + ", ".join(f"{stage} {spent:.0f} s {watch.peaks[stage]:.2f}" for stage, spent in seconds.items() if spent > 1),
        flush=True,
    )
    area = np.pi * radius**2
    costs = {
        stage: (spent - filtering[stage]) / area / (share_inside(radius) if stage in ALONG_TRACKS else 1)
        for stage, spent in seconds.items()
    }
    return costs | {"filter": filtering.total() / halo_stars(sky), "rows": n_rows / area, "stars": sky.n_stars / area}


def halo_stars(sky: Sky) -> int:
    halos = [halo_size(sky, CONFIG, window) for window in windows_of(sky, CONFIG)]
    return sky.n_stars if set(halos) == {sky.n_stars} and sky.n_stars <= 500_000 else sum(halos)


def sky_densities() -> np.ndarray:
    """Rows a square degree in each cell of the mock, from a thin draw; 0 near the plane."""
    latitudes = healpy.pix2ang(NSIDE, np.arange(N_CELLS), nest=True, lonlat=True)[1].reshape(-1, 16)
    densities = np.zeros(latitudes.shape)
    for tile, is_high in enumerate(abs(latitudes) > MIN_LATITUDE):
        for place in np.array_split(np.flatnonzero(is_high), 2) if is_high.sum() > 1 else ():
            drawn = mock_cell(16 * tile + place[len(place) // 2], mag_limit=CONFIG.mag_limit, density=THIN)
            densities[tile, place] = len(drawn) / THIN / healpy.nside2pixarea(NSIDE, degrees=True)
    return densities.ravel()


def project(table: pd.DataFrame, densities: np.ndarray) -> None:
    table, area = table.sort_values("rows").fillna(0), healpy.nside2pixarea(NSIDE, degrees=True)

    def over_sky(name: str) -> np.ndarray:
        """Beyond the cones' range of density, the cost for a row stays that of the nearest."""
        return area * densities * np.interp(densities, table.rows, table[name] / table.rows)

    finer = 4**PIXEL_LEVEL // NSIDE**2
    counts = np.repeat(over_sky("stars") / finer, finer).round().astype(np.int32)
    sky = Sky(counts, counts > 0, np.zeros(0))
    hours = {stage: over_sky(stage).sum() / 3600 for stage in table.columns.drop(["filter", "rows", "stars"])}
    hours["filter"] = table["filter"].mean() * halo_stars(sky) / 3600
    print(f"The real job: {area * densities.sum():,.0f} rows, {sky.sizes(3).max():,} stars in the fullest tile.")
    shares = ", ".join(f"{stage} {spent:.0f}" for stage, spent in Counter(hours).most_common() if spent > 0.5)
    print(f"{sum(hours.values()):.0f} core-hours: {shares}")


def main() -> None:
    with ProcessPoolExecutor(None, get_context("spawn"), max_tasks_per_child=1) as pool:
        table = pd.DataFrame(pool.map(whole_run, *zip(*reversed(FIELDS), strict=True)))  # the longest first
    project(table, sky_densities())


if __name__ == "__main__":
    main()
