"""Make the archive of a release: stores that it finished, or left when it was killed.

python tests/released/make.py 0.4.0
"""

import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory

HERE = Path(__file__).parent
FLAGS = ["--age=10", "--dust=none", "--mask=mask.csv", "--known-tracks=tracks.csv", "--workers=1"]
# The store, the stage at which its run is killed, and its [M/H]. "growing" starts as a copy of "finished".
STORES = ("finished", None, "-1.5"), ("searching", "search", "-1.5"), ("writing", "write", "-1.5")
GROWING = "growing", "calibrate", "-2,-1.5"
TRACK = """
import pandas, sf_dask
stream = sf_dask.open_survey("first").streams.sel(stream=0)
columns = {name: stream[f"track_{name}"].values[::10] for name in ("ra", "dec", "pmra", "pmdec")}
pandas.DataFrame(columns | {"stream": "Mine"}).to_csv("tracks.csv", index=False)
"""
FOLLOW_UP = """
import shutil, pandas, sf_dask
stars = sf_dask.open_survey("finished").stars[["source_id", "stream", "stream_radial_velocity"]].to_pandas()
stars = stars.query("stream == 0")[::4].rename(columns={"stream_radial_velocity": "radial_velocity"})
stars.drop(columns="stream").assign(radial_velocity_error=1.0).to_csv("velocities.csv", index=False)
sf_dask.completeness(shutil.copytree("finished", "measured"), trials=20, workers=1)
sf_dask.refit("measured", "refitted", velocities="velocities.csv", potential="mcmillan17")
sf_dask.trace("refitted", "traced", known_tracks="tracks.csv")
"""


def python(source: Path, made: Path, *words: object) -> int:
    options = {"cwd": made, "env": os.environ | {"PYTHONPATH": str(source)}, "start_new_session": True}
    return subprocess.run([sys.executable, *map(str, words)], **options).returncode


def run(source: Path, made: Path, store: str, stage: str | None, mh: str, flags: list[str] = FLAGS) -> None:
    start = [source / "tests/faults.py", stage, int(signal.SIGKILL), 0] if stage else ["-m", "sf_dask"]
    status = python(source, made, *start, "run", "stars.parquet", "--out", store, f"--mh={mh}", *flags)
    assert status == (-signal.SIGKILL if stage else 0)
    shutil.rmtree(made / store / "locks", ignore_errors=True)  # a claim names its machine


def killed_runs(source: Path, made: Path) -> None:
    """The stores of 0.3.0, and the pages of its docs."""
    run(source, made, "first", None, "-1.5", [*FLAGS[:2], "--workers=1"])
    assert python(source, made, "-c", TRACK) == 0
    for case in STORES:
        run(source, made, *case)
    shutil.copytree(made / "finished", made / "growing")
    run(source, made, *GROWING)
    shutil.rmtree(made / "first")
    shutil.copytree(source / "docs", made / "docs", ignore=shutil.ignore_patterns("images"))
    shutil.copy(source / "README.md", made)


def followed_up(source: Path, made: Path) -> None:
    """The stores of 0.4.0: a finished one, and what `completeness`, `refit` and `trace` made of it in turn."""
    zipfile.ZipFile(HERE / "0.3.0.zip").extract("tracks.csv", made)
    run(source, made, *STORES[0])
    assert python(source, made, "-c", FOLLOW_UP) == 0


RELEASES = {"0.3.0": ("3aaa225", killed_runs), "0.4.0": ("8d80fd7", followed_up)}


def is_copy(made: Path, path: Path) -> bool:
    """Whether a store has this file from "finished". The tests put those back."""
    store, *rest = path.relative_to(made).parts
    original = made.joinpath("finished", *rest)
    is_later = store in ("growing", "measured", "refitted", "traced")
    return is_later and original.is_file() and original.read_bytes() == path.read_bytes()


def main(release: str, source: Path, made: Path) -> None:
    commit, make_stores = RELEASES[release]
    archive = subprocess.run(["git", "archive", commit], cwd=HERE.parents[1], check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    zipfile.ZipFile(HERE / "0.1.0.zip").extract("stars.parquet", made)
    (made / "mask.csv").write_text("name,ra,dec,radius_deg,pmra,pmdec,pm_spread\nM,226,1,1,-3,-4,0.5\n")
    make_stores(source, made)
    with zipfile.ZipFile(HERE / f"{release}.zip", "w", zipfile.ZIP_LZMA) as packed:
        for path in sorted(made.rglob("*")):
            # Every start writes the potential again, and the progress names the machine.
            is_needed = path.name not in ("galaxy.npz", "progress.json", "stars.parquet")
            if path.is_file() and is_needed and not is_copy(made, path):
                packed.write(path, path.relative_to(made))


if __name__ == "__main__":
    with TemporaryDirectory() as source, TemporaryDirectory() as made:
        main(sys.argv[1], Path(source), Path(made))
