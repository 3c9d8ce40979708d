"""The stars that a fit may ask of its survey, in the form that the likelihood takes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import healpy
import numpy as np

from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.sphere import as_vectors, unit
from sf_dask.paging import chosen_from, joined, working_array
from sf_dask.populations.distances import solve
from sf_dask.populations.luminosity import DEPLETED_MAG, count_depleted
from sf_dask.search import layout as row
from sf_dask.search.filter import Ssp, astrometry
from sf_dask.settings import Config
from sf_dask.streams.model.densities import NO_PEAK, fill_kinematics, fill_photometry, fill_precisions, fill_residuals
from sf_dask.streams.model.geometry import list_moving_with
from sf_dask.streams.model.parameters import Profile
from sf_dask.streams.model.track import Points
from sf_dask.streams.rules import FITTING, MODEL

NO_ROWS = np.zeros(0, np.int64)

STARS_A_PIECE = 50_000

_STARS_A_BUNDLE = 2**18  # enough for each of their columns to be paged
_MAX_SOLUTIONS = 4
_NO_PRECISIONS = np.zeros((6, 0))


def pieces_of(n_stars: int) -> Iterator[slice]:
    """At least one range of stars, and each so short that arithmetic on it takes little memory."""
    return (slice(start, start + STARS_A_PIECE) for start in range(0, max(n_stars, 1), STARS_A_PIECE))


def _places(chosen: np.ndarray) -> np.ndarray:
    return np.flatnonzero(chosen) if chosen.dtype == bool else chosen


class Stars(NamedTuple):
    """The searched stars near a track."""

    rows: np.ndarray  # among all stars
    stars: np.ndarray
    log_field: np.ndarray
    log_velocity: np.ndarray  # the part of that which a star's radial velocity adds; 0 where it is not told apart

    def where(self, chosen: np.ndarray) -> "Stars":
        places = _places(chosen)
        return Stars(*(chosen_from(column, places) for column in self))

    def in_pieces(self) -> Iterator["Stars"]:
        return (Stars(*(column[piece] for column in self)) for piece in pieces_of(len(self.rows)))

    @staticmethod
    def joined(pieces: Iterable["Stars"]) -> "Stars":
        """One or more, end to end. If they are many, they wait for that within the budget."""
        waiting, columns = list[Stars](), tuple(list[np.ndarray]() for _ in Stars._fields)
        for piece in pieces:
            if sum(len(each.rows) for each in waiting) > _STARS_A_BUNDLE:
                for column, values in zip(columns, zip(*waiting, strict=True), strict=True):
                    column.append(joined(list(values)))
                waiting.clear()
            waiting.append(piece)
        for column, values in zip(columns, zip(*waiting, strict=True), strict=True):
            column.extend(values)
        is_large = sum(map(len, columns[0])) > STARS_A_PIECE
        waiting.clear()
        return Stars(*map(joined if is_large else np.concatenate, columns))


def motions_of(stars: np.ndarray) -> np.ndarray:
    """(star, 4): the proper motion as a vector, and its greater error."""
    motion = as_vectors(stars["l"], stars["b"], stars["pm_l_cosb"], stars["pm_b"])[1]
    return np.column_stack([motion, np.maximum(stars["pm_l_error"], stars["pm_b_error"])]).astype(np.float32)


class Spine(NamedTuple):
    """Points along a stream, a degree apart, with the motions that its stars may have near each."""

    unit_vector: np.ndarray
    motion: np.ndarray  # in mas/yr, as vectors
    slack: np.ndarray  # likewise, besides a star's own errors

    def moving_with(self, motions: np.ndarray, starts: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Which `motions_of` stars lie within the slack. Each cell has its first star, and its place here or -1."""
        chosen = working_array((len(motions),), int)
        return chosen[: list_moving_with(tuple(self), places, starts, motions, FITTING.corridor_errors, chosen)]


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

    def with_denser_field(self, log_density: Callable[[np.ndarray], np.ndarray]) -> "Sources":
        """The same, with this density added to the field's at each row."""

        def stars_near(spine: Spine, radius_deg: float) -> Stars:
            near = self.stars_near(spine, radius_deg)
            return near._replace(log_field=np.logaddexp(near.log_field, log_density(near.rows)))

        return replace(self, stars_near=stars_near)

    def is_covered(self, unit_vector: np.ndarray) -> np.ndarray:
        return self.covered[healpy.vec2pix(healpy.npix2nside(len(self.covered)), *unit_vector.T, nest=True)]


class Sample:
    """Stars in the form that the likelihood takes."""

    def __init__(self, near: Stars, sources: Sources) -> None:
        self.near, self._sources, n = near, sources, len(near.rows)
        self._entries, self.unit_vector = working_array((n, row.VAR_RV + 1), np.float32), working_array((n, 3))
        for piece in pieces_of(n):
            self._entries[piece] = entries = astrometry(near.stars[piece])[:, : row.VAR_RV + 1]
            self.unit_vector[piece] = unit(entries[:, row.X : row.X + 3].astype(float))
        self._solutions: dict[int, np.ndarray] = {}

    def where(self, chosen: np.ndarray) -> "Sample":
        part, places = copy(self), _places(chosen)
        part.near, part._entries = self.near.where(places), chosen_from(self._entries, places)
        part.unit_vector = chosen_from(self.unit_vector, places)
        part._solutions = {ssp: chosen_from(table, places) for ssp, table in self._solutions.items()}
        return part

    def with_field(self, log_field: np.ndarray) -> "Sample":
        """The same stars in another field."""
        other = copy(self)
        other.near = self.near._replace(log_field=log_field)
        return other

    def residuals(self, points: Points) -> np.ndarray:
        """(observable, star): sky offset in radians, two proper motions, -DM, parallax and radial velocity."""
        residuals = working_array((6, len(self._entries)))
        fill_residuals(self._entries, self.unit_vector, tuple(points), residuals)
        return residuals

    def _solutions_of(self, ssp: int, population: Ssp) -> np.ndarray:
        """(star; solution; distance modulus, variance and log peak). Only the last SSP's are kept."""
        if ssp not in self._solutions:
            table = working_array((len(self._entries), _MAX_SOLUTIONS, 3))
            for piece in pieces_of(len(table)):
                stars, table[piece] = self.near.stars[piece], (0, 1, NO_PEAK)
                found = solve(population.solutions, stars["colour"], stars["colour_error"])
                slots = np.arange(len(found.star)) - np.searchsorted(found.star, found.star)
                dm = stars["magnitude"][found.star] - found.absolute_mag
                table[piece][found.star, slots] = np.column_stack([dm, found.error**2, found.log_density])
            self._solutions = {ssp: table}
        return self._solutions[ssp]

    def photometry(
        self, ssp: int, dm: np.ndarray, var_depth: np.ndarray, profile: Profile
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ln p(colour, magnitude | distance), and the modulus and precision of the solution that fits best."""
        population, mag_limit = self._sources.populations[ssp], self._sources.config.mag_limit
        if population is None:
            return np.zeros(len(dm)), dm, np.zeros(len(dm))
        log_density, centres, precisions = found = working_array((3, len(dm)))
        binaries = float(profile.binary_odds), MODEL.binary_mag, MODEL.binary_scatter_mag
        fill_photometry(self._solutions_of(ssp, population), dm, var_depth, binaries, found)
        for piece in pieces_of(len(dm)):
            faintest = np.maximum(mag_limit - dm[piece], population.luminosity.first_mag + 0.3)
            log_visible = np.log(count_depleted(population.luminosity, faintest, profile.faint_share))
            depleted_mag = np.maximum(self.near.stars["magnitude"][piece] - mag_limit + DEPLETED_MAG, 0)
            log_density[piece] += np.log(profile.faint_share) * depleted_mag - np.log1p(profile.binary_odds)
            log_density[piece] -= log_visible
        return log_density, centres, precisions

    def precisions(self, distance: np.ndarray, width: float, dispersion: float) -> np.ndarray:
        """In the order of the residuals, with none for the distance modulus."""
        precisions = working_array((6, len(distance)))
        fill_precisions(self._entries, distance, float(width), float(dispersion), precisions)
        return precisions

    def log_kinematics(
        self, residuals: np.ndarray, distance: np.ndarray, profile: Profile, precisions: np.ndarray = _NO_PRECISIONS
    ) -> np.ndarray:
        """ln(density of one star a degree / the field's) before photometry. It fills any `precisions` to fit with."""
        logs, shape = working_array((len(distance),)), tuple(map(float, profile[:4]))
        fill_kinematics(self._entries, np.ascontiguousarray(residuals), distance, shape, logs, precisions)
        logs -= self.near.log_field
        return logs
