"""Fit real streams from their published members with the velocities withheld, and compare with those velocities.

    python benchmarks/members.py [NAME ...] [--workers N] [--out STORE]

The names are those of ../shared/atlas/streams.csv, or Orphan. By default it fits all that have five velocities.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import sf_dask

SHARED = Path(__file__).parents[2] / "shared"
ORPHAN = "Orphan"
FEWEST_VELOCITIES = 5
SETTINGS = {"preset": "atlas", "dust": "none", "columns": {"phot_g_mean_mag": "g0", "bp_rp": "bp_rp0"}}


def published() -> pd.DataFrame:
    """The members of all the streams, and each star's published distance in kpc: its stream's, or Orphan's there."""
    streams = pd.read_csv(SHARED / "atlas/streams.csv").set_index("stream")
    atlas, orphan = pd.read_csv(SHARED / "atlas/members.csv.gz"), pd.read_csv(SHARED / "orphan/members.csv")
    atlas["published_kpc"] = atlas["stream"].map(streams["distance_kpc"])
    atlas["stream"] = atlas["stream"].map(streams["name"])
    along = pd.read_csv(SHARED / "orphan/distances.csv")
    orphan["published_kpc"] = 10 ** (np.interp(orphan["phi1"], along["phi1"], along["distance_modulus"]) / 5 - 2)
    return pd.concat([atlas, orphan.drop(columns="phi1").assign(stream=ORPHAN)], ignore_index=True)


def compare(survey: sf_dask.Survey, members: pd.DataFrame) -> pd.DataFrame:
    """A row for each stream. Velocities and distances are compared at the stars that its fit kept."""
    names = "source_id", "stream", "stream_distance", "stream_radial_velocity", "stream_radial_velocity_error"
    stars, rows = survey.stars[list(names)].reset_coords(drop=True).to_pandas(), []
    for number, name in enumerate(survey.streams["name"].values):
        row, given = survey.streams.isel(stream=number), members[members["stream"] == name]
        kept = given.merge(stars[stars["stream"] == number], on="source_id")
        tested = kept.dropna(subset="radial_velocity")
        misses = tested["radial_velocity"] - tested["stream_radial_velocity"]
        rows.append(
            {
                "name": name,
                "stars": len(given),
                "kept": len(kept) / len(given),
                "velocities": len(tested),
                "miss": misses.abs().median(),
                "offset": misses.median(),
                "error": tested["stream_radial_velocity_error"].median(),
                "kpc": float(row["distance"]),
                "kpc_error": float(row["distance_error"]),
                "published": kept["published_kpc"].mean(),
                "worst_kpc": (kept["stream_distance"] / kept["published_kpc"] - 1).abs().max()
                if name == ORPHAN
                else None,
                "length": float(row["length_deg"]),
                "mh": float(row["mh"]),
                "flags": row["flags"].item(),
            }
        )
    return pd.DataFrame(rows).astype({"error": float, "worst_kpc": float})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", help="Keep the store here.")
    arguments, members = parser.parse_args(), published()
    n_velocities = members.groupby("stream")["radial_velocity"].count()
    if unknown := set(arguments.names) - set(n_velocities.index):
        parser.error(f"there is no stream {', '.join(unknown)}. The names are {', '.join(n_velocities.index)}.")
    members = members[members["stream"].isin(arguments.names or n_velocities.index[n_velocities >= FEWEST_VELOCITIES])]
    blind = members.drop(columns=["radial_velocity", "radial_velocity_error", "published_kpc"])
    with tempfile.TemporaryDirectory() as folder:
        out = arguments.out or Path(folder, "members.zarr")
        survey = sf_dask.fit_members(blind, out, SETTINGS | {"workers": arguments.workers})
        table = compare(survey, members)
    print(table.round(2).to_string(index=False, na_rep=""))
    print(
        "\nmiss: the median of |measured - predicted| velocity over the kept stars, in km/s. offset: the median with "
        "its sign.\nerror: the stated error of the prediction. worst_kpc: the largest relative miss in distance."
    )
    tested = table.dropna(subset="miss")
    print(
        f"Over {len(tested)} streams the median miss is {tested['miss'].median():.1f} km/s. The miss is within two "
        f"errors in {(tested['miss'] < 2 * tested['error']).mean():.0%} of them, and the offset in "
        f"{(tested['offset'].abs() < 2 * tested['error']).mean():.0%}. Groups rejected: {survey.rejected.sizes['fit']}."
    )


if __name__ == "__main__":
    main()
