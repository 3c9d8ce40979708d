"""A whole run on the Pal 5 mock, against gala merely integrating the paper's grid for the same stars."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import astropy.units as u
import gala.dynamics
import gala.potential
import numpy as np
from common import PAL5_FIELD, PAL5_FLAGS, PAL5_SETTINGS, compile_kernels, measure, pal5_members, star_table
from direct import Field, prepared

import sf_dask
from sf_dask.dynamics.frames import K
from sf_dask.search.exhaustive import trial_grid
from sf_dask.search.filter import distance_of
from sf_dask.search.layout import AXIS_X, X

SAMPLE = 200
STEPS = 10


def gala_seconds(field: Field, version: str) -> float:
    hamiltonian = gala.potential.Hamiltonian(gala.potential.MilkyWayPotential(version=version))
    setup, seconds = field.scene.setup, []
    for seed in np.random.default_rng(0).choice(field.seeds, SAMPLE + 1, replace=False):
        dm, pm_a, pm_b, velocity = trial_grid(seed, setup).T[:, :, None]
        seen, axis_a, distance = seed[X : X + 3], seed[AXIS_X : AXIS_X + 3], distance_of(dm)
        motion = K * distance * (pm_a * axis_a + pm_b * np.cross(seen, axis_a)) + velocity * seen
        start = gala.dynamics.PhaseSpacePosition(
            (setup.sun_position + distance * seen).T * u.kpc, (setup.sun_velocity + motion).T * u.km / u.s
        )
        before = time.process_time()
        hamiltonian.integrate_orbit(start, dt=2.0, n_steps=STEPS)
        seconds.append(time.process_time() - before)
    return float(np.mean(seconds[1:])) * len(field.seeds)


def main() -> None:
    with prepared(PAL5_FIELD, PAL5_SETTINGS) as field, TemporaryDirectory() as folder:
        compile_kernels()
        baselines = {version: gala_seconds(field, version) for version in ("v1", "v2")}
        for version, seconds in baselines.items():
            print(f"gala, Milky Way {version}: {seconds:.0f} core-seconds for {len(field.seeds):,} distance solutions")
        for statistic in "ratio", "paper":
            store = Path(folder, statistic)
            used = measure("run", PAL5_FIELD, "--out", store, *PAL5_FLAGS, "--statistic", statistic)
            best = star_table(sf_dask.open_survey(store)).nlargest(50, "score").index
            ratios = " and ".join(f"1/{seconds / used.processor_seconds:.1f}" for seconds in baselines.values())
            print(
                f"{statistic}: {used.processor_seconds:.0f} core-seconds, {ratios} of gala's; "
                f"{used.wall_seconds:.0f} s in all; {used.worker_gb:.2f} GB a worker; "
                f"{best.isin(pal5_members().index).sum()} of the 50 best stars are members"
            )


if __name__ == "__main__":
    main()
