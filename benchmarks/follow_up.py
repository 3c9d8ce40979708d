"""`completeness` against whole fresh runs on injected catalogues, and `trace` where there is no stream.

OMP_NUM_THREADS=1 python benchmarks/follow_up.py [completeness] [trace]
"""

import sys
import time
from tempfile import TemporaryDirectory

import healpy
import numpy as np
import pandas as pd
from common import star_table
from direct import searched
from grading import STORES

import sf_dask
from sf_dask.analysis.injection import Surveyor, as_catalogue
from sf_dask.analysis.recovery import recover
from sf_dask.dynamics.galaxy import load_galaxy
from sf_dask.mocks.areas import Cone
from sf_dask.mocks.field import mock_field
from sf_dask.mocks.orbit_stream import smeared_orbit
from sf_dask.mocks.streams import complete_point
from sf_dask.pipeline.partition.sky import TILE_LEVEL, sky_of

CONE, SETTINGS, STORE = Cone(60.0, 50.0, 6.0), {"dust": "none"}, STORES / "follow-up"
N_RUNS, STREAMS_PER_RUN, N_TRACKS = 15, 8, 60


def completeness(field: pd.DataFrame) -> None:
    """The fresh runs' streams are of kinds that the maps tabulate, and are not among the maps' own trials."""
    run, started = searched(field, SETTINGS, STORE)[1], time.process_time()
    maps = sf_dask.completeness(STORE, workers=1).completeness
    per_trial, length = (time.process_time() - started) / maps.sizes["trial"], float(maps.trial_length_deg[0])
    rng, areas, rows, seconds = np.random.default_rng(1), sky_of(run).sizes(TILE_LEVEL), [], []
    for _ in range(N_RUNS):
        tile = int(rng.choice(len(areas), p=areas / areas.sum()))
        kinds = (
            rng.choice(maps.distance, STREAMS_PER_RUN),
            rng.choice([16, 32, 64], STREAMS_PER_RUN),
            rng.choice(maps.width_pc, STREAMS_PER_RUN),
        )
        surveyor = Surveyor(run, tile, length / 2, rng)
        streams = [stream for kind in zip(*kinds, strict=True) if (stream := surveyor.inject(*kind, length))]
        catalogue, started = (
            pd.concat([field, *(as_catalogue(each.stars, run.config) for each in streams)]),
            time.process_time(),
        )
        with TemporaryDirectory() as folder:
            owners = star_table(searched(catalogue, SETTINGS, folder)[0]).stream
        seconds.append(time.process_time() - started)
        for stream, is_recovered in zip(streams, recover(run, tile, streams, length), strict=True):
            own = owners.reindex(stream.stars["source_id"]).value_counts().drop(-1, errors="ignore")
            cell = np.searchsorted(maps.cell_ids, healpy.ang2pix(32, stream.l, stream.b, nest=True, lonlat=True))
            chance = maps.chance.isel(cell=cell).sel(
                distance=stream.distance, n_stars=stream.n_stars, width_pc=stream.width_pc
            )
            rows.append(
                {"map": float(chance), "recovered": is_recovered, "fresh": (own / owners.value_counts() > 0.3).any()}
            )
    table = pd.DataFrame(rows)
    print(table.groupby(pd.qcut(table["map"], 3)).agg(["mean", "size"]).iloc[:, [1, 0, 2, 4]].round(2))
    print(
        f"Of {len(table)} streams, {(table.recovered == table.fresh).sum()} fare alike. Means:",
        table.mean().round(2).to_dict(),
    )
    print(f"Core-seconds: a trial {per_trial:.2f}, a fresh run {np.mean(seconds):.0f} ({min(seconds):.0f} at least).")


def trace(field: pd.DataFrame) -> None:
    """Random halo orbits through a stream-free field, every other one without its motions."""
    searched(field, SETTINGS, STORE)
    galaxy, rng, tracks = load_galaxy("db98-1"), np.random.default_rng(2), []
    for number in range(N_TRACKS):
        place = Cone(CONE.l, CONE.b, 3).random_place(rng)
        point = complete_point(galaxy, [*place, None, None, None, None], (4, np.inf), rng)
        track = smeared_orbit(galaxy, *point, n_stars=40, length_deg=16, width_pc=0, dispersion_kms=0, mag_limit=16)
        tracks.append(track[["ra", "dec", "pmra", "pmdec"][: 2 + 2 * (number % 2)]].assign(stream=f"Track {number}"))
    with TemporaryDirectory() as folder:
        pd.concat(tracks).to_csv(f"{folder}/tracks.csv")
        traces = sf_dask.trace(
            STORE, f"{folder}/out", known_tracks=f"{folder}/tracks.csv", workers=1
        ).traces.to_pandas()
    print(traces.outcome.value_counts().to_dict(), "The least false alarms:", traces.false_alarm.nsmallest(3).tolist())
    print(
        traces.groupby(traces.index % 2 == 1)[["score", "n_stars_limit", "surface_brightness_limit"]]
        .agg(["median", "max"])
        .round(1)
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("completeness", "trace"):
        {"completeness": completeness, "trace": trace}[name](mock_field(CONE.l, CONE.b, CONE.radius))
