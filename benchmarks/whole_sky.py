"""`--preset atlas` on a thinned mock of the sky beyond 20 degrees, with all its lumps and the atlas's real streams.

    python benchmarks/whole_sky.py [DENSITY]     a share of the real density; by default 0.02

The streams are not thinned, so they are easier to find than in the real sky. `atlas.py` measures that.
"""

import subprocess
import sys
from pathlib import Path

import pandas as pd
from atlas_strips import FEWEST_MEMBERS, MAG_LIMIT, as_catalogue
from common import CACHE, SHARED, measure, show, star_table

import sf_dask
from sf_dask.dynamics.frames import icrs_to_galactic

MIN_LATITUDE = 20
FLAGS = "--preset", "atlas", "--dust", "none", "--region", f"latitude:{MIN_LATITUDE}", "--worker-memory", "2GB"


def mock_sky(density: float) -> Path:
    folder = CACHE / f"sky-{density}".replace(".", "_")
    if not Path(f"{folder}.truth.csv").exists():
        CACHE.mkdir(exist_ok=True)
        area = "--all-sky", "--min-latitude", MIN_LATITUDE, "--mag-limit", MAG_LIMIT, "--dust", "none"
        measure("mock", "--out", folder, *area, "--density", density, "--extra", "all", "--overwrite")
    return folder


def atlas_members() -> pd.DataFrame:
    rows = pd.read_csv(SHARED / "atlas/members.csv.gz").query("g0 < @MAG_LIMIT")
    rows = rows[abs(icrs_to_galactic(rows.ra, rows.dec)[1]) > MIN_LATITUDE]
    return as_catalogue(rows).assign(
        name=rows.stream.map(pd.read_csv(SHARED / "atlas/streams.csv").set_index("stream").name)
    )


def grade(survey: sf_dask.Survey, members: pd.DataFrame) -> None:
    """A row is a stream's if that gives 30% of its members."""
    listed, streams = star_table(survey).query("stream >= 0").stream, survey.streams
    counts = pd.crosstab(listed, members.set_index("source_id").name.reindex(listed.index).fillna("field"))
    purity = counts.drop(columns="field", errors="ignore").max(axis=1) / counts.sum(axis=1)
    owners = counts.drop(columns="field", errors="ignore").idxmax(axis=1)[purity > 0.3]
    sizes = members.name.value_counts()[lambda size: size >= FEWEST_MEMBERS]
    found = sizes.index.intersection(owners)
    shares = [counts[name][owners.index[owners == name]].sum() / sizes[name] for name in found]
    print(f"{len(found)} of {len(sizes)} streams are listed, in {len(owners)} rows.", end=" ")
    print(f"Median completeness {pd.Series(shares).median():.2f}, and purity {purity[owners.index].median():.2f}.")
    print("Missed:", sizes.drop(found).to_dict())
    false = streams.drop_sel(stream=owners.index)[
        ["name", "n_members", "false_alarm", "distance", "width_pc", "length_deg"]
    ]
    print(f"{false.sizes['stream']} rows are false.\n{false.to_pandas().to_string()}")
    print("Rejected fits:", survey.rejected.to_pandas().reason.value_counts().to_dict())


def main(density: float) -> None:
    field, members, store = mock_sky(density), atlas_members(), CACHE / f"sky-{density}.zarr"
    members.to_parquet(CACHE / "atlas-members.parquet")
    files = field, CACHE / "atlas-members.parquet"
    subprocess.run([sys.executable, "-m", "sf_dask", "plan", *files, *FLAGS], check=True)
    show(f"The whole sky at {density} of the real density", measure("run", *files, "--out", store, *FLAGS))
    grade(sf_dask.open_survey(store), members)


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 0.02)
