"""Are the per-star results right for streams of any richness? Blind runs with `--preset atlas`.

    python benchmarks/richness.py [--held-out] [--again] [N_STARS ...]

One smeared stream of 15 to 5,000 stars lies in a cone of mock field. For each, this prints what `stars` says of its
members, and how many stars of each `membership` are members, against the number that the memberships promise.
The stores are kept in benchmarks/.cache. `--again` redoes their linking, final fits and what follows.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import CACHE, options_of, star_table
from direct import searched

from sf_dask.mocks.command import write_mock
from sf_dask.mocks.output import truth_path

SIZES = 15, 50, 300, 1000, 5000
TUNING = {"l": 30, "b": 55, "radius": 3.5, "seed": 1, "stream": "distance=12,length_deg=7"}
HELD_OUT = {"l": 200, "b": -40, "radius": 2.5, "seed": 2, "stream": "distance=9,length_deg=5,dispersion_kms=3"}
SETTINGS = {"preset": "atlas", "mh": -1.5, "age": 12, "dust": "none", "streams": {"null_stars": 5000}}
EDGES = 0.02, 0.2, 0.5, 0.8, 0.95, 1.0


def stars_of(n_stars: int, is_held_out: bool, again: bool) -> pd.DataFrame:
    """The store's stars, with the truth of those that are members."""
    case, folder = HELD_OUT if is_held_out else TUNING, CACHE / f"rich/{'held' if is_held_out else 'tuning'}-{n_stars}"
    if not (catalogue := Path(f"{folder}.parquet")).exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        stream = [f"smeared,n_stars={n_stars},mh=-1.5,age=12,{case['stream']}"]
        write_mock(catalogue, **case | {"stream": stream}, mag_limit=20, dust="none")
    survey, _ = searched(str(catalogue), SETTINGS, folder, "lmc" if again else "")
    truth = pd.read_csv(truth_path(catalogue)).set_index("source_id")
    return star_table(survey).join(truth[["true_distance", "true_radial_velocity"]])


def per_star(stars: pd.DataFrame) -> dict[str, float]:
    members, field = stars[stars.true_distance.notna()], stars[stars.true_distance.isna()]
    return {
        "members": len(members),
        "streams": stars.stream.max() + 1,
        "listed": (members.stream >= 0).mean(),
        "over 3 sigma": (members.significance > 3).mean(),
        "field over 3 sigma": (field.significance > 3).mean(),
        "velocity error": (members.radial_velocity - members.true_radial_velocity).abs().median(),
        "distance error": (members.distance / members.true_distance - 1).abs().median(),
    }


def calibration(stars: pd.DataFrame) -> pd.DataFrame:
    """In bins of membership: the stars, the members promised and found, and the difference in binomial errors."""
    chance = stars.membership.astype(float)
    terms = {"stars": 1, "promised": chance, "true": stars.true_distance.notna(), "variance": chance * (1 - chance)}
    table = pd.DataFrame(terms).groupby(pd.cut(chance, EDGES), observed=True).sum()
    return table.assign(sigmas=(table.true - table.promised) / np.sqrt(table.pop("variance")))


def main() -> None:
    options, rows = options_of(__doc__, "--held-out", "--again"), {}
    for n_stars in map(int, options.names or SIZES):
        started = time.process_time()
        stars = stars_of(n_stars, options.held_out, options.again)
        rows[n_stars] = per_star(stars) | {"core-seconds": time.process_time() - started}
        print(f"{n_stars} stars\n{calibration(stars).round(1).to_string()}", flush=True)
    print(pd.DataFrame(rows).T.round(4).to_string())


if __name__ == "__main__":
    main()
