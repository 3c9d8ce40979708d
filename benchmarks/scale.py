"""An all-sky mock against a tenth of its area.

python benchmarks/scale.py [DENSITY]     0.04 gives 5 million stars
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import healpy
import numpy as np
import pandas as pd
from common import CACHE, measure, show

import sf_dask
from sf_dask.dynamics.frames import icrs_to_galactic

MIN_LATITUDE = 20
CONE_LATITUDE = 50


def mock_sky(density: float) -> list[Path]:
    folder = CACHE / f"sky-{density}".replace(".", "_")
    if not Path(f"{folder}.truth.csv").exists():
        CACHE.mkdir(exist_ok=True)
        area = "--all-sky", "--min-latitude", MIN_LATITUDE
        measure("mock", "--out", folder, *area, "--density", density, "--random-streams", 10, "--overwrite")
    return sorted(folder.glob("*.parquet"))


def write_tenth(files: list[Path], path: Path) -> tuple[int, int]:
    """A cone of a tenth of the area, at the longitude where it has the sky's mean density. Returns both counts."""
    stars = pd.concat(map(pd.read_parquet, files), ignore_index=True)
    seen = healpy.ang2vec(*icrs_to_galactic(stars.ra.values, stars.dec.values), lonlat=True)
    least_cosine = 1 - 0.2 * (1 - np.sin(np.radians(MIN_LATITUDE)))
    cones = [seen @ healpy.ang2vec(l, CONE_LATITUDE, lonlat=True) > least_cosine for l in range(0, 180, 5)]
    inside = min(cones, key=lambda cone: abs(cone.mean() - 0.1))
    stars[inside].to_parquet(path)
    return len(stars), int(inside.sum())


def main(density: float) -> None:
    files = mock_sky(density)
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        n_all, n_tenth = write_tenth(files, folder / "tenth.parquet")
        measure("demo", "--out", folder)  # compiles the kernels, as the first run on a machine does
        two = measure("run", folder / "tenth.parquet", "--out", folder / "tenth.zarr", "--workers", 2)
        show(f"A tenth ({n_tenth:,} stars), two workers", two)
        subprocess.run([sys.executable, "-m", "sf_dask", "plan", *files, "--workers", "2"], check=True)
        whole = measure("run", *files, "--out", folder / "sky.zarr", "--workers", 2)
        show(f"The whole sky ({n_all:,} stars), two workers", whole)
        print(
            f"Against the tenth: {whole.wall_seconds / two.wall_seconds:.1f} times the time, "
            f"{whole.worker_gb / two.worker_gb:.2f} a worker's memory, "
            f"{whole.client_gb / two.client_gb:.2f} the client's."
        )
        stored = [path.stat().st_size for path in (folder / "sky.zarr").rglob("*") if path.is_file()]
        survey = sf_dask.open_survey(folder / "sky.zarr")
        print(f"{survey}: {len(stored)} files, {sum(stored) / 1e9:.2f} GB.")
        truth = pd.read_csv(f"{files[0].parent}.truth.csv").set_index("source_id")
        ours = pd.Series(survey.stars.stream.values, survey.stars.source_id.values).reindex(truth.index)
        found = (ours >= 0).groupby(truth["stream"]).mean()
        print(f"{(found > 0.3).sum()} of {len(found)} hidden streams are listed with over 30% of their stars.")


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 0.04)
