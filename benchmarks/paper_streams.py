"""The streams of the paper's sections 3 to 5, as observed in its cone. Run this file to draw them."""

import hashlib
import os
import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from common import CACHE

from sf_dask.catalogue import error_model
from sf_dask.dynamics import frames
from sf_dask.dynamics.galaxy import Galaxy, load_galaxy
from sf_dask.dynamics.leapfrog import integrate
from sf_dask.dynamics.properties import orbit_properties
from sf_dask.dynamics.table import acceleration
from sf_dask.mocks import nbody
from sf_dask.mocks.areas import Cone
from sf_dask.mocks.king import G, King
from sf_dask.mocks.members import TooFewStarsError, View, draw_members
from sf_dask.mocks.observe import FIRST_STREAM_ID, Errors, release_errors

CONE = Cone(0.0, 46.0, 5.3)
N_STARS, AGE = 50, 10.0
PAL5_PLACE = 0.85, 45.86
PAL5 = (*PAL5_PLACE, 22.0, *map(float, frames.pm_icrs_to_galactic(229.02, -0.11, -2.30, -2.26)), -58.6)
"""With a proper motion from before Gaia. With Gaia's, the paper's cluster hardly disrupts at this distance."""
PM_OVER_PARALLAX_ERROR = 0.526
BAND_ERRORS = (13, 14, 15, 16, 17, 18, 19), (0.0006, 0.00095, 0.0015, 0.0029, 0.0055, 0.012, 0.026)
"""G, and the error of BP or RP."""
FIELD_QUARTILES = -8.0, -1.2
"""Of pmra and of pmdec alike, in mas/yr."""
DISTANCES_KPC = 10.0, 28.0
LEAST_CROSSING_DEG = 20.0


def _paper_errors(truth: frames.Observed, g: np.ndarray, colour: np.ndarray, rng: np.random.Generator) -> Errors:
    """Those of mock_pal5_field.parquet. Our dr4 is 1.3 times more precise, so it would make the test easier."""
    errors = release_errors(g, "dr3", rng)
    motion = PM_OVER_PARALLAX_ERROR * error_model.parallax_error(g, "dr3")
    band = np.exp(np.interp(g, BAND_ERRORS[0], np.log(BAND_ERRORS[1])))
    return errors._replace(pmra=motion, pmdec=motion, correlation=np.zeros_like(g), bp=band, rp=band)


VIEW = View(CONE, mag_limit=19, release="dr4", dust="none", errors=_paper_errors)  # dr4: no parallax zero point


def smeared(seed: int = 0) -> pd.DataFrame:
    """Section 3: 0.1 Gyr of a random orbit that crosses the cone, amid the field's proper motions, smeared."""
    rng = np.random.default_rng([seed, 3])
    while True:
        point = _random_point(Cone(*CONE.centre, 1.0).random_place(rng), rng)
        motion = np.array(frames.pm_galactic_to_icrs(*point[:2], *point[3:5]))
        centre = frames.to_galactocentric(_galaxy(), *point)[None]
        past, future = (integrate(_galaxy(), centre, step, 2000)[0] for step in (-0.025, 0.025))
        ends = frames.to_observed(_galaxy(), [past[-1], future[-1]])
        amid = ((motion > FIELD_QUARTILES[0]) & (motion < FIELD_QUARTILES[1])).all()
        if amid and not CONE.contains(ends.l, ends.b).any():
            states = rng.normal(np.concatenate([past[1:], future]), np.repeat([0.05, 2.0], 3))
            return _numbered([_observe(states, -1.5, rng)])


def pal5_nbody(seed: int = 0) -> pd.DataFrame:
    """Section 4. The seed sets both the N-body realisation and the stars drawn from it."""
    return _numbered([_observe(_debris(PAL5, King(), 3.0, seed), -1.5, np.random.default_rng([seed, 4]))])


def three_crossing(seed: int = 0) -> pd.DataFrame:
    """Section 5: stream 0 is Pal 5, and 1 and 2 are random. All three pass within a degree of Pal 5's centre."""
    rng = np.random.default_rng([seed, 5])
    streams, headings = [_observe(_debris(PAL5, King(), 3.0, seed), -1.28, rng)], [_heading(PAL5)]
    for mh in (-1.58, -2.19):
        while True:  # as in the paper, a progenitor that does not disrupt into the cone is drawn again
            point = _random_point(Cone(*PAL5_PLACE, 1.0).random_place(rng), rng)
            king = King(rng.uniform(2e4, 4e4), rng.uniform(20, 80), rng.uniform(2, 4))
            time_gyr = rng.uniform(2, 6)
            crosses = np.abs(np.dot(headings, _heading(point))).max() < np.cos(np.radians(LEAST_CROSSING_DEG))
            if not (crosses and _overflows(point, king)):
                continue
            states = _debris(point, king, time_gyr, seed)
            distance = frames.to_observed(_galaxy(), states).distance
            try:
                streams.append(_observe(states[(distance > DISTANCES_KPC[0]) & (distance < DISTANCES_KPC[1])], mh, rng))
            except TooFewStarsError:
                continue
            headings.append(_heading(point))
            break
    return _numbered(streams)


@cache
def _galaxy() -> Galaxy:
    return load_galaxy("db98-1")


def _random_point(place: tuple[float, float], rng: np.random.Generator) -> tuple[float, ...]:
    """Section 5's draw: 10 to 30 kpc from the Galactic centre, with 100 km/s on each axis."""
    while True:
        state = frames.to_galactocentric(_galaxy(), *place, rng.uniform(*DISTANCES_KPC), 0, 0, 0)
        state[3:] = rng.normal(0, 100, 3)
        # The search tries no orbit inside 3 kpc, and a cluster that dives there leaves no thin stream.
        if 10 < np.linalg.norm(state[:3]) < 30 and orbit_properties(_galaxy(), state[None]).pericentre[0] > 3:
            return tuple(map(float, frames.to_observed(_galaxy(), state)))


def _heading(point: Sequence[float]) -> np.ndarray:
    """The orbit's direction on the sky, along l and b."""
    velocity = frames.to_galactocentric(_galaxy(), *point)[3:]
    across = np.array([axis @ velocity for axis in frames.sky_basis(*point[:2])[1:]])
    return across / np.linalg.norm(across)


def _overflows(point: Sequence[float], king: King) -> bool:
    """Whether the cluster is larger than its Jacobi radius at pericentre, and so worth simulating."""
    pericentre = orbit_properties(_galaxy(), frames.to_galactocentric(_galaxy(), *point)[None]).pericentre[0]
    omega_squared = -acceleration(_galaxy().forces, pericentre, 0.0, 0.0)[0] / pericentre
    return 1000 * np.cbrt(G * king.mass / (2 * omega_squared)) < king.tidal_radius_pc


def _debris(point: Sequence[float], king: King, time_gyr: float, seed: int) -> np.ndarray:
    digest = hashlib.sha256(repr((point, king, time_gyr, seed)).encode() + _galaxy().forces.tobytes())
    for name in ("nbody.py", "king.py", "gravity.py"):  # a change to the model must not meet old debris
        digest.update(Path(nbody.__file__).with_name(name).read_bytes())
    path = CACHE / f"debris-{digest.hexdigest()[:16]}.npy"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npy")
        np.save(partial, nbody.disrupt(_galaxy(), *point, king=king, time_gyr=time_gyr, seed=seed).states)
        partial.replace(path)
    return np.load(path)


def _observe(states: np.ndarray, mh: float, rng: np.random.Generator) -> pd.DataFrame:
    seed = int(rng.integers(2**32))
    return draw_members(_galaxy(), states, VIEW, n_stars=N_STARS, mh=mh, age=AGE, seed=seed).assign(true_mh=mh)


def _numbered(streams: list[pd.DataFrame]) -> pd.DataFrame:
    stars = pd.concat([rows.assign(stream=number) for number, rows in enumerate(streams)], ignore_index=True)
    return stars.assign(source_id=FIRST_STREAM_ID + np.arange(len(stars)))


def draw(path: str, seed: int) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(15, 10), layout="constrained")
    for row, make in zip(figure.subplots(3, 4), (smeared, pal5_nbody, three_crossing), strict=True):
        for _, stars in make(seed).groupby("stream"):
            l, b = frames.icrs_to_galactic(stars["ra"], stars["dec"])
            stars = stars.assign(l=(l + 180) % 360 - 180, b=b)
            pairs = (
                ("l", "b"),
                ("pmra", "pmdec"),
                ("bp_rp", "phot_g_mean_mag"),
                ("true_distance", "true_radial_velocity"),
            )
            for axes, (x, y) in zip(row, pairs, strict=True):
                axes.plot(stars[x], stars[y], ".")
                axes.set(xlabel=x, ylabel=y)
        row[0].set(title=make.__name__, xlim=(8, -8), ylim=(40.5, 51.5))
        row[2].invert_yaxis()
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    draw(sys.argv[1] if len(sys.argv) > 1 else "paper_streams.png", int(sys.argv[2]) if len(sys.argv) > 2 else 0)
