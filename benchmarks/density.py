"""The Pal 5 mock against a cone of its size at low latitude, which is ten times as dense and hides one stream."""

from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from common import CACHE, PAL5_FIELD, PAL5_FLAGS, compile_kernels, measure, show, show_streams, star_table

import sf_dask

CONE = "--l", 0, "--b", 23, "--radius", 5.3
STREAM = "smeared,distance=20,mh=-1.5,age=10"


def dense_cone() -> Path:
    if not (path := CACHE / "dense.parquet").exists():
        CACHE.mkdir(exist_ok=True)
        measure("mock", "--out", path, *CONE, "--model=dense-halo", "--release=dr4", "--dust=none", "--stream", STREAM)
    return path


def main(folder: Path) -> None:
    dense = dense_cone()
    compile_kernels()
    figures = []
    for name, path, flags in ("Pal 5", PAL5_FIELD, []), ("Low latitude", dense, ["--release", "dr4"]):
        show(name, used := measure("run", path, "--out", folder / name, *PAL5_FLAGS, *flags))
        show_streams(survey := sf_dask.open_survey(folder / name))
        figures.append((len(pd.read_parquet(path, columns=["ra"])), survey.stars.sizes["star"], used.processor_seconds))
    for name, thin, thick in zip(("Rows", "Stars searched", "Core-seconds"), *figures, strict=True):
        print(f"{name}: {thin:,.0f} and {thick:,.0f}, or {thick / thin:.1f} times")
    truth, listed = pd.read_csv(f"{dense}.truth.csv").source_id, star_table(survey).query("stream >= 0").index
    print(f"{listed.isin(truth).sum()} of the {len(listed)} listed members are among the stream's {len(truth)}.")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(scratch))
