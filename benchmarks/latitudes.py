"""Time the shared search in mock fields from the pole to the bulge, and project 80 million stars by 108 SSPs.

Each field holds a whole halo, at the density that gives the sky 80 million stars. One family and one SSP are timed at
its centre. A power law in the stars of a halo carries that cost to the rest of the sky. Pal 5 checks the method.
"""

import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import healpy
import numpy as np
import pandas as pd
from common import GRID_SETTINGS, PAL5_FIELD, PAL5_SETTINGS
from direct import ingested
from scale import MIN_LATITUDE, mock_sky

from sf_dask.dynamics.frames import icrs_to_galactic
from sf_dask.execution.memory import run_with_tuned_malloc
from sf_dask.mocks.field import mock_field
from sf_dask.pipeline.models import population_of
from sf_dask.pipeline.partition.batches import Batch, Search
from sf_dask.pipeline.partition.families import families_of
from sf_dask.pipeline.partition.null_sample import null_strides
from sf_dask.pipeline.partition.sky import PIXEL_LEVEL, TILE_LEVEL, Sky, halo_cells, sky_of
from sf_dask.pipeline.partition.windows import windows_of
from sf_dask.pipeline.stages.search import scoring, screening
from sf_dask.search.filter import passes_parallax_cut
from sf_dask.search.index.cells import COARSEST_LEVEL
from sf_dask.settings import Config

N_ROWS, THIN_DENSITY = 80e6, 0.04
FIELDS = (0, 26), (30, 42), (90, 28), (180, 40), (270, 75)
HALO_DEG, N_TIMED = 12.0, 3000
SSP = -1.3, 10.0


class Costs(NamedTuple):
    n_halo: int
    one_ms: float  # to search a star in one SSP alone
    grid_ms: float  # and in the whole grid
    filter_ms: float  # to filter a star for the whole grid
    family_bytes: float  # for each star of a family's window


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    started = time.process_time()
    return function(*arguments), 1000 * (time.process_time() - started)


def stars_within_halo(sky: Sky, centre: np.ndarray) -> int:
    return int(sky.sizes(6)[healpy.query_disc(2**6, centre, np.radians(HALO_DEG), nest=True)].sum())


def measure_field(l: float, b: float, density: float | None) -> Costs:
    catalogue, settings = PAL5_FIELD, PAL5_SETTINGS | GRID_SETTINGS | {"streams": {"find_compact_objects": False}}
    if density:
        catalogue = mock_field(l, b, HALO_DEG + 1, density=density, model="dense-halo")
        catalogue = catalogue[icrs_to_galactic(catalogue.ra, catalogue.dec)[1] > MIN_LATITUDE]
    with TemporaryDirectory() as folder:
        run = ingested(catalogue, settings, folder)
        sky, families, middle = sky_of(run), families_of(run), healpy.ang2pix(2**7, l, b, nest=True, lonlat=True)
        (family,) = (each for each in families if SSP in each)
        for ssp in family:
            population_of(run, ssp)
        window = COARSEST_LEVEL, int(middle) >> 2 * (7 - COARSEST_LEVEL)
        own, search = sky.rows(*window), Search(SSP, family=family)
        start = max(min(sky.rows(7, middle).start, own.stop - N_TIMED), own.start)
        rows = range(start, min(start + N_TIMED, own.stop))

        def search_ms(steps: Any, search: Search, filtered: Any) -> float:
            for some in rows[:5], rows:  # the first loads the kernels
                batch = Batch(search, *window, some, 0.0)
                _, spent = timed(lambda batch=batch: steps[1](run, batch, filtered, steps[0](run, batch, filtered)))
            return spent / len(rows)

        alone, steps = scoring.filter_ssp(run, search, window), (scoring.search_batch, scoring.score_batch)
        shared, family_filter_ms = timed(screening.filter_family, run, search.screening, window)
        grid_ms = len(families) * search_ms((screening.search_family, screening.score_family), search.screening, shared)
        family_bytes = sys.getsizeof(shared) / sky.n_stars
        del shared
        grid_ms += len(run.ssps) * search_ms(steps, search, alone)
        filter_ms = len(families) * family_filter_ms + len(run.ssps) * timed(scoring.filter_ssp, run, search, window)[1]
        n_halo = stars_within_halo(sky, healpy.ang2vec(l, b, lonlat=True))
        return Costs(n_halo, search_ms(steps, Search(SSP), alone), grid_ms, filter_ms / sky.n_stars, family_bytes)


def whole_sky() -> tuple[Sky, float]:
    """The stars that pass the parallax cut, from a thin mock; and the density that gives N_ROWS."""
    stars = pd.concat(pd.read_parquet(path) for path in mock_sky(THIN_DENSITY))
    factor, stars = N_ROWS / len(stars), stars[passes_parallax_cut(stars, Config().cuts)]
    pixels = healpy.ang2pix(2**PIXEL_LEVEL, *icrs_to_galactic(stars.ra, stars.dec), nest=True, lonlat=True)
    counts = np.rint(factor * np.bincount(pixels, minlength=12 * 4**PIXEL_LEVEL)).astype(np.int32)
    return Sky(counts, counts > 0, np.zeros(0)), factor * THIN_DENSITY


def project(sky: Sky, costs: Costs) -> None:
    sizes, cells = sky.sizes(COARSEST_LEVEL), sky.occupied(COARSEST_LEVEL)
    n_halo = [stars_within_halo(sky, healpy.pix2vec(2**COARSEST_LEVEL, cell, nest=True)) for cell in cells]
    searched = (sizes * (1 + 1 / np.repeat(null_strides(sky, Config()), 4 ** (COARSEST_LEVEL - TILE_LEVEL))))[cells]
    halos = [sizes[halo_cells(*window, np.radians(HALO_DEG))].sum() for window in windows_of(sky, Config())]
    print(f"{sky.n_stars:,} stars pass the parallax cut; {len(halos)} windows, with {sum(halos):,} in their halos.")
    for name, spent in ("one SSP", costs.one_ms), ("108 SSPs", costs.grid_ms):
        law = np.polyfit(np.log(costs.n_halo), np.log(spent), 1)
        misfit = np.std(np.log(spent) - np.polyval(law, np.log(costs.n_halo)))
        hours = searched @ np.exp(np.polyval(law, np.log(n_halo))) / 3.6e6
        print(f"Projected search of {name}: {hours:.0f} core-hours (power {law[0]:.2f}, scatter {misfit:.0%})")
    print(f"Projected filters of 108 SSPs: {2 * sum(halos) * np.median(costs.filter_ms) / 3.6e6:.0f} core-hours")
    print(f"The largest family's window: {max(halos):,} stars, {max(halos) * max(costs.family_bytes) / 1e9:.1f} GB")


def main() -> None:
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    sky, density = whole_sky()
    fields = [(*place, density) for place in FIELDS] + [(0.0, 46.0, None)]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        futures = [pool.submit(run_with_tuned_malloc, measure_field, *field) for field in fields]
        table = pd.DataFrame([future.result() for future in futures], [*FIELDS, "Pal 5"])
    print(table.round(3).to_string())
    project(sky, Costs(*table[:-1].to_numpy().T))


if __name__ == "__main__":
    main()
