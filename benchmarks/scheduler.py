"""The search of the real job, 80 million stars by 108 SSPs, on a real scheduler with tasks that do nothing.

python benchmarks/scheduler.py [SECONDS]     how long to keep it going; 120 by default, and inf to the end
"""

import json
import os
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import healpy
import numpy as np
import psutil
from distributed import Client

from sf_dask.cluster.watching import observers
from sf_dask.execution.executor import Executor
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.partition.sky import PIXEL_LEVEL
from sf_dask.pipeline.stages.search.passes import search_jobs
from sf_dask.search.field.footprint import surface_density
from sf_dask.settings import Config
from sf_dask.store.checkpoints import SKY, SkyMaps
from sf_dask.store.storage import Storage

N_STARS = 80e6
THREADS = 1000  # the run keeps as much work in flight as for this many


def save_sky(storage: Storage) -> None:
    """Beyond 20 degrees, denser towards the plane and the bulge by about seventy times."""
    l, b = np.radians(healpy.pix2ang(2**PIXEL_LEVEL, np.arange(12 * 4**PIXEL_LEVEL), nest=True, lonlat=True))
    covered = abs(b) > np.radians(20)
    shape = covered * np.exp(1.3 * np.cos(l) * np.cos(b)) / np.maximum(abs(np.sin(b)), 0.3) ** 2.8
    counts = np.random.default_rng(0).poisson(N_STARS * shape / shape.sum()).astype(np.int32)
    SKY.save(storage, SkyMaps(counts, covered, surface_density(counts, covered)))


class StandIn:
    """Travels with the real task's arguments, so that the scheduler carries as much, and does nothing."""

    def __call__(self, *_):
        return 0.0


class Idle(Executor):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.counts = Counter()
        submit = self.client.submit

        def submit_stand_in(task, *futures, **options):
            if futures or options["key"][0] == "filter":
                self.counts[options["key"][0]] += 1
                stand_in = StandIn()
                stand_in.payload = task
                return submit(stand_in, *futures, **options)
            return submit(task, **options)

        self.client.submit = submit_stand_in


class Watch:
    def __init__(self, scheduler: psutil.Process, limit: float):
        self.scheduler, self.limit, self.searching = scheduler, limit, False
        self.first, self.n_jobs, self.n_ended, self.gigabytes = None, 0, 0, []

    def begin(self, meter, jobs):
        self.searching, self.n_jobs, self.estimate = meter.stage == "search", len(jobs), meter.total

    def submitted(self, job, future):
        pass

    def ended(self, job, result, failed):
        if self.searching:
            self.first, self.n_ended = self.first or time.monotonic(), self.n_ended + 1

    def tick(self):
        self.gigabytes.append(self.scheduler.memory_info().rss / 1e9)
        if self.first and time.monotonic() - self.first > self.limit:
            self.limit = np.inf
            raise KeyboardInterrupt


def main(limit: float) -> None:
    config = Config(mh="-2.2:-0.5:0.1", age="8:13:1", trials={"share_orbits": False})  # which has more tasks
    with TemporaryDirectory() as folder:
        storage, place = Storage.at(Path(folder, "store")), Path(folder, "scheduler.json")
        save_sky(storage)
        options = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", f"--scheduler-file={place}"]
        quiet = {"stderr": subprocess.DEVNULL, "env": os.environ | {"OPENBLAS_NUM_THREADS": "1"}}
        scheduler = psutil.Popen([sys.executable, "-m", "dask", "scheduler", "--port=0", *options], **quiet)
        worker = psutil.Popen(
            [sys.executable, "-m", "dask", "worker", "--no-nanny", "--nthreads=64", *options], **quiet
        )
        try:
            while not (place.exists() and place.read_text().endswith("}")):
                time.sleep(0.1)
            with Client(json.loads(place.read_text())["address"]) as client:
                client.wait_for_workers(1)
                watch, started = Watch(scheduler, limit), time.monotonic()
                executor = Idle(client, "token", THREADS, [*observers(client, storage), watch])
                run = Run(storage, "token", config, config.mh, config.age, tuple(product(config.mh, config.age)))
                with suppress(KeyboardInterrupt):
                    executor.run("search", search_jobs(executor, run))
                seconds, busy = time.monotonic() - watch.first, sum(scheduler.cpu_times()[:2])
        finally:
            for process in worker, scheduler:
                process.kill()
    rate, batch_seconds = watch.n_ended / seconds, watch.estimate / watch.n_jobs
    print(
        f"{watch.n_jobs:,} batches of {batch_seconds:.0f} s, as estimated. The first ended after "
        f"{watch.first - started:.0f} s.\n{watch.n_ended:,} batches ({sum(executor.counts.values()):,} tasks) took "
        f"{seconds:.0f} s, of which the scheduler was busy for {busy:.0f}: {rate:.0f} batches a second.\n"
        f"The scheduler's peak was {max(watch.gigabytes[: len(watch.gigabytes) // 2]):.3f} GB in the first half and "
        f"{max(watch.gigabytes):.3f} GB in all. The client holds "
        f"{psutil.Process().memory_info().rss / 1e9:.2f} GB.\n"
        f"That rate feeds {rate * batch_seconds:,.0f} workers."
    )


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 120)
