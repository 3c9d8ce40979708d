"""A stream as a likelihood: an orbit, smooth departures from it, a width, a dispersion and an SSP.

No stream lies on an orbit: energy changes along it, and the potential is never quite right. The departures
take that up, under a prior that keeps them small.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import healpy
import numpy as np

from sf_dask.dynamics.frames import K
from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.sphere import as_vectors, dot, unit
from sf_dask.populations.distances import solve
from sf_dask.populations.luminosity import DEPLETED_MAG, count_depleted
from sf_dask.search import layout as row
from sf_dask.search.filter import Ssp, astrometry, modulus
from sf_dask.search.layout import DM_PER_LN, NO_RV_VARIANCE
from sf_dask.settings import Config
from sf_dask.streams.fit.track import MAX_ARC_DEG, Points
from sf_dask.streams.rules import FITTING, MODEL

KNOTS = np.arange(-MAX_ARC_DEG, MAX_ARC_DEG + 1, MODEL.knot_deg)
DEPARTURE_PRIOR = np.array(MODEL.departure_prior)

NO_ROWS = np.zeros(0, np.int64)

STARS_A_PIECE = 50_000

_MAX_SOLUTIONS = 4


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


class Stars(NamedTuple):
    """The searched stars near a track."""

    rows: np.ndarray  # among all stars
    stars: np.ndarray
    log_field: np.ndarray
    log_velocity: np.ndarray  # the part of that which a star's radial velocity adds; 0 where it is not told apart

    def where(self, chosen: np.ndarray) -> "Stars":
        return Stars(*(column[chosen] for column in self))

    def in_pieces(self) -> Iterator["Stars"]:
        """At least one, and each so small that arithmetic on it takes little memory."""
        for start in range(0, max(len(self.rows), 1), STARS_A_PIECE):
            yield Stars(*(column[start : start + STARS_A_PIECE] for column in self))


def motions_of(stars: np.ndarray) -> np.ndarray:
    """(star, 4): the proper motion as a vector, and its greater error."""
    motion = as_vectors(stars["l"], stars["b"], stars["pm_l_cosb"], stars["pm_b"])[1]
    return np.column_stack([motion, np.maximum(stars["pm_l_error"], stars["pm_b_error"])]).astype(np.float32)


class Spine(NamedTuple):
    """Points along a stream, a degree apart, with the motions that its stars may have near each."""

    unit_vector: np.ndarray
    motion: np.ndarray  # in mas/yr, as vectors
    slack: np.ndarray  # likewise, besides a star's own errors

    def may_move_with(self, motions: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Which `motions_of` stars lie within the slack at their places on the spine."""
        miss = motions[:, :3] - self.motion.astype(np.float32)[places]
        return dot(miss, miss) < (self.slack[places] + FITTING.corridor_errors * motions[:, 3]) ** 2


@dataclass(frozen=True)
class Sources:
    """What a fit may ask of its survey."""

    galaxy: Galaxy
    config: Config
    covered: np.ndarray
    populations: Sequence[Ssp | None]
    stars_near: Callable[[Spine, float], Stars]  # at least those within a radius in degrees that may move with it

    @property
    def has_sheet(self) -> bool:
        """Whether fits are measured against a sheet, as well as the field."""
        return self.config.streams.detection == "stream"

    def profile_cost(self, profile: Profile) -> float:
        """-ln of the prior on a profile, less its least value."""
        usual = Profile(*MODEL.observed_size) if self.has_sheet else Profile()
        return 0.5 * float(((np.log(np.divide(profile, usual)) / MODEL.profile_prior) ** 2).sum())

    def with_denser_field(self, log_factor: Callable[[np.ndarray], np.ndarray]) -> "Sources":
        """The same, with the field's density raised at each row."""

        def stars_near(spine: Spine, radius_deg: float) -> Stars:
            near = self.stars_near(spine, radius_deg)
            return near._replace(log_field=near.log_field + log_factor(near.rows))

        return replace(self, stars_near=stars_near)

    def is_covered(self, unit_vector: np.ndarray) -> np.ndarray:
        return self.covered[healpy.vec2pix(healpy.npix2nside(len(self.covered)), *unit_vector.T, nest=True)]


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
    return np.exp(-0.5 * ((arcs[:, None] - KNOTS) / (0.8 * MODEL.knot_deg)) ** 2) / np.sqrt(0.8 * np.sqrt(np.pi))


def displaced(points: Points, departures: np.ndarray) -> Points:
    """Points of the orbit, moved to the stream's own ridge. `departures` are those at the points."""
    across, dm, v_along, v_across, v_radial = departures.T[:, :, None]
    pole, stretch = points.pole, np.exp(dm / DM_PER_LN)
    unit_vector = unit(points.unit_vector + pole * across / points.distance[:, None])
    radial = dot(points.velocity, points.unit_vector)[:, None]
    # A departure in distance leaves the proper motion as it is.
    tangential = (points.velocity - radial * points.unit_vector + v_along * points.ahead + v_across * pole) * stretch
    return points._replace(
        unit_vector=unit_vector,
        distance=points.distance * stretch[:, 0],
        velocity=tangential + (radial + v_radial) * points.unit_vector,
    )


class Sample:
    """Stars in the form that the likelihood takes."""

    def __init__(self, near: Stars, sources: Sources) -> None:
        self.near, self._sources = near, sources
        self.entries = astrometry(near.stars).astype(float)
        self.unit_vector, self.axis_a = (
            unit(self.entries[:, row.X : row.X + 3]),
            self.entries[:, row.AXIS_X : row.AXIS_X + 3],
        )
        self.axis_b = np.cross(self.unit_vector, self.axis_a)
        self._solutions: dict[int, np.ndarray] = {}

    def where(self, chosen: np.ndarray) -> "Sample":
        return Sample(self.near.where(chosen), self._sources)

    def residuals(self, points: Points) -> np.ndarray:
        """(observable, star): sky offset in radians, two proper motions, -DM, parallax and radial velocity."""
        entries, per_kms = self.entries, 1 / (K * points.distance)
        return np.array(
            [
                dot(self.unit_vector - points.unit_vector, points.pole),
                entries[:, row.PM_A] - dot(points.velocity, self.axis_a) * per_kms,
                entries[:, row.PM_B] - dot(points.velocity, self.axis_b) * per_kms,
                -modulus(points.distance),
                entries[:, row.PARALLAX] - 1 / points.distance,
                entries[:, row.RV] - dot(points.velocity, self.unit_vector),
            ]
        )

    def _solutions_of(self, ssp: int, population: Ssp) -> np.ndarray:
        """(distance modulus, variance and log peak; solution; star)."""
        if ssp not in self._solutions:
            stars = self.near.stars
            found = solve(population.solutions, stars["colour"], stars["colour_error"])
            slots = np.arange(len(found.star)) - np.searchsorted(found.star, found.star)
            table = np.zeros((3, _MAX_SOLUTIONS, len(stars))) + np.array([0, 1, -1e4])[:, None, None]
            table[:, slots, found.star] = (
                stars["magnitude"][found.star] - found.absolute_mag,
                found.error**2,
                found.log_density,
            )
            self._solutions[ssp] = table
        return self._solutions[ssp]

    def photometry(
        self, ssp: int, dm: np.ndarray, var_depth: np.ndarray, profile: Profile
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ln p(colour, magnitude | distance), and the modulus and precision of the solution that fits best."""
        population = self._sources.populations[ssp]
        if population is None:
            return np.zeros(len(dm)), dm, np.zeros(len(dm))
        centres, variances, peaks = self._solutions_of(ssp, population)
        total = variances + var_depth
        terms = peaks - 0.5 * ((centres - dm) ** 2 / total + np.log(total / variances))
        wide = total + MODEL.binary_scatter_mag**2
        binaries = peaks - 0.5 * ((centres + MODEL.binary_mag - dm) ** 2 / wide + np.log(wide / variances))
        either = np.logaddexp.reduce(np.vstack([terms, binaries + np.log(profile.binary_odds)]))
        best = terms.argmax(axis=0), np.arange(len(dm))
        mag_limit = self._sources.config.mag_limit
        faintest = np.maximum(mag_limit - dm, population.luminosity.first_mag + 0.3)
        log_visible = np.log(count_depleted(population.luminosity, faintest, profile.faint_share))
        log_kept = np.log(profile.faint_share) * np.maximum(self.near.stars["magnitude"] - mag_limit + DEPLETED_MAG, 0)
        log_density = either - np.log1p(profile.binary_odds) + log_kept - log_visible
        return log_density, centres[best], np.exp(terms[best] - either) / total[best]

    def precisions(self, distance: np.ndarray, width: float, dispersion: float) -> np.ndarray:
        """In the order of the residuals, with none for the distance modulus."""
        entries, var_pm = self.entries, (dispersion / (K * distance)) ** 2
        measured = entries[:, row.VAR_RV] < NO_RV_VARIANCE / 2
        return np.array(
            [
                (distance / width) ** 2,
                1 / (entries[:, row.VAR_A] + var_pm),
                1 / (entries[:, row.VAR_B] + var_pm),
                np.zeros(len(distance)),
                entries[:, row.PARALLAX_WEIGHT],
                measured / (entries[:, row.VAR_RV] + dispersion**2),
            ]
        )

    def kinematics(
        self, residuals: np.ndarray, distance: np.ndarray, profile: Profile
    ) -> tuple[np.ndarray, np.ndarray]:
        """ln(density of one star a degree / the field's) before photometry, and the precisions to fit with."""
        terms, precisions = [], []
        width, dispersion, wing_odds, wing_scale, *_ = profile
        for share, scale in (1 / (1 + wing_odds), 1.0), (wing_odds / (1 + wing_odds), wing_scale):
            precision = self.precisions(distance, width * scale, dispersion * scale)
            volume = precision[:3].prod(axis=0) * np.where(precision[5] > 0, precision[5], 1) * np.radians(1) ** 2
            terms.append(np.log(share) + 0.5 * (np.log(volume) - (residuals**2 * precision).sum(axis=0)))
            precisions.append(precision)
        both = np.logaddexp(*terms)
        core = np.exp(terms[0] - both)
        return both - 1.5 * np.log(2 * np.pi) - self.near.log_field, core * precisions[0] + (1 - core) * precisions[1]
