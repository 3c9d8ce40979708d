"""What `--preset atlas` lists where there is little or nothing: mock and real fields, and galaxies' edges.

    python benchmarks/false_alarms.py [--jobs N] [--quick] [PATTERN ...]

Patterns are such as empty-1$, edge-tuning, edge-held-out, band or cone. --quick thins the fields of empty,
edge and across-band to a fifth, but not the edges themselves, and gives whole-band one SSP. Stores are kept in
benchmarks/.cache: delete that folder after a change to the code.
"""

import json
import re
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import SHARED, in_processes, options_of, star_table
from direct import searched
from grading import STORES
from scipy.stats import poisson

from sf_dask.dynamics.frames import K, icrs_to_galactic, sky_angles, sky_basis
from sf_dask.dynamics.galaxy import load_galaxy
from sf_dask.mocks.bodies import BAND_POLE, CLOUD_CENTRE, CLOUD_EDGE_DEG, Disc, band
from sf_dask.mocks.field import EXTRAS, mock_field
from sf_dask.mocks.observe import FIRST_STREAM_ID
from sf_dask.mocks.orbit_stream import smeared_orbit
from sf_dask.settings import Streams

SETTINGS = {"preset": "atlas", "dust": "none"}
RADIUS, N_FIELDS, QUICK_DENSITY = 4.0, 40, 0.2
# Distance in kpc, degrees for each e-fold, degrees from the cone's middle to the centre and from that to the edge, and
# stars a square degree at the edge. The centres lie inside the cone, on its rim and outside it.
EDGES = {
    "tuning": [
        (50, 1.6, 9, 20, 0.02),
        (20, 3.0, 14, 14, 40),
        (35, 0.8, 4, 4, 10),
        (80, 0.5, 2, 4, 0.5),
        (100, 1.2, 7, 6, 20),
    ],
    "held-out": [
        (60, 2.2, 12, 10, 80),
        (25, 1.0, 7, 12, 0.1),
        (45, 0.6, 4, 6, 0.1),
        (30, 1.4, 1.5, 3.5, 25),
        (90, 2.8, 10, 11, 30),
    ],
}
BAND_RADIUS, BAND_DENSITY = 14.0, 0.1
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
    broad = sum("broad" in str(flags).split() for flags in streams["flags"].values)
    counts = {"stars": len(stars), "listed": rows, "flagged_broad": broad, "rejected": Counter(rejected.reason)}
    return counts | {"best_unlisted": chance}


def stream_free(number: int, density: float) -> dict[str, Any]:
    """A field with every extra. Of every eight, one also has a strip half a degree wide that goes deeper."""
    place = place_of(number)
    field = mock_field(*place, RADIUS, mag_limit=20, density=density, seed=100 + number, extras=EXTRAS)
    if number % 8 == 5:
        field = field[
            (field.phot_g_mean_mag < 18.8) | (abs(icrs_to_galactic(field.ra, field.dec)[1] - place[1]) < 0.25)
        ]
    return {"place": np.round(place).tolist()} | outcome(f"empty-{number}-{density:g}", field)


def edge(half: str, number: int, density: float) -> dict[str, Any]:
    """Part of a galaxy that is on no list. It moves nearly along its edge, as a stream there would."""
    kpc, scale_deg, away_deg, edge_deg, at_edge = EDGES[half][number]
    rng = np.random.default_rng([list(EDGES).index(half), number])
    place, turn = (rng.uniform(60, 240), rng.uniform(45, 70)), rng.uniform(0, 2 * np.pi)
    centre = around(place, away_deg, turn)
    towards, east, north = sky_basis(*centre)
    along = np.cross(towards, sky_basis(*place)[0])
    velocity = (
        rng.normal(rng.uniform(150, 250) * along / np.linalg.norm(along), 20) - load_galaxy("db98-1").sun_velocity
    )
    motion = velocity @ east / (K * kpc), velocity @ north / (K * kpc)
    disc = Disc(centre, motion, kpc, velocity @ towards, rng.uniform(8, 25), scale_deg, edge_deg, at_edge / density)
    field = mock_field(*place, RADIUS, mag_limit=20, density=density, seed=200 + number, bodies=[disc])
    return outcome(f"edge-{half}-{number}-{density:g}", field)


def whole_band(density: float) -> dict[str, Any]:
    """The band with both of its sides, at its full density in a thinned field, and a thin stream across it."""
    place = place_of(1)
    stream = smeared_orbit(load_galaxy("db98-1"), *place, 12, 1.5, 2.5, -40, n_stars=80, length_deg=12, mag_limit=20)
    bands = [band] * round(1 / BAND_DENSITY)
    field = mock_field(*place, BAND_RADIUS, mag_limit=20, density=BAND_DENSITY, bodies=bands)
    settings = SETTINGS | ({"mh": -1.5, "age": 12, "streams": {"null_stars": 3000}} if density < 1 else {})
    return outcome(f"whole-band-{density:g}", pd.concat([field, stream[field.columns]], ignore_index=True), settings)


def across_band(density: float) -> dict[str, Any]:
    place = place_of(1)
    stream = smeared_orbit(load_galaxy("db98-1"), *place, 12, 1.5, 2.5, -40, n_stars=80, length_deg=12, mag_limit=20)
    field = mock_field(*place, 6.0, mag_limit=20, density=density, extras=["band", "quasars"])
    return outcome(f"across-band-{density:g}", pd.concat([field, stream[field.columns]], ignore_index=True))


def real_cone(name: str, _: float) -> dict[str, Any]:
    return outcome(name, SHARED / "fields" / name, {"preset": "atlas", "release": CONES[name]})


CASES = {
    **{f"empty-{number}": partial(stream_free, number) for number in range(N_FIELDS)},
    **{f"edge-{half}-{number}": partial(edge, half, number) for half in EDGES for number in range(len(EDGES[half]))},
    "across-band": across_band,
    "whole-band": whole_band,
    **{name: partial(real_cone, name) for name in CONES},
}


def report(density: float, name: str) -> list[dict[str, float]]:
    print(name, json.dumps(found := CASES[name](density)), flush=True)
    return found["listed"]


def summarise(listed: dict[str, list[dict[str, float]]]) -> None:
    """Compare the false rows with the promise of `false_alarm`, which is for each run."""
    if edges := [len(rows) for name, rows in listed.items() if name.startswith("edge")]:
        print(f"{len(edges)} edges of galaxies gave {sum(edges)} rows.")
    fields = [rows for name, rows in listed.items() if name.startswith("empty")]
    for level in (Streams().max_false_alarm, 1e-2, 1e-3) if fields else ():
        count = sum(row["false_alarm"] < level for rows in fields for row in rows)
        promised = -len(fields) * np.log1p(-level)
        print(
            f"{len(fields)} empty fields gave {count} rows with a false alarm under {level:g}, for {promised:.2g} "
            f"promised. Chance gives at least so many with a probability of {poisson.sf(count - 1, promised):.2g}."
        )


def main() -> None:
    options = options_of(__doc__, "--quick")
    names = list(dict.fromkeys(name for each in options.names or [""] for name in CASES if re.search(each, name)))
    listed = in_processes(partial(report, QUICK_DENSITY if options.quick else 1.0), names, options.jobs)
    summarise(dict(zip(names, listed, strict=True)))


if __name__ == "__main__":
    main()
