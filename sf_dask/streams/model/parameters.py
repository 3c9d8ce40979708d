"""A stream as a likelihood: an orbit, smooth departures from it, a width, a dispersion and an SSP.

No stream lies on an orbit: energy changes along it, and the potential is never quite right. The departures
take that up, under a prior that keeps them small.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sf_dask.paging import working_array
from sf_dask.streams.model.geometry import add_bumps, fill_displaced
from sf_dask.streams.model.track import MAX_ARC_DEG, Points
from sf_dask.streams.rules import MODEL

KNOTS = np.arange(-MAX_ARC_DEG, MAX_ARC_DEG + 1, MODEL.knot_deg)
DEPARTURE_PRIOR = np.array(MODEL.departure_prior)

_BUMP_DEG, _BUMP_HEIGHT = 0.8 * MODEL.knot_deg, (0.8 * np.sqrt(np.pi)) ** -0.5


class Profile(NamedTuple):
    """A Gaussian core, and wings that are wider and hotter: real streams have spurs and cocoons.

    Some of their stars also lie above the isochrone, as unresolved binaries do, and faint ones may be lacking.
    """

    width_kpc: float = 0.05
    dispersion_kms: float = 2.0
    wing_odds: float = 0.12
    wing_scale: float = 2.5
    binary_odds: float = 0.05
    faint_share: float = 1.0  # the factor that the luminosity function loses in each of the last magnitudes


@dataclass(frozen=True)
class Model:
    """The fitted parameters of one stream."""

    state: np.ndarray  # Galactocentric, at arc zero
    ssp: int
    profile: Profile
    extent: tuple[float, float]  # arcs in degrees
    departures: np.ndarray = field(default_factory=lambda: np.zeros((len(DEPARTURE_PRIOR), len(KNOTS))))

    @property
    def width_kpc(self) -> float:
        return self.profile.width_kpc

    @property
    def dispersion_kms(self) -> float:
        return self.profile.dispersion_kms


def basis(arcs: np.ndarray) -> np.ndarray:
    """Gaussian bumps whose squares sum to one, so that a departure has its prior's spread everywhere."""
    return _BUMP_HEIGHT * np.exp(-0.5 * ((arcs[:, None] - KNOTS) / _BUMP_DEG) ** 2)


def departures_at(model: Model, arcs: np.ndarray) -> np.ndarray:
    """(arc, departure): the `basis` times a model's departures."""
    departures = working_array((len(arcs), len(DEPARTURE_PRIOR)))
    departures[:] = 0
    add_bumps(arcs, KNOTS, _BUMP_DEG, np.ascontiguousarray(_BUMP_HEIGHT * model.departures.T), departures)
    return departures


def displaced(points: Points, departures: np.ndarray) -> Points:
    """Points of the orbit, moved to the stream's own ridge. `departures` are those at the points."""
    n = len(points.arc)
    unit_vector, distance, velocity = moved = tuple(map(working_array, ((n, 3), (n,), (n, 3))))
    fill_displaced(tuple(points), np.ascontiguousarray(departures), moved)
    return Points(points.arc, unit_vector, points.ahead, distance, velocity)


def on_ridge(model: Model, points: Points) -> Points:
    """Points of a model's orbit, moved to its ridge."""
    return displaced(points, departures_at(model, points.arc))
