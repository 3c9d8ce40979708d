"""Beyond the paper: mock skies with no stream, and real streams and fields."""

from typing import Any

import numpy as np
import pandas as pd
from common import SHARED, star_table
from direct import searched
from grading import STORES, draw, grade
from paper_experiments import rank_potentials
from scipy.spatial import KDTree
from scipy.stats import norm

from sf_dask.dynamics.frames import icrs_to_galactic, sky_angles, sky_basis
from sf_dask.mocks.field import mock_field

KNOWN_TRACKS = SHARED / "known/galstreams_tracks_0p5deg.csv.gz"
MEMBERS = SHARED / "fields/dr3_stream_members.csv.gz"
FIELD_STARS = 330_000
EMPTY_FIELDS = (
    (0, 90),
    (100, -80),
    (200, 70),
    (300, -62),
    (20, 55),
    (150, -48),
    (250, 42),
    (60, -36),
    (180, 30),
    (90, 25),
)
REAL_STREAMS = "GD-1", "Jhelum", "Leiptr", "M68", "Palomar 5", "Phlegethon", "Phoenix", "Ylgr"
REAL_SETTINGS = {"mh": -1.7, "age": 12, "known_tracks": KNOWN_TRACKS}


def _cone(l: float, b: float, seed: int, dust: str) -> pd.DataFrame:
    """A cone that holds about as many stars as the paper's field."""
    radius = np.sqrt(FIELD_STARS / len(mock_field(l, b, 1.0, seed=seed, model="dense-halo")))
    return mock_field(l, b, float(radius), seed=seed, dust=dust, model="dense-halo")


def stream_free(number: int) -> dict[str, Any]:
    field = _cone(*EMPTY_FIELDS[number], seed=100 + number, dust="none")
    survey, _ = searched(field, {"dust": "none"}, STORES / f"free-{number}")
    sigmas = survey.stars.significance.values
    tail = {f"over_{k}": [int((sigmas > k).sum()), round(len(sigmas) * norm.sf(k), 1)] for k in (2, 3, 4)}
    counts = {"stars": len(field), "streams": survey.streams.sizes["stream"], "highest": round(float(sigmas.max()), 2)}
    return counts | tail | survey.attrs["calibration"]["measured_to_sigma"]


def _measured_velocities() -> pd.Series:
    return pd.read_csv(MEMBERS).drop_duplicates("source_id").set_index("source_id").radial_velocity


def real_stream(name: str) -> dict[str, Any]:
    """The stream's members that lie in a mock cone about its richest part, with their velocities withheld."""
    members = pd.read_csv(MEMBERS).query("stream == @name and phot_g_mean_mag < 19").drop_duplicates("source_id")
    seen = sky_basis(*icrs_to_galactic(members.ra, members.dec))[0]
    middle = seen[KDTree(seen).query_ball_point(seen, np.radians(6), return_length=True).argmax()]
    field = _cone(*map(float, sky_angles(middle)), seed=7, dust="sfd")
    inside = seen @ middle > (sky_basis(*icrs_to_galactic(field.ra, field.dec))[0] @ middle).min()
    members = members[inside].drop(columns=["radial_velocity", "radial_velocity_error"])
    survey, _ = searched(pd.concat([field, members], ignore_index=True), REAL_SETTINGS, STORES / f"real-{name}")
    truth = _measured_velocities()[members.source_id].to_frame("true_radial_velocity")
    sizes = {
        "members": len(truth),
        "with_velocity": int(truth.count().iloc[0]),
        "n_streams": survey.streams.sizes["stream"],
    }
    return sizes | grade(survey, truth)


def gd1(statistic: str) -> dict[str, Any]:
    path = SHARED / "fields/gd1_dr2_ps1.csv"
    settings = {
        "photometry": "ps1",
        "release": "dr2",
        "mag_limit": 20.3,
        "statistic": statistic,
        "known_tracks": KNOWN_TRACKS,
    }
    survey, run = searched(
        path, settings | {"isochrones": SHARED / "isochrones/native/mist_ps1.iso.cmd"}, STORES / f"gd1-{statistic}"
    )
    photometric = pd.read_csv(path).query("g_mean_psf_mag < 99 and i_mean_psf_mag < 99").source_id
    listed = photometric[photometric.isin(pd.read_csv(SHARED / "fields/gd1_members.csv").source_id)]
    truth, stars = _measured_velocities().reindex(listed).to_frame("true_radial_velocity"), star_table(survey)
    if statistic == "ratio":
        draw(survey, "gd1", "The real GD-1 field")
    return {
        "n_streams": survey.streams.sizes["stream"],
        "listed_in_best_100": int(stars.nlargest(100, "score").index.isin(listed).sum()),
        "best_orbit_velocity_error": round((stars.radial_velocity - truth.true_radial_velocity).abs().median(), 1),
        "potentials": rank_potentials(run),
    } | grade(survey, truth)


def ngc1841(statistic: str) -> dict[str, Any]:
    survey, _ = searched(SHARED / "fields/dr3_cone_ngc1841.fits", {"statistic": statistic}, STORES / f"ngc-{statistic}")
    return {"n_streams": survey.streams.sizes["stream"], "objects": survey.attrs["compact_objects"]}
