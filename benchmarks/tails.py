"""The real tails of globular clusters in a mock field, with the cluster present, masked by a list, or absent.

    python benchmarks/tails.py [--jobs N] [--quick] [--held-out] [PATTERN ...]
    python benchmarks/tails.py --ideal             what a filter gains that is told each pair of tails
    python benchmarks/tails.py --readme [--quick]  the README's commands on Palomar 5

A case is CLUSTER-present, -masked, -absent, or -bare (the cluster without its tails, which must not be listed).
--quick thins the field alone to a fifth, and but for --readme searches only the preset's nearest SSP. Stores are kept
in benchmarks/.cache: delete them after a change to the code.
"""

import json
import re
import subprocess
import sys
from collections import Counter
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from atlas_strips import MAG_LIMIT, as_catalogue, gain_of, richest_frame, unit_vectors
from common import CACHE, SHARED, in_processes, options_of, star_table
from direct import searched

import sf_dask
from sf_dask.catalogue.dust import load_dust
from sf_dask.dynamics.frames import K, galactic_to_icrs, icrs_to_galactic, sky_angles, sky_basis
from sf_dask.mocks.field import mock_field
from sf_dask.mocks.observe import FIRST_STREAM_ID, redden

RADIUS, QUICK_DENSITY, LEAST_PROBABILITY = 6.0, 0.2, 0.5
FIRST_CLUSTER_ID, N_MOCK_STARS = FIRST_STREAM_ID + 10**6, 4000
KINDS = "present", "masked", "absent", "bare"
# The eight with the greatest --ideal gain, taken in turns.
TUNING = "NGC_5024", "NGC_7099", "NGC_5466", "NGC_5897"
HELD_OUT = "NGC_362", "NGC_288", "Pal_5", "NGC_7078"
PAL5_CONE = 229.02, -0.11, 8.0


@cache
def _table(name: str) -> pd.DataFrame:
    return pd.read_csv(SHARED / name)


def listed(name: str) -> pd.DataFrame:
    """A cluster's row in the list of clusters."""
    known = _table("known/gc_harris.csv")
    return known[known.name.str.replace("Palomar", "Pal").str.replace(" ", "_") == name]


def place_of(name: str) -> tuple[float, float]:
    return tuple(map(float, icrs_to_galactic(listed(name).ra.item(), listed(name).dec.item())))


def _angles_from(name: str, rows: pd.DataFrame) -> np.ndarray:
    return np.degrees(np.arccos(np.clip(unit_vectors(rows) @ sky_basis(*place_of(name))[0], -1, 1)))


def _observed(name: str, rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Stars with their reddening taken out, the release's errors, and a parallax drawn about the cluster's."""
    g, colour = rows.g.to_numpy(), rows.bp_rp.to_numpy()
    red_g, red_colour = redden(g, colour, load_dust("sfd").ebv(*icrs_to_galactic(rows.ra, rows.dec)))
    stars = as_catalogue(rows.assign(g0=2 * g - red_g, bp_rp0=2 * colour - red_colour, parallax=0.0))
    stars["parallax"] = rng.normal(1 / listed(name).distance.item() - 0.017, stars.parallax_error)
    return stars.dropna().query("phot_g_mean_mag < @MAG_LIMIT")


def tails_of(name: str, radius: float = RADIUS) -> pd.DataFrame:
    """The likely members of a cluster's tails. Some are field stars."""
    rows = _table("atlas/cluster_tails.csv.gz").query("cluster == @name and probability > @LEAST_PROBABILITY")
    stars = _observed(name, rows.rename(columns={"G": "g"}), np.random.default_rng(0))
    return stars[_angles_from(name, stars) < radius]


def cluster_of(name: str) -> pd.DataFrame:
    """Its real stars, or else a Plummer sphere with the light of its tails; with motions drawn about the cluster's."""
    known, rng, members = listed(name).iloc[0], np.random.default_rng(1), _table("atlas/cluster_members.csv.gz")
    rows = members[members.cluster.str.fullmatch(f"{name}(_M.*)?")].rename(columns={"phot_g_mean_mag": "g"})
    if not len(rows):
        rows = _table("atlas/cluster_tails.csv.gz").query("cluster == @name").rename(columns={"G": "g"})
        rows = rows.sample(N_MOCK_STARS, replace=True, weights="probability", random_state=rng)
        shares, turns = rng.uniform(0, 0.99, len(rows)), rng.uniform(0, 2 * np.pi, (len(rows), 1))
        radii = np.radians(known.rhalf / 60) * np.sqrt(shares / (1 - shares))[:, None]
        centre, east, north = sky_basis(*place_of(name))
        ra, dec = galactic_to_icrs(*sky_angles(centre + radii * (np.cos(turns) * east + np.sin(turns) * north)))
        rows = rows.assign(ra=ra, dec=dec, g=rng.normal(rows.g, 0.05), bp_rp=rng.normal(rows.bp_rp, 0.01))
    stars = _observed(name, rows.assign(pmra=0.0, pmdec=0.0), rng)
    spread = np.nan_to_num(known.vlos_sigma, nan=2.0) / (K * known.distance)
    for axis in "pmra", "pmdec":
        stars[axis] = rng.normal(known[axis], np.hypot(stars[f"{axis}_error"], spread))
    return stars.assign(source_id=FIRST_CLUSTER_ID + np.arange(len(stars)))


def field_of(name: str, density: float) -> pd.DataFrame:
    if not (path := CACHE / f"tails/{name}-{density:g}.parquet").exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        mock_field(*place_of(name), RADIUS, mag_limit=MAG_LIMIT, density=density).to_parquet(path, index=False)
    return pd.read_parquet(path)


def ideal_gain(name: str) -> tuple[str, int, float]:
    tails = tails_of(name)
    catalogue = pd.concat([field_of(name, 1.0), tails], ignore_index=True)
    return name, len(tails), round(gain_of(tails, richest_frame(unit_vectors(tails)), catalogue), 1)


def summary(survey: sf_dask.Survey) -> dict[str, Any]:
    """The rows of a store, each with its members from the tails and from the cluster; and its best rejected fits."""
    stars, streams, rejected = star_table(survey), survey.streams, survey.rejected.to_pandas()
    origin = np.searchsorted([FIRST_STREAM_ID, FIRST_CLUSTER_ID], stars.index, side="right")
    rows = [
        {key: float(f"{float(streams[key][row]):.3g}") for key in ("detection_score", "length_deg", "width_pc")}
        | dict(
            zip(
                ("field", "tails", "cluster"),
                np.bincount(origin[stars.stream == row], minlength=3).tolist(),
                strict=True,
            )
        )
        for row in range(streams.sizes["stream"])
    ]
    best = rejected.nlargest(3, "score")[["reason", "score", "detection_score", "length_deg", "width_pc"]]
    return {
        "unmasked": np.bincount(origin, minlength=3)[1:].tolist(),
        "listed": rows,
        "rejected": best.round().to_numpy().tolist(),
    }


def outcome(density: float, case: str) -> bool:
    """Whether a case has a row that is mostly the cluster's, or that of its tails."""
    name, kind = case.split("-")
    parts = [field_of(name, density), *[tails_of(name)] * (kind != "bare"), *[cluster_of(name)] * (kind != "absent")]
    settings: dict[str, Any] = {"preset": "atlas", "dust": "none"}
    if density < 1:
        mh = min((-2.1, -1.5, -0.9), key=lambda mh: abs(mh - listed(name).metallicity.item()))
        settings |= {"mh": mh, "age": 12, "streams": {"null_stars": 3000}}
    if kind == "masked":
        listed(name).to_csv(path := CACHE / f"tails/{name}.csv", index=False)
        settings |= {"mask": [str(path)], "streams": settings.get("streams", {}) | {"find_compact_objects": False}}
    survey, _ = searched(pd.concat(parts, ignore_index=True), settings, CACHE / f"tails/{case}-{density:g}.zarr")
    print(case, json.dumps(found := summary(survey)), flush=True)
    return any(row["tails"] + row["cluster"] > row["field"] for row in found["listed"])


def readme_example(density: float) -> None:
    """Palomar 5, its tails and M5, in a field behind the real dust."""
    (folder := CACHE / f"tails/readme-{density:g}").joinpath("pal5").mkdir(parents=True, exist_ok=True)
    if not (path := folder / "pal5/stars.parquet").exists():
        clusters = pd.concat([cluster_of("Pal_5"), cluster_of("NGC_5904")])
        clusters["source_id"] = FIRST_CLUSTER_ID + np.arange(len(clusters))
        real = pd.concat([tails_of("Pal_5", PAL5_CONE[2]), clusters], ignore_index=True)
        ebv = load_dust("sfd").ebv(*icrs_to_galactic(real.ra, real.dec))
        real["phot_g_mean_mag"], real["bp_rp"] = redden(real.phot_g_mean_mag.to_numpy(), real.bp_rp.to_numpy(), ebv)
        place = map(float, icrs_to_galactic(*PAL5_CONE[:2]))
        field = mock_field(*place, PAL5_CONE[2], mag_limit=MAG_LIMIT, density=density, dust="sfd")
        pd.concat([field, real], ignore_index=True).to_parquet(path, index=False)
    for command in (
        "run pal5 --preset atlas --out survey.zarr",
        "report survey.zarr --out survey.html",
        "export survey.zarr --stars stars.fits --streams streams.csv --map map.fits",
    ):
        subprocess.run([sys.executable, "-m", "sf_dask", *command.split()], cwd=folder, check=True)
    print(json.dumps(summary(sf_dask.open_survey(folder / "survey.zarr"))))


def main() -> None:
    options = options_of(__doc__, "--quick", "--held-out", "--ideal", "--readme")
    density = QUICK_DENSITY if options.quick else 1.0
    if options.readme:
        return readme_example(density)
    if options.ideal:
        names = options.names or _table("atlas/cluster_tails.csv.gz").cluster.unique()
        return print(*sorted(in_processes(ideal_gain, names, options.jobs), key=lambda row: -row[2]), sep="\n")
    cases = [f"{name}-{kind}" for kind in KINDS for name in (HELD_OUT if options.held_out else TUNING)]
    cases = [case for case in cases if any(re.search(pattern, case) for pattern in options.names or [""])]
    results = in_processes(partial(outcome, density), cases, options.jobs)
    kinds = [case.split("-")[1] for case in cases]
    for kind, count in Counter(kinds).items():
        print(f"{kind}: {sum(np.compress(np.equal(kinds, kind), results))} of {count} listed")


if __name__ == "__main__":
    main()
