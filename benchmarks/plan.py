"""`sf-dask plan` against the run that it plans: python benchmarks/plan.py [CATALOGUE... OPTIONS]

Without arguments it takes the Pal 5 mock. Each figure should be within a factor of 1.3.
"""

import re
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from common import PAL5_FIELD, PAL5_FLAGS, Usage, measure

FACTOR = 1.3
MEGABYTES = {"MB": 1, "GB": 1e3, "TB": 1e6}


def megabytes_in(folder: Path) -> float:
    size = 0
    with suppress(OSError):  # the run removes files as we look
        for path in folder.rglob("*"):
            size += path.stat().st_size if path.is_file() else 0
    return size / 1e6


def planned(text: str) -> list[float]:
    hours = float(re.search(r"Core-hours +(\S+)", text)[1].replace(",", ""))
    days, *clock = re.search(r"Wall time +(?:(\d+) days?, )?(\d+):(\d+):(\d+)", text).groups("0")
    wall = sum(int(n) * unit for n, unit in zip((days, *clock), (86400, 3600, 60, 1), strict=True))
    sizes = [float(n.replace(",", "")) * MEGABYTES[unit] for n, unit in re.findall(r"([\d.,]+) ([MGT]B)", text)]
    return [3600 * hours, wall, *sizes[:4]]


def measured(arguments: Sequence[object], store: Path) -> tuple[Usage, list[float]]:
    sizes, ended = [0.0], threading.Event()

    def watch() -> None:
        while not ended.wait(2):
            sizes.append(megabytes_in(store))

    threading.Thread(target=watch, daemon=True).start()
    usage = measure("run", *arguments, "--out", store)
    ended.set()
    memory = 1e3 * usage.worker_gb, 1e3 * usage.client_gb
    return usage, [usage.processor_seconds, usage.wall_seconds, *memory, max(sizes), megabytes_in(store)]


def plan_and_run(arguments: Sequence[object], store: Path) -> Usage:
    """Print the plan, and its figures beside the run's."""
    command = [sys.executable, "-m", "sf_dask", "plan", *map(str, arguments)]
    print(text := subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout, flush=True)
    names = "Core-seconds", "Wall seconds", "Worker, MB", "Client, MB", "Peak disk, MB", "Store, MB"
    usage, real = measured(arguments, store)
    print("| Figure | Plan | Run | Ratio |\n|---|---|---|---|")
    for name, ours, theirs in zip(names, planned(text), real, strict=True):
        miss = "" if 1 / FACTOR <= ours / theirs <= FACTOR else " (missed)"
        print(f"| {name} | {ours:,.1f} | {theirs:,.1f} | {ours / theirs:.2f}{miss} |")
    return usage


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        plan_and_run(sys.argv[1:] or [PAL5_FIELD, *PAL5_FLAGS, "--release", "dr4"], Path(scratch, "store.zarr"))
