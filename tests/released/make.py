"""Make `0.3.0.zip`: stores that this release finished, or left when it was killed, and the pages of its docs.

python tests/released/make.py
"""

import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory

HERE, COMMIT = Path(__file__).parent, "3aaa225"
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


def main(source: Path, made: Path) -> None:
    archive = subprocess.run(["git", "archive", COMMIT], cwd=HERE.parents[1], check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    options = {"cwd": made, "env": os.environ | {"PYTHONPATH": str(source)}, "start_new_session": True}

    def run(store: str, stage: str | None, mh: str, flags: list[str] = FLAGS) -> None:
        start = [source / "tests/faults.py", stage, str(int(signal.SIGKILL)), "0"] if stage else ["-m", "sf_dask"]
        words = [sys.executable, *start, "run", "stars.parquet", "--out", store, f"--mh={mh}", *flags]
        assert subprocess.run(words, **options).returncode == (-signal.SIGKILL if stage else 0)
        shutil.rmtree(made / store / "locks", ignore_errors=True)  # a claim names its machine

    zipfile.ZipFile(HERE / "0.1.0.zip").extract("stars.parquet", made)
    (made / "mask.csv").write_text("name,ra,dec,radius_deg,pmra,pmdec,pm_spread\nM,226,1,1,-3,-4,0.5\n")
    run("first", None, "-1.5", FLAGS[:2])
    subprocess.run([sys.executable, "-c", TRACK], check=True, **options)
    for case in STORES:
        run(*case)
    shutil.copytree(made / "finished", made / "growing")
    run(*GROWING)
    shutil.rmtree(made / "first")
    shutil.copytree(source / "docs", made / "docs", ignore=shutil.ignore_patterns("images"))
    shutil.copy(source / "README.md", made)
    with zipfile.ZipFile(HERE / "0.3.0.zip", "w", zipfile.ZIP_LZMA) as packed:
        for path in sorted(made.rglob("*")):
            # The tests put these back. Every start writes the potential again, and the progress names the machine.
            is_copy = path.is_relative_to(made / "growing") and "work" not in path.relative_to(made).parts
            if path.is_file() and not is_copy and path.name not in ("galaxy.npz", "progress.json", "stars.parquet"):
                packed.write(path, path.relative_to(made))


if __name__ == "__main__":
    with TemporaryDirectory() as source, TemporaryDirectory() as made:
        main(Path(source), Path(made))
