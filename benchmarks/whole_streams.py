"""Is one stream one row? Blind runs with `--preset atlas` on long real streams, with their velocities withheld.

    python benchmarks/whole_streams.py [--held-out] [--afresh] [NAME ...]

Each stream lies in a band of thinned mock field that follows it from end to end and leaves out the Galactic plane.
The search and the tiles' fits are kept in benchmarks/.cache, so a second run redoes only the linking and the final
fits. `--afresh` searches again.
"""

import shutil
import time
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import healpy
import numpy as np
import pandas as pd
from atlas import SETTINGS
from atlas_strips import MAG_LIMIT, angles, as_catalogue, unit_vectors
from common import CACHE, SHARED, in_processes, options_of, star_table
from direct import searched
from errors import ATLAS_MEMBERS
from grading import STORES

import sf_dask
from sf_dask.config import load_config
from sf_dask.mocks.field import N_CELLS, NSIDE, mock_cell
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.order import run_stages, up_to
from sf_dask.pipeline.request import make_request
from sf_dask.pipeline.resuming import begin, course_for
from sf_dask.pipeline.stage import Driver
from sf_dask.pipeline.stages.models import start_run
from sf_dask.planning.scratch import Stopwatch
from sf_dask.store.storage import Storage

TUNING = "Orphan", "GD-1", "Fjorm", "Jhelum", "Indus"
"""The rules of linking were chosen on these, which earlier surveys had listed in pieces."""
HELD_OUT = "C-19", "Gaia-1", "Gaia-8", "Leiptr", "Hrid", "Phlegethon", "Ylgr", "Fimbulthul-S"
"""All other streams of the atlas that span 40 degrees beyond the plane and are not over 2 degrees wide."""
MIN_LATITUDE, HALF_WIDTH, END_MARGIN, DENSITY = 20, 4, 5, 0.02
MOST_FIELD_STARS = 80_000
"""A band towards the bulge is thinned further, to bound the cost. Orphan's long band may hold twice this."""
LEAST_PURITY, WHOLE_SHARE = 0.3, 0.7


def is_high(towards: np.ndarray, margin: float = 0) -> np.ndarray:
    return np.degrees(np.arcsin(abs(towards[:, 2]))) > MIN_LATITUDE - margin


@cache
def members_of(name: str) -> pd.DataFrame:
    """The published members beyond the plane, under the identifiers that they have in the catalogue."""
    if name == "Orphan":
        rows = pd.read_csv(SHARED / "orphan/members.csv").assign(parallax=0.0)
    else:
        numbers = pd.read_csv(SHARED / "atlas/streams.csv").set_index("name").stream
        rows = pd.read_csv(ATLAS_MEMBERS).query(f"stream == {numbers[name]}")
    rows = rows[(rows.g0 < MAG_LIMIT) & is_high(unit_vectors(rows))].drop_duplicates(["ra", "dec"])
    catalogue = as_catalogue(rows)
    if name == "Orphan":  # its list has no parallaxes
        true = 10 ** (2 - orphan_modulus(rows.phi1) / 5)
        catalogue["parallax"] = np.random.default_rng(0).normal(true, catalogue.parallax_error)
    return catalogue.assign(withheld=rows.radial_velocity, phi1=rows.get("phi1", np.nan))


def orphan_modulus(phi1: Any) -> np.ndarray:
    """The distance modulus of Orphan-Chenab's RR Lyrae stars."""
    table = pd.read_csv(SHARED / "orphan/distances.csv")
    return np.interp(phi1, table.phi1, table.distance_modulus)


def in_band(name: str, towards: np.ndarray, margin: float = 0) -> np.ndarray:
    """Which directions lie in the band, whose middle is a quartic about the great circle of the members."""
    own = unit_vectors(members_of(name))
    pole = np.linalg.svd(own, full_matrices=False)[2][2]
    ahead = np.cross(pole, own.mean(axis=0)) / np.linalg.norm(np.cross(pole, own.mean(axis=0)))
    frame = np.array([np.cross(ahead, pole), ahead, pole])
    (own_along, own_across), (along, across) = angles(own, frame), angles(towards, frame)
    within = np.clip(along, own_along.min(), own_along.max())
    aside = across - np.polynomial.Polynomial.fit(own_along, own_across, 4)(within)
    return (abs(along - within) < END_MARGIN + margin) & (abs(aside) < HALF_WIDTH + margin) & is_high(towards, margin)


def catalogue_of(name: str) -> pd.DataFrame:
    if not (path := CACHE / f"whole/{name}.parquet").exists():
        cells = np.flatnonzero(in_band(name, np.array(healpy.pix2vec(NSIDE, np.arange(N_CELLS), nest=True)).T, 1.5))
        field = pd.concat(mock_cell(cell, mag_limit=MAG_LIMIT, density=DENSITY) for cell in cells)
        path.parent.mkdir(parents=True, exist_ok=True)
        field[in_band(name, unit_vectors(field))].to_parquet(path, index=False)
    field, members = pd.read_parquet(path), members_of(name).drop(columns=["withheld", "phi1"])
    field = field[
        np.random.default_rng(0).random(len(field)) < MOST_FIELD_STARS * (1 + (name == "Orphan")) / len(field)
    ]
    return pd.concat([field, members[in_band(name, unit_vectors(members))]], ignore_index=True)


def until_linking(catalogue: pd.DataFrame, folder: Path) -> Run:
    """A run that was stopped after the tiles' fits, and so still has their checkpoints."""
    request, storage = make_request(catalogue, load_config(SETTINGS)), Storage.at(folder)
    begin(storage, course_for(storage, request), request)
    run = start_run(request, storage)
    run_stages(Driver(Stopwatch(), run, request), up_to("null fits"))
    return run


def graded(name: str, survey: sf_dask.Survey) -> dict[str, Any]:
    """How many rows hold a stream, and how well the best of them predicts what was withheld."""
    members, stars = members_of(name).set_index("source_id"), star_table(survey)
    own = stars.stream[stars.index.isin(members.index) & (stars.stream >= 0)].value_counts()
    own = own[own / survey.streams.n_members.values[own.index] > LEAST_PURITY]
    result = {
        "name": name,
        "members": len(members),
        "rows": len(own),
        "false": survey.streams.sizes["stream"] - len(own),
    }
    if not len(own):
        return result
    held = stars[stars.stream == own.index[0]].filter(like="stream_").join(members, how="inner")
    misses = (held.stream_radial_velocity - held.withheld).dropna()
    result |= {
        "share": len(held) / len(members),
        "velocities": len(misses),
        "miss": misses.abs().median(),
        "offset": misses.median(),
        "error": held.stream_radial_velocity_error[misses.index].median(),
        "flags": survey.streams["flags"].values[own.index[0]],
    }
    if name == "Orphan":
        ratios = held.stream_distance / 10 ** (orphan_modulus(held.phi1) / 5 - 2)
        print("Orphan's distance over that of its RR Lyrae stars, by phi1:")
        print(ratios.groupby(held.phi1 // 20 * 20 + 10).median().round(2).to_frame().T.to_string(index=False))
    return result


def blind_run(name: str, afresh: bool) -> dict[str, Any]:
    started, catalogue, kept = time.process_time(), catalogue_of(name), STORES / f"whole-{name}"
    if afresh:
        shutil.rmtree(kept, ignore_errors=True)
    until_linking(catalogue, kept)
    with TemporaryDirectory() as folder:
        survey, _ = searched(catalogue, SETTINGS, shutil.copytree(kept, Path(folder, "store")))
        result = graded(name, survey) | {"seconds": time.process_time() - started}
    print(pd.DataFrame([result]).round(2).to_string(index=False), flush=True)
    return result


def summarise(table: pd.DataFrame) -> None:
    print(table.round(2).to_string(index=False))
    print(
        f"{((table.rows == 1) & (table.share >= WHOLE_SHARE)).sum()} of {len(table)} streams are one row with",
        f"{WHOLE_SHARE:.0%} of their members. At the median a star's velocity is {table.miss.median():.1f} km/s off,",
        f"and a stream's {table.offset.abs().median():.1f} km/s, against a stated error of {table.error.median():.1f}.",
        f"{(table.offset.abs() < 2 * table.error).sum()} lie within 2 errors.",
    )


def main() -> None:
    options = options_of(__doc__, "--held-out", "--afresh")
    names = options.names or (HELD_OUT if options.held_out else TUNING)
    summarise(pd.DataFrame(in_processes(partial(blind_run, afresh=options.afresh), names, options.jobs)))


if __name__ == "__main__":
    main()
