"""The paper's grid of 108 SSPs and the preset against one SSP, on the Pal 5 mock; and what sharing orbits changes.

Each run is also set beside its plan.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from common import (
    GRID_FLAGS,
    PAL5_FIELD,
    PAL5_FLAGS,
    PAL5_SETTINGS,
    compile_kernels,
    measure,
    pal5_members,
    show,
    show_streams,
    star_table,
)
from plan import plan_and_run
from scipy.stats import norm

import sf_dask

SAME_STARS = "--dust=none", "--mag-limit=20", "--min-distance=1"


def compare(one: sf_dask.Survey, grid: sf_dask.Survey) -> None:
    place = [list(grid.maps[name].values).index(PAL5_SETTINGS[name]) for name in ("mh", "age")]
    shared, alone = grid.stars.score_by_ssp.values[:, *place], one.stars.score.values
    shared = shared[np.isfinite(shared)]
    print(f"{np.mean(shared == alone):.1%} of the stars have the very score that the SSP gives them alone.")
    for least in 8, 12, 16, 20:
        print(f"  Above {least}: {np.sum((shared == alone)[alone > least])} of {np.sum(alone > least)}")
    for survey in one, grid:
        stars = star_table(survey)
        is_member = stars.index.isin(pal5_members().index)
        listed = stars.stream.values >= 0
        print(f"{survey}: {(listed & is_member).sum()} of the {listed.sum()} listed members are true.")
        show_streams(survey)
        shares = (f"{np.mean(stars.significance[~is_member] > k) / norm.sf(k):.2f}" for k in (1, 2, 3, 3.5, 4))
        print(f"Field stars over 1, 2, 3, 3.5 and 4 sigma, against a Gaussian: {', '.join(shares)}")


def main(folder: Path) -> None:
    compile_kernels()
    show("One SSP", one := plan_and_run([PAL5_FIELD, *PAL5_FLAGS], folder / "one.zarr"))
    show("108 SSPs", grid := plan_and_run([PAL5_FIELD, *PAL5_FLAGS, *GRID_FLAGS], folder / "grid.zarr"))
    print(f"The grid costs {grid.processor_seconds / one.processor_seconds:.1f} times as much.")
    show("The preset", preset := plan_and_run([PAL5_FIELD, "--preset=atlas", *SAME_STARS], folder / "atlas.zarr"))
    (folder / "one.toml").write_text("tube.narrower = []")
    plain = measure("run", PAL5_FIELD, "--out", folder / "tube.zarr", "--config", folder / "one.toml", *SAME_STARS)
    print(f"The preset costs {preset.processor_seconds / plain.processor_seconds:.1f} times one SSP and one tube.")
    compare(sf_dask.open_survey(folder / "one.zarr"), sf_dask.open_survey(folder / "grid.zarr"))


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch))
