"""What a family's shared search misses of faint streams, against searching their own SSP alone.

The streams lie in the Pal 5 mock. Each has the SSP of a family that is furthest from its middle.
"""

from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from common import GRID_SETTINGS, PAL5_FIELD, PAL5_SETTINGS
from direct import Field, ingested

from sf_dask.dynamics.frames import K
from sf_dask.dynamics.galaxy import load_galaxy
from sf_dask.mocks.orbit_stream import smeared_orbit
from sf_dask.pipeline.partition.batches import Search
from sf_dask.pipeline.partition.families import families_of
from sf_dask.pipeline.stages.search.screening import filter_family, shared_orbits, verdicts_of

CORNERS = (-2.2, 8.0), (-1.8, 13.0), (-1.7, 11.0), (-1.3, 10.0), (-0.9, 8.0), (-0.5, 13.0)
DISTANCES_KPC = 7, 10, 14, 20
N_STARS = 20


def faint_streams() -> pd.DataFrame:
    rng, streams = np.random.default_rng(0), []
    for mh, age in CORNERS:
        for distance in DISTANCES_KPC:
            place, heading = rng.uniform((-2, 44.5), (2, 47.5)) % 360, rng.uniform(0, 2 * np.pi)
            # About 200 km/s across the sky, less the Sun's own motion.
            pm = (200 * np.array([np.cos(heading), np.sin(heading)]) - (235, 0)) / (K * distance)
            options = {"n_stars": N_STARS, "length_deg": 7, "mh": mh, "age": age, "seed": len(streams)}
            stream = smeared_orbit(load_galaxy("db98-1"), *place, distance, *pm, rng.normal(0, 80), **options)
            streams.append(stream.assign(mh=mh, age=age, number=len(streams)))
    stars = pd.concat(streams, ignore_index=True)
    return stars.assign(source_id=2**62 + stars.index)


def main() -> None:
    field, streams, rows = pd.read_parquet(PAL5_FIELD), faint_streams(), []
    catalogue = pd.concat([field, streams[streams.columns.intersection(field.columns)]], ignore_index=True)
    with TemporaryDirectory() as folder:
        run = ingested(catalogue, PAL5_SETTINGS | GRID_SETTINGS, folder)
        for ssp, members in streams.groupby(["mh", "age"]):
            (family,) = (each for each in families_of(run) if ssp in each)
            alone = Field(run, ssp)
            window = filter_family(run, Search(ssp, family=family).screening, None)
            seeds = window.lead.seeds[np.isin(alone.ids_of(window.lead.seeds), members.source_id)]
            orbits = shared_orbits(run, family[0], window, seeds)
            promise = np.nanmax(verdicts_of(run, family[0], window, orbits)["kinematics"], axis=1)
            columns = {
                "alone": alone.scores(members.source_id),
                "promise": pd.Series(promise, alone.ids_of(orbits.seeds)),
            }
            rows.append(members.set_index("source_id")[["mh", "age", "number"]].assign(**columns))
    table = pd.concat(rows)
    table["kept"] = table.promise > run.config.trials.search_each_above
    for least in 8, 12, 16, 20, 28:
        above = table[table.alone > least]
        print(f"Members that score over {least} alone: {above.kept.sum()} of {len(above)} are searched again.")
    best = table.groupby("number").alone.max()
    kept = table[table.kept].groupby("number").alone.max().reindex(best.index)
    print(f"The best star is kept in {(kept == best).sum()} of {len(best)} streams, whose best scores are")
    print(sorted(best.round().astype(int)), "; it is lost in", best[kept != best].round(1).to_dict())


if __name__ == "__main__":
    main()
