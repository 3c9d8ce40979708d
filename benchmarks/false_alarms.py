"""What `--preset atlas` lists where there is little or nothing: mock and real fields, and the faintest streams.

    python benchmarks/false_alarms.py [--jobs N] [PATTERN ...]

Stores are kept in benchmarks/.cache: delete that folder after a change to the code.
"""

import argparse
import json
import os
import re
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from common import SHARED, star_table
from direct import searched
from grading import STORES

from sf_dask.dynamics.frames import icrs_to_galactic, pm_icrs_to_galactic, sky_angles, sky_basis
from sf_dask.dynamics.galaxy import load_galaxy
from sf_dask.mocks.bodies import BAND_POLE, CLOUD_CENTRE, CLOUD_EDGE_DEG
from sf_dask.mocks.field import EXTRAS, mock_field
from sf_dask.mocks.observe import FIRST_STREAM_ID
from sf_dask.mocks.orbit_stream import smeared_orbit

SETTINGS = {"preset": "atlas", "dust": "none"}
RADIUS, N_FIELDS = 4.0, 40
PAL5 = 0.85, 45.86, 22.0, *pm_icrs_to_galactic(229.02, -0.11, -2.3, -2.26), -58.6
CONES = {"dr3_cone_ngc1841.fits": "dr3", "dr3_cone_lynx.parquet": "dr3", "dr2_blanco1_g18.parquet": "dr2"}


def around(centre: tuple[float, float], radius_deg: float, turn: float) -> tuple[float, float]:
    towards, east, north = sky_basis(*centre)
    aside = np.cos(turn) * east + np.sin(turn) * north
    l, b = sky_angles(np.cos(np.radians(radius_deg)) * towards + np.sin(np.radians(radius_deg)) * aside)
    return float(l), float(b)


def place_of(number: int) -> tuple[float, float]:
    """Beyond 35 degrees of latitude. Of every eight, one lies on the band and one on the cloud's edge."""
    rng = np.random.default_rng(number)
    centre, radius = {1: (BAND_POLE, 90), 3: (CLOUD_CENTRE, CLOUD_EDGE_DEG + 1.5)}.get(number % 8, ((0, 90), None))
    while (
        abs((place := around(centre, radius or np.degrees(np.arccos(rng.uniform(-1, 1))), rng.uniform(0, 7)))[1]) < 35
    ):
        pass
    return place


def outcome(name: str, catalogue: Any, settings: dict[str, Any] = SETTINGS) -> dict[str, Any]:
    survey, _ = searched(catalogue, settings, STORES / name)
    stars, streams, rejected = star_table(survey), survey.streams, survey.rejected.to_pandas()
    is_hidden = (stars.index >= FIRST_STREAM_ID) & isinstance(catalogue, pd.DataFrame)
    rows = [
        {
            key: float(f"{float(streams[key][row]):.3g}")
            for key in ("detection_score", "false_alarm", "n_members", "width_pc")
        }
        | {"true_members": int((is_hidden & (stars.stream == row)).sum())}
        for row in range(streams.sizes["stream"])
    ]
    chance = rejected.query("reason == 'not significant'").detection_score.nlargest(3).round(1).tolist()
    return {"stars": len(stars), "listed": rows, "rejected": Counter(rejected.reason), "best_unlisted": chance}


def stream_free(number: int) -> dict[str, Any]:
    """Odd fields have every extra. Of every eight, one also has a strip half a degree wide that goes deeper."""
    place, extras = place_of(number), EXTRAS if number % 2 else ()
    field = mock_field(*place, RADIUS, mag_limit=20, seed=100 + number, extras=extras)
    if number % 8 == 5:
        field = field[
            (field.phot_g_mean_mag < 18.8) | (abs(icrs_to_galactic(field.ra, field.dec)[1] - place[1]) < 0.25)
        ]
    return {"place": np.round(place).tolist()} | outcome(f"empty-{number}", field)


def across_band() -> dict[str, Any]:
    place = place_of(1)
    stream = smeared_orbit(load_galaxy("db98-1"), *place, 12, 1.5, 2.5, -40, n_stars=80, length_deg=12, mag_limit=20)
    field = mock_field(*place, 6.0, mag_limit=20, extras=["band", "quasars"])
    return outcome("across-band", pd.concat([field, stream[field.columns]], ignore_index=True))


def real_cone(name: str) -> dict[str, Any]:
    return outcome(name, SHARED / "fields" / name, {"preset": "atlas", "release": CONES[name]})


def limit(n_stars: int, draw: int) -> dict[str, Any]:
    """The paper's section 7, with its depth and its errors, in the calibrated field."""
    survey = {"release": "dr4", "mag_limit": 19}
    stream = smeared_orbit(load_galaxy("db98-1"), *PAL5, n_stars=n_stars, length_deg=10, seed=draw, **survey)
    field = mock_field(0, 46, 5.3, seed=draw, **survey)
    return outcome(
        f"limit-{n_stars}-{draw}", pd.concat([field, stream[field.columns]], ignore_index=True), SETTINGS | survey
    )


CASES = {
    **{f"empty-{number}": partial(stream_free, number) for number in range(N_FIELDS)},
    "across-band": across_band,
    **{name: partial(real_cone, name) for name in CONES},
    **{f"limit-{n}-{draw}": partial(limit, n, draw) for n in range(6, 31, 6) for draw in range(9)},
}


def report(name: str) -> None:
    print(name, json.dumps(CASES[name]()), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=[""], help="such as empty-1$, across-band, cone or limit-12")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    names = dict.fromkeys(name for pattern in options.patterns for name in CASES if re.search(pattern, name))
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        list(pool.map(report, names))


if __name__ == "__main__":
    main()
