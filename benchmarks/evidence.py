"""Does `log_evidence` prefer the true Galaxy to one with a lighter or a heavier halo?

    python benchmarks/evidence.py [N]

Each of N streams is sprayed in McMillan's Galaxy, and fitted from its members. A sixth of them have velocities.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from known_streams import known_stream

import sf_dask
from sf_dask.mocks.areas import AllSky, Cone

TRUTH, HALO_DENSITY = Path(sf_dask.__file__).parent / "dynamics/models/mcmillan17.Tpot", "8.53702e+06"
FACTORS = {"lighter": 0.5, "heavier": 1.7}


def members_of(number: int) -> pd.DataFrame:
    rng = np.random.default_rng(number)
    rows = known_stream(4 * number + 1, Cone(*AllSky(40).random_place(rng), 25.0), "mcmillan17")
    measured = rows.true_radial_velocity[::6] + rng.normal(0, 2, len(rows[::6]))
    return rows.assign(stream=f"mock {number}", radial_velocity=measured, radial_velocity_error=2.0)


def main() -> None:
    members = pd.concat(map(members_of, range(int(sys.argv[1]) if sys.argv[1:] else 8)))
    with TemporaryDirectory() as folder:
        store, table = Path(folder, "true"), {}
        true = sf_dask.fit_members(members, store, {"potential": "mcmillan17", "dust": "none", "workers": 1}).streams
        for name, factor in FACTORS.items():
            file = Path(folder, f"{name}.Tpot")
            file.write_text(TRUTH.read_text().replace(HALO_DENSITY, str(factor * float(HALO_DENSITY))))
            other = sf_dask.refit(store, Path(folder, name), potential=file, workers=1).streams
            table[name] = (other.log_evidence - true.log_evidence).values
    losses = pd.DataFrame(table, true["name"].values)
    print(losses.assign(length_deg=true.length_deg.values).round(1))
    print(f"The truth is best for {(losses < 0).all(axis=1).sum()} of {len(losses)}. The sums are")
    print(losses.sum().round(1).to_string())


if __name__ == "__main__":
    main()
