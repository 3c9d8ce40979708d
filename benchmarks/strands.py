"""What `--preset atlas` lists for two parallel streams, and for single ones that it must not split.

    python benchmarks/strands.py [--jobs N] [NAME ...]

Each is a whole blind run in a thin field. Stores are kept in benchmarks/.cache: delete that after a change to the code.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from common import in_processes, options_of, star_table
from direct import searched
from grading import STORES

from sf_dask.dynamics.galaxy import load_galaxy
from sf_dask.mocks.field import mock_field
from sf_dask.mocks.observe import observe_ssp
from sf_dask.mocks.orbit_stream import smeared_states

SETTINGS = {"preset": "atlas", "mh": -1.5, "age": 10, "dust": "none"}
POINTS = (200.0, 60.0, 9.0, 2.0, -6.0, 60.0), (80.0, -50.0, 15.0, -2.5, 1.5, -90.0)


class Case(NamedTuple):
    n_stars: tuple[int, ...]  # of each strand
    widths_apart: float = 0.0
    kms_apart: float = 0.0
    width_pc: float = 40.0


CASES = {
    "equal-3": Case((100, 100), 3),
    "equal-5": Case((100, 100), 5),
    "equal-5.5": Case((60, 60), 5.5),
    "equal-7": Case((40, 40), 7),
    "equal-10": Case((60, 60), 10),
    "equal-15": Case((60, 60), 15),
    "unequal-6": Case((150, 50), 6),
    "unequal-8": Case((150, 40), 8),
    "slipping-6": Case((80, 80), 6, 6),
    "wide": Case((300,), width_pc=200),
}


def report(name: str) -> None:
    case, galaxy, number = CASES[name], load_galaxy("db98-1"), list(CASES).index(name)
    point, strands = POINTS[number % 2], []
    for place, n_stars in enumerate(case.n_stars):
        states = smeared_states(galaxy, point, n_stars, 10, case.width_pc, 2, seed := 2 * number + place)
        middle = states[n_stars // 2]
        across = np.cross(middle[:3] - galaxy.sun_position, middle[3:])
        states[:, :3] += place * case.widths_apart * case.width_pc / 1000 * across / np.linalg.norm(across)
        states[:, 3:] += place * case.kms_apart * middle[3:] / np.linalg.norm(middle[3:])
        strands.append(
            observe_ssp(galaxy, states, mh=-1.5, age=10, mag_limit=20, release="dr3", dust="none", seed=seed)
        )
    field = mock_field(*point[:2], 6.0, mag_limit=20, density=0.04, seed=number)
    catalogue = pd.concat([field, *(each[field.columns] for each in strands)], ignore_index=True)
    survey, _ = searched(catalogue, SETTINGS, STORES / f"strands-{name}")
    owners = [star_table(survey).stream.reindex(each.source_id) for each in strands]
    rows = [
        f"{width:.0f} pc with {' + '.join(str((each == row).sum()) for each in owners)} stars"
        for row, width in enumerate(survey.streams.width_pc.values)
    ]
    print(f"{name} {case.n_stars}:", "; ".join(rows) or "nothing", flush=True)


if __name__ == "__main__":
    options = options_of(__doc__)
    in_processes(report, options.names or CASES, options.jobs)
