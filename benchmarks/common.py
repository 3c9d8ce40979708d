"""What the benchmarks share: where the data lie, and a way to measure a whole command."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryDirectory
from typing import Any

import pandas as pd
import psutil

import sf_dask

SHARED = Path(__file__).resolve().parents[2] / "shared"
CACHE = Path(__file__).with_name(".cache")
PAL5_FIELD = SHARED / "fields/mock_pal5_field.parquet"
PAL5_SETTINGS = {"mh": -1.5, "age": 10, "dust": "none"}
PAL5_FLAGS = ["--mh=-1.5", "--age", "10", "--dust", "none"]
GRID_SETTINGS = {"mh": "-2.2:-0.5:0.1", "age": "8:13:1"}
GRID_FLAGS = [f"--{name}={values}" for name, values in GRID_SETTINGS.items()]


@dataclass
class Usage:
    wall_seconds: float
    processor_seconds: float
    client_gb: float
    worker_gb: float
    task_seconds: dict[str, float]  # the workers' time in each kind of task


_TALLY_TASKS = """
import argparse
import json
from distributed import SchedulerPlugin

class Tally(SchedulerPlugin):
    def __init__(self, scheduler):
        self.scheduler = scheduler

    async def before_close(self):
        kinds = self.scheduler.task_prefixes
        with open({path!r}, "w") as file:
            json.dump({{name: kind.all_durations["compute"] for name, kind in kinds.items()}}, file)

def dask_setup(scheduler):
    scheduler.add_plugin(Tally(scheduler))
"""


def measure(*arguments: object, **environment: str) -> Usage:
    """Run `sf-dask`, and watch it and every process that it starts."""
    with NamedTemporaryFile("r") as tally:
        preload = {"DASK_DISTRIBUTED__SCHEDULER__PRELOAD": repr([_TALLY_TASKS.format(path=tally.name)])}
        used = _watch([sys.executable, "-m", "sf_dask", *map(str, arguments)], os.environ | preload | environment)
        return Usage(*used, json.loads(tally.read() or "{}"))


def compile_kernels(**environment: str) -> None:
    """As the first run on a machine does."""
    with TemporaryDirectory() as folder:
        measure("demo", "--out", folder, **environment)


def _watch(command: list[str], environment: dict[str, str]) -> tuple[float, float, float, float]:
    started = time.monotonic()
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, env=environment)
    seconds: dict[int, float] = {}
    peaks: dict[int, float] = {}
    while process.poll() is None:
        try:
            for member in process, *process.children(recursive=True):
                seconds[member.pid] = sum(member.cpu_times()[:2])
                status = Path(f"/proc/{member.pid}/status").read_text()
                peaks[member.pid] = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
        except (psutil.Error, OSError, IndexError):  # it ended as we looked
            pass
        time.sleep(0.2)
    if process.returncode:
        raise SystemExit(f"sf-dask ended with status {process.returncode}")
    client = peaks.pop(process.pid)
    return time.monotonic() - started, sum(seconds.values()), client, max(peaks.values(), default=0)


def show(title: str, used: Usage) -> None:
    busy = sum(used.task_seconds.values())
    shares = sorted(used.task_seconds.items(), key=lambda item: -item[1])
    print(
        f"{title}: {used.wall_seconds:.0f} s, {used.processor_seconds:.0f} core-seconds, {used.worker_gb:.2f} GB a "
        f"worker, {used.client_gb:.2f} GB in the client\n  "
        + ", ".join(f"{name} {seconds / busy:.0%}" for name, seconds in shares),
        flush=True,
    )


def show_streams(survey: sf_dask.Survey) -> None:
    print(survey.streams[["significance", "n_members", "mh", "age", "distance"]].to_pandas(), flush=True)


def options_of(description: str, *switches: str) -> argparse.Namespace:
    """A benchmark's command line: the `names` of its cases, how many `jobs` run at once, and some switches."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    for switch in switches:
        parser.add_argument(switch, action="store_true")
    return parser.parse_args()


def in_processes(function: Callable[[Any], Any], cases: Iterable[Any], jobs: int) -> list[Any]:
    """What a function gives for each case, from so many processes of one thread."""
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        return list(pool.map(function, cases))


def star_table(survey: sf_dask.Survey) -> pd.DataFrame:
    names = [name for name, variable in survey.stars.variables.items() if variable.dims == ("star",)]
    return pd.DataFrame({name: survey.stars[name].values for name in names}).set_index("source_id")


def pal5_members() -> pd.DataFrame:
    return pd.read_csv(SHARED / "fields/mock_pal5_members.csv").set_index("source_id")
