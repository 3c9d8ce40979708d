"""The `stitch` task that reduces one tile over the SSPs: each star's best orbit, and its score in each."""

import json
from typing import NamedTuple

import numpy as np

from sf_dask.dynamics.frames import to_galactocentric
from sf_dask.dynamics.properties import orbit_properties
from sf_dask.pipeline.batches import Search
from sf_dask.pipeline.context import Run, galaxy_of, ssp_name
from sf_dask.pipeline.ingest import tile_stars
from sf_dask.pipeline.schema import OBSERVED
from sf_dask.pipeline.scoring import RESULT, load_results
from sf_dask.pipeline.sky import TILE_LEVEL, sky_of
from sf_dask.search.filter import SSP_CUTS

SEARCHED = "searched"


class Stitched(NamedTuple):
    n_stars: int  # that any SSP kept
    counts: dict[str, dict[str, int]]  # for each SSP, the stars that each cut removed


def stitch_tile(run: Run, tile: int) -> Stitched:
    name = f"stitched/{tile}"
    if not run.storage.is_sound(name):
        columns, counts = _reduce(run, tile)
        run.storage.save(name, summary=json.dumps([len(columns["score"]), counts]), **columns)
    return Stitched(*json.loads(str(run.storage.load_one(name, "summary"))))


def _reduce(run: Run, tile: int) -> tuple[dict[str, np.ndarray], dict[str, dict[str, int]]]:
    rows = sky_of(run).rows(TILE_LEVEL, tile)
    best, best_ssp = np.full(len(rows), np.nan, RESULT), np.full((len(rows), 2), np.nan)
    by_ssp, counts = np.full((len(rows), len(run.mh), len(run.age)), np.nan, np.float32), {}
    for ssp in run.ssps:
        results, reached = load_results(run, Search(ssp), rows)
        by_ssp[:, *run.place_of(ssp)] = results["score"]
        better = results["score"] > np.nan_to_num(best["score"], nan=-np.inf)
        better &= np.isfinite(results["distance"])  # a grown store recalls only the scores of its lesser orbits
        best[better], best_ssp[better] = results[better], ssp
        tally = np.bincount(reached, minlength=len(SSP_CUTS) + 1).tolist()
        counts[ssp_name(ssp)] = dict(zip((*SSP_CUTS, SEARCHED), tally, strict=True))

    kept = np.flatnonzero(np.isfinite(best["score"]))
    stars, best = tile_stars(run, tile)[kept], best[kept]
    columns = {name: stars[field] for name, field in OBSERVED.items()} | {
        name: best[name] for name in RESULT.names or ()
    }
    columns |= {
        "row": kept + rows.start,
        "mh": best_ssp[kept, 0],
        "age": best_ssp[kept, 1],
        "score_by_ssp": by_ssp[kept],
    }
    orbit = (columns[name] for name in ("l", "b", "distance", "pm_l_cosb", "pm_b", "radial_velocity"))
    properties = orbit_properties(galaxy_of(run), to_galactocentric(galaxy_of(run), *orbit))
    return columns | {name: values.astype(np.float32) for name, values in properties._asdict().items()}, counts
