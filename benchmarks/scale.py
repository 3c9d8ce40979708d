"""All-sky mocks of 5 and 20 million stars, against a tenth of the first one's area.

python benchmarks/scale.py [DENSITY ...]     by default 0.04 and 0.16
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import healpy
import numpy as np
import pandas as pd
from common import CACHE, compile_kernels, measure, show

import sf_dask
from sf_dask.dynamics.frames import icrs_to_galactic

MIN_LATITUDE = 20
CONE_LATITUDE = 50


def mock_sky(density: float) -> list[Path]:
    folder = CACHE / f"sky-{density}".replace(".", "_")
    if not Path(f"{folder}.truth.csv").exists():
        CACHE.mkdir(exist_ok=True)
        area = "--all-sky", "--min-latitude", MIN_LATITUDE
        measure(
            "mock",
            "--out",
            folder,
            *area,
            "--model=dense-halo",
            "--density",
            density,
            "--random-streams",
            10,
            "--overwrite",
        )
    return sorted(folder.glob("*.parquet"))


def write_tenth(files: list[Path], path: Path) -> int:
    """A cone of a tenth of the area, at the longitude where it has the sky's mean density. Returns its stars."""
    stars = pd.concat(map(pd.read_parquet, files), ignore_index=True)
    seen = healpy.ang2vec(*icrs_to_galactic(stars.ra.values, stars.dec.values), lonlat=True)
    least_cosine = 1 - 0.2 * (1 - np.sin(np.radians(MIN_LATITUDE)))
    cones = [seen @ healpy.ang2vec(l, CONE_LATITUDE, lonlat=True) > least_cosine for l in range(0, 180, 5)]
    inside = min(cones, key=lambda cone: abs(cone.mean() - 0.1))
    stars[inside].to_parquet(path)
    return int(inside.sum())


def grade(store: Path, files: list[Path]) -> None:
    stored, survey = [path.stat().st_size for path in store.rglob("*") if path.is_file()], sf_dask.open_survey(store)
    print(f"{survey}: {len(stored)} files, {sum(stored) / 1e9:.2f} GB.")
    truth = pd.read_csv(f"{files[0].parent}.truth.csv").set_index("source_id")
    listed = pd.Series(survey.stars.stream.values, survey.stars.source_id.values)[lambda stream: stream >= 0]
    found = pd.Series(truth.index.isin(listed.index), truth.index).groupby(truth["stream"]).mean()
    print(f"Shares of the hidden streams' stars that are listed: {sorted(found.round(2))}")
    purity = pd.Series(listed.index.isin(truth.index), listed.index).groupby(listed).mean()
    print(f"Shares of the listed streams' members that are true: {sorted(purity.round(2))}", flush=True)


def main(densities: list[float]) -> None:
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        n_tenth = write_tenth(mock_sky(densities[0]), folder / "tenth.parquet")
        compile_kernels()
        smaller = measure("run", folder / "tenth.parquet", "--out", folder / "tenth.zarr", "--workers", 2)
        show(f"A tenth ({n_tenth:,} stars), two workers", smaller)
        for density in densities:
            files, store = mock_sky(density), folder / f"{density}.zarr"
            subprocess.run([sys.executable, "-m", "sf_dask", "plan", *files, "--workers", "2"], check=True)
            used = measure("run", *files, "--out", store, "--workers", 2)
            show(f"The whole sky at {density} of the real density, two workers", used)
            print(
                f"Against the run before: {used.wall_seconds / smaller.wall_seconds:.1f} times the time, "
                f"{used.worker_gb / smaller.worker_gb:.2f} a worker's memory, "
                f"{used.client_gb / smaller.client_gb:.2f} the client's."
            )
            grade(store, files)
            smaller = used


if __name__ == "__main__":
    main([float(density) for density in sys.argv[1:]] or [0.04, 0.16])
