"""How few stars of a Pal 5-like stream `--preset atlas` lists, at the depth and the errors of the paper's section 7.

    python benchmarks/limit.py [--whole] [--jobs N] [STARS ...]     by default 6 to 30

Each of nine draws is put alone into a finished search of the empty field, and is searched, fitted and judged there
as `completeness` does. With `--whole`, each gets a run of its own, which costs thirty times as much.
"""

from functools import partial

import numpy as np
import pandas as pd
from atlas_strips import as_stars
from common import in_processes, options_of, star_table
from direct import searched
from grading import STORES

from sf_dask.analysis.injection import Injection
from sf_dask.analysis.recovery import recover
from sf_dask.dynamics.frames import pm_icrs_to_galactic, to_galactocentric
from sf_dask.dynamics.galaxy import load_galaxy
from sf_dask.mocks.field import mock_field
from sf_dask.mocks.orbit_stream import smeared_orbit
from sf_dask.pipeline.models import galaxy_of
from sf_dask.pipeline.partition.sky import TILE_LEVEL, pixels_of
from sf_dask.pipeline.reopening import reopen

SURVEY = {"release": "dr4", "mag_limit": 19}
SETTINGS = {"preset": "atlas", "dust": "none"} | SURVEY
PAL5 = 0.85, 45.86, 22.0, *pm_icrs_to_galactic(229.02, -0.11, -2.3, -2.26), -58.6
N_STARS, N_DRAWS, LENGTH_DEG = (6, 9, 12, 15, 18, 24, 30), 9, 10


def field() -> pd.DataFrame:
    return mock_field(0, 46, 5.3, **SURVEY)


def stream(n_stars: int, draw: int) -> pd.DataFrame:
    return smeared_orbit(load_galaxy("db98-1"), *PAL5, n_stars=n_stars, length_deg=LENGTH_DEG, seed=draw, **SURVEY)


def listed_in_own_run(n_stars: int, draw: int) -> bool:
    stars, members = field(), stream(n_stars, draw)
    catalogue = pd.concat([stars, members[stars.columns]], ignore_index=True)
    numbers = star_table(searched(catalogue, SETTINGS, STORES / f"limit-{n_stars}-{draw}")[0]).stream
    return bool((numbers.reindex(members.source_id) >= 0).sum() > n_stars / 3)


def listed_in_empty_field(n_stars: int) -> list[bool]:
    run = reopen(STORES / "limit")
    state, tile = to_galactocentric(galaxy_of(run), *PAL5), pixels_of({"l": PAL5[0], "b": PAL5[1]}, TILE_LEVEL)
    drawn = (as_stars(stream(n_stars, draw), run.config) for draw in range(N_DRAWS))
    return recover(run, int(tile), [Injection(*PAL5[:3], n_stars, 50, 1, state, each) for each in drawn], LENGTH_DEG)


def main() -> None:
    options = options_of(__doc__, "--whole")
    counts = list(map(int, options.names)) or N_STARS
    if options.whole:
        listed = [in_processes(partial(listed_in_own_run, n), range(N_DRAWS), options.jobs) for n in counts]
    else:
        survey, _ = searched(field(), SETTINGS, STORES / "limit")
        print(f"The empty field lists {survey.streams.sizes['stream']}.", survey.attrs["calibration"]["streams"])
        listed = in_processes(listed_in_empty_field, counts, options.jobs)
    for n_stars, draws in zip(counts, listed, strict=True):
        print(f"{n_stars} stars: listed in {np.sum(draws)} of {N_DRAWS} draws.")


if __name__ == "__main__":
    main()
