"""This checkout against release 0.3.0: the same scores and members, the time, the size, and the cost of a redo.

python benchmarks/release.py [ROUNDS]     each time is the least of this many runs, taken in turn; 2 by default
"""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from common import PAL5_FIELD, PAL5_FLAGS, SHARED, Usage, compile_kernels, measure, pal5_members, star_table

import sf_dask

ROOT, RELEASE = Path(__file__).parents[1], "3aaa225"
GD1_FLAGS = ["--photometry=ps1", "--release=dr2", "--mag-limit=20.3"]


def cases(folder: Path) -> dict[str, list[object]]:
    field = pd.read_parquet(PAL5_FIELD)
    field[(np.arange(len(field)) % 8 == 0) | field.source_id.isin(pal5_members().index)].to_parquet(folder / "thin.pq")
    isochrones = SHARED / "isochrones/native/mist_ps1.iso.cmd"
    return {
        "Pal 5 mock": [PAL5_FIELD, *PAL5_FLAGS],
        "GD-1": [SHARED / "fields/gd1_dr2_ps1.csv", *GD1_FLAGS, "--isochrones", isochrones],
        "An eighth of it, 18 SSPs": [folder / "thin.pq", "--mh=-1.8:-1.3:0.1", "--age=10,11,12", "--dust=none"],
    }


def size_of(store: Path) -> int:
    return sum(path.stat().st_size for path in store.rglob("*") if path.is_file())


def compare(name: str, stores: list[Path], used: list[Usage]) -> None:
    old, new = map(sf_dask.open_survey, stores)
    same = np.array_equal(old.stars.score_by_ssp, new.stars.score_by_ssp, equal_nan=True)
    before, now = (set(star_table(survey).query("stream >= 0").index) for survey in (old, new))
    print(
        f"{name}: scores {'equal' if same else 'DIFFER'}; {len(before)} members became {len(now)}, and "
        f"{len(before ^ now)} differ; {used[0].processor_seconds:.1f} core-seconds became "
        f"{used[1].processor_seconds:.1f} ({used[0].wall_seconds:.1f} s and {used[1].wall_seconds:.1f} s); "
        f"the store is {size_of(stores[1]) / size_of(stores[0]):.2f} times as large",
        flush=True,
    )


def main(folder: Path, rounds: int) -> None:
    (released := folder / "released").mkdir()
    subprocess.run(f"git archive {RELEASE} sf_dask | tar -x -C '{released}'", shell=True, check=True, cwd=ROOT)
    sources = [{"PYTHONPATH": str(path), "PYTHONSAFEPATH": "1"} for path in (released, ROOT)]
    for source in sources:
        subprocess.run([sys.executable, "-m", "compileall", "-q", f"{source['PYTHONPATH']}/sf_dask"], check=True)
        compile_kernels(**source)
    for name, arguments in cases(folder).items():
        stores, runs = [folder / "old.zarr", folder / "new.zarr"], [[], []]
        for _ in range(rounds):
            for store, source, own in zip(stores, sources, runs, strict=True):
                shutil.rmtree(store, ignore_errors=True)
                own.append(measure("run", *arguments, "--out", store, **source))
        used = [min(own, key=lambda usage: usage.processor_seconds) for own in runs]
        compare(name, stores, used)
        (folder / "redo.toml").write_text("streams.min_membership = 0.9")
        redo = measure("run", *arguments, "--out", stores[1], "--config", folder / "redo.toml", **sources[1])
        print(
            f"  Another streams.min_membership costs {redo.processor_seconds / used[1].processor_seconds:.0%} of the "
            f"run's core-seconds, and {redo.wall_seconds / used[1].wall_seconds:.0%} of its time.",
            flush=True,
        )


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 2)
