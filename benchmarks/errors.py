"""Do the stated errors hold? Streams of known distance, velocity, width and orbit, against their posteriors.

    python benchmarks/errors.py [--refit] [--jobs N] [mocks] [atlas] [pal5] [gd1]

`atlas` reads the stores of `atlas.py`. The quick form, `--refit`, keeps all searches and redoes only the final fits.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from atlas import NOT_FINDABLE
from atlas_strips import atlas
from common import SHARED, star_table
from direct import searched
from grading import STORES
from known_streams import known_stream

import sf_dask
from sf_dask.dynamics.frames import icrs_to_galactic
from sf_dask.mocks.areas import AllSky, Cone
from sf_dask.mocks.field import mock_field

N_FIELDS, STREAMS_PER_FIELD, RADIUS = 10, 4, 7.0
QUANTITIES = "distance", "radial_velocity", "width_pc", "pericentre", "apocentre"
MEMBERS = SHARED / "fields/dr3_stream_members.csv.gz"
ATLAS_MEMBERS = SHARED / "atlas/members.csv.gz"
PAL5_KPC = 21.9
Rows = list[dict[str, Any]]


def opened(name: str, refit: bool) -> sf_dask.Survey:
    if not refit:
        return sf_dask.open_survey(STORES / name)
    with TemporaryDirectory() as folder:
        survey = sf_dask.refit(STORES / name, folder, workers=1)
        survey.stars.load()
    return survey


def row_holding(survey: sf_dask.Survey, source_ids: Any) -> tuple[Any, pd.DataFrame]:
    """The stream that holds most of these stars, and its members; or None."""
    stars = star_table(survey)
    owners = stars.stream[stars.index.isin(source_ids) & (stars.stream >= 0)]
    number = owners.mode()[0] if len(owners) >= 5 else None
    return None if number is None else survey.streams.sel(stream=number), stars[stars.stream == number]


def mock_rows(field_number: int, refit: bool) -> Rows:
    cone = Cone(*AllSky(50).random_place(np.random.default_rng(field_number)), RADIUS)
    streams = [known_stream(STREAMS_PER_FIELD * field_number + each, cone) for each in range(STREAMS_PER_FIELD)]
    field = mock_field(cone.l, cone.b, RADIUS, seed=field_number)
    catalogue = pd.concat([field, *(stream[field.columns] for stream in streams)], ignore_index=True)
    searched(catalogue, {"dust": "none"}, STORES / f"errors-{field_number}")
    survey, rows = opened(f"errors-{field_number}", refit), []
    for stream in streams:
        row, members = row_holding(survey, stream.source_id)
        rows.append({"kind": stream.kind[0]})
        if row is not None:
            # A mean is over the stretch that was found.
            truth = stream[stream.source_id.isin(members.index)]
            for name in QUANTITIES:
                true = truth[f"true_{name}"].median() if name.endswith("centre") else truth[f"true_{name}"].mean()
                rows[-1] |= {
                    name: true,
                    f"{name}_miss": float(row[name]) - true,
                    f"{name}_error": float(row[f"{name}_error"]),
                }
            rows[-1]["flags"] = row["flags"].item().replace("cut_by_footprint", "")
    return rows


def report_mocks(table: pd.DataFrame) -> None:
    found = table.dropna(subset="distance")
    print(f"{len(found)} of {len(table)} were found.")
    for name in QUANTITIES:
        sigmas = abs(found[f"{name}_miss"] / found[f"{name}_error"])
        print(f"{name}: {(sigmas < 1).mean():.0%} within 1 error, {(sigmas < 2).mean():.0%} within 2.")
    shares = [(found[f"distance_{kind}"] / found.distance).abs().median() for kind in ("miss", "error")]
    print(f"At the median the distance is {shares[0]:.1%} off, with a stated error of {shares[1]:.1%}.")


def velocity_row(name: str, survey: sf_dask.Survey, source_ids: Any, measured: pd.Series) -> Rows:
    """The median miss stands for the mean, as some of the atlas's members are interlopers."""
    row, members = row_holding(survey, source_ids)
    misses = (members.stream_radial_velocity - measured).dropna()
    if len(misses) < 5:
        return []
    error = members.stream_radial_velocity_error[misses.index].median()
    found = {key: float(row[key]) for key in ("distance", "distance_error", "mh")}
    return [
        {"name": name, "n": len(misses), "miss": misses.median(), "error": error, **found, "flags": row["flags"].item()}
    ]


def atlas_rows(name: str, refit: bool) -> Rows:
    rows, catalogue = atlas()[name][0], pd.read_csv(ATLAS_MEMBERS).drop_duplicates(["ra", "dec"])
    measured = rows[["source_id", "ra", "dec"]].merge(catalogue.drop(columns="source_id")).set_index("source_id")
    if (
        measured.radial_velocity.count() < 5
        or not sf_dask.open_survey(STORES / f"atlas-{name}").streams.sizes["stream"]
    ):
        return []
    return velocity_row(name, opened(f"atlas-{name}", refit), rows.source_id, measured.radial_velocity)


def report_atlas(table: pd.DataFrame) -> None:
    print(
        f"Of {len(table)} streams, {(table.miss.abs() < 2 * table.error).mean():.0%} lie within 2 errors.",
        f"At the median they are {table.miss.abs().median():.1f} km/s off, against {table.error.median():.1f}.",
    )


def pal5_rows(has_velocities: bool, refit: bool) -> Rows:
    members = pd.read_csv(MEMBERS).query("stream == 'Palomar 5'").drop_duplicates("source_id").drop(columns="stream")
    field = mock_field(0.85, 45.86, 8.0, density=0.3, dust="sfd")
    members = members[Cone(0.85, 45.86, 8.0).contains(*icrs_to_galactic(members.ra, members.dec))]
    if not has_velocities:
        members = members.assign(radial_velocity=np.nan, radial_velocity_error=np.nan)
    name = f"errors-pal5-{has_velocities}"
    searched(pd.concat([field, members], ignore_index=True), {}, STORES / name)
    row, _ = row_holding(opened(name, refit), members.source_id)
    shown = (
        "distance",
        "distance_error",
        "radial_velocity",
        "radial_velocity_error",
        "mh",
        "apocentre",
        "apocentre_error",
    )
    shown += ("n_members", "n_cut_members", "n_velocities", "n_velocity_outliers", "flags")
    return [{"velocities": has_velocities, "true": PAL5_KPC} | {key: row[key].item() for key in shown}]


def gd1_rows(draw: tuple[Path, int], refit: bool) -> Rows:
    settings = {"photometry": "ps1", "release": "dr2", "mag_limit": 20.3}
    settings["isochrones"] = SHARED / "isochrones/native/mist_ps1.iso.cmd"
    survey, _ = searched(SHARED / "fields/gd1_dr2_ps1.csv", settings, STORES / "errors-gd1")
    measured = pd.read_csv(draw[0]).dropna(subset="radial_velocity").drop_duplicates("source_id")
    measured = measured[measured.source_id.isin(survey.stars.source_id.values)]
    told = measured.sample(frac=0.5, random_state=draw[1])
    withheld = measured.drop(told.index).set_index("source_id").radial_velocity
    with TemporaryDirectory() as folder:
        after = sf_dask.refit(STORES / "errors-gd1", folder, velocities=told)
        misses = [(star_table(each).stream_radial_velocity - withheld).dropna().abs() for each in (survey, after)]
    return [
        {
            "list": draw[0].name,
            "told": len(told),
            "predicted": len(misses[1]),
            "before": misses[0].median(),
            "after": misses[1].median(),
        }
    ]


CASES = {
    "mocks": (mock_rows, range(N_FIELDS), report_mocks),
    "atlas": (atlas_rows, None, report_atlas),
    "pal5": (pal5_rows, (True, False), None),
    "gd1": (gd1_rows, list(product((ATLAS_MEMBERS, MEMBERS), range(3))), None),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--refit", action="store_true")
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        for rows_of, items, report in map(CASES.get, options.cases):
            items = items or [name for name in atlas().keys() - NOT_FINDABLE if (STORES / f"atlas-{name}").exists()]
            table = pd.DataFrame(
                [row for rows in pool.map(partial(rows_of, refit=options.refit), items) for row in rows]
            )
            print(table.round(2).to_string(), flush=True)
            if report:
                report(table)


if __name__ == "__main__":
    main()
