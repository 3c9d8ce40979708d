"""A stream's orbit as a least-squares problem over its likely members, with the Galaxy among the unknowns."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sf_dask.dynamics.frames import K
from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.sphere import dot, unit
from sf_dask.dynamics.variations import N_VARIATIONS, towards_measured_sun, varied
from sf_dask.search.field.density import shuffled
from sf_dask.search.filter import distance_of, modulus
from sf_dask.streams.evaluation import Evaluation
from sf_dask.streams.model.parameters import DEPARTURE_PRIOR, KNOTS, Model, basis, displaced, on_ridge
from sf_dask.streams.model.track import Points, Track
from sf_dask.streams.posterior.rules import ORBIT
from sf_dask.streams.rules import MODEL
from sf_dask.streams.sample import Sample, Stars

# The orbit at the members' middle, the zero points of photometric distances and parallaxes, the Galaxy, departures.
ACROSS, MODULUS, PM_ALONG, PM_ACROSS, RADIAL, ZERO_POINT, PARALLAX = range(7)
GALAXY = slice(7, 7 + N_VARIATIONS)
DEPARTURES = slice(GALAXY.stop, None)

_NUDGES = np.array([1e-5, 1e-3, 1e-3, 1e-3, 0.1])
_GALAXY_NUDGE = 0.1
_MARGIN_DEG = 4.0
_WING_SHARE, _WING_SCALE = 0.1, 3.0


class Velocities(NamedTuple):
    """Each star's measured radial velocity, its variance about the stream's, and the field's density there."""

    values: np.ndarray
    variances: np.ndarray
    field_densities: np.ndarray

    @classmethod
    def of(cls, stars: np.ndarray, fit: Evaluation) -> "Velocities":
        variances = (
            stars["radial_velocity_error"].astype(float) ** 2 + fit.model.dispersion_kms**2 + ORBIT.jitter_kms**2
        )
        return cls(stars["radial_velocity"].astype(float), variances, field_velocity_density(stars))

    def ratios(self, predicted: np.ndarray, more_variance: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """A member's density over the field's, and the precision to fit with; 1 and 0 without a velocity."""
        terms, precisions = [], []
        for share, scale in (1 - _WING_SHARE, 1.0), (_WING_SHARE, _WING_SCALE):
            precisions.append(precision := 1 / (self.variances * scale**2 + more_variance))
            terms.append(
                share * np.sqrt(precision / (2 * np.pi)) * np.exp(-0.5 * (self.values - predicted) ** 2 * precision)
            )
        total = terms[0] + terms[1] + 1e-300
        mean_precision = (terms[0] * precisions[0] + terms[1] * precisions[1]) / total
        return np.nan_to_num(total / self.field_densities, nan=1), np.nan_to_num(mean_precision)


def field_velocity_density(stars: np.ndarray) -> np.ndarray:
    """For each km/s: a fifth are disc stars, and the rest halo stars, which lag the Sun by 230 km/s."""
    velocity = stars["radial_velocity"].astype(float)
    reflex = -230 * np.sin(np.radians(stars["l"])) * np.cos(np.radians(stars["b"]))
    parts = (0.2, 0.2 * reflex, 60), (0.75, reflex, 140), (0.05, reflex, 400)
    density = sum(share * np.exp(-0.5 * ((velocity - mean) / sigma) ** 2) / sigma for share, mean, sigma in parts)
    return np.maximum(density / np.sqrt(2 * np.pi), 1e-7)


class Linearised(NamedTuple):
    """-ln L near some parameters, without the priors of the Galaxy and the departures."""

    cost: float
    gradient: np.ndarray
    curvature: np.ndarray


class OrbitProblem:
    """`fit` has judged its stars without velocities, and `measured` are the same stars with them.

    A `progenitor`, if there is one, is a STAR record that surely lies on the stream.
    """

    def __init__(self, fit: Evaluation, measured: np.ndarray, progenitor: np.ndarray, galaxy: Galaxy) -> None:
        self.galaxy, self._model, self._centre = galaxy, fit.model, towards_measured_sun(galaxy)
        likely = np.flatnonzero(fit.weights > min(ORBIT.least_weight, fit.weights.max() / 2))
        sampled = likely[shuffled(measured["source_id"][likely])[: ORBIT.most_stars]]
        chosen = np.union1d(sampled, likely[np.isfinite(measured["radial_velocity"][likely])])
        stars, n_extra = np.concatenate([measured[chosen], progenitor]), len(progenitor)
        self.sample = Sample(Stars(np.arange(len(stars)), stars, *np.zeros((2, len(stars)))), fit.sources)
        self.weights, self.velocities = np.append(fit.weights[chosen], np.ones(n_extra)), Velocities.of(stars, fit)
        self._chances = np.append((1 - ORBIT.stray_share) * fit.weights[chosen], np.full(n_extra, 1 - 1e-9))

        self.middle_arc = float(np.average(fit.arc[chosen], weights=fit.weights[chosen]))
        self.extent = fit.model.extent[0] - self.middle_arc, fit.model.extent[1] - self.middle_arc
        reach = 2 * MODEL.knot_deg
        self._knots = (self.extent[0] - reach < KNOTS) & (self.extent[1] + reach > KNOTS)
        at_middle = np.array([self.middle_arc])
        middle = displaced(fit.track.at(at_middle), basis(at_middle) @ fit.model.departures.T)
        self._axes = np.vstack([middle.unit_vector, middle.ahead, middle.pole])
        radial, along, across = self._axes @ middle.velocity[0]
        per_kms = 1 / (K * middle.distance[0])
        self.start = np.zeros(GALAXY.stop + len(DEPARTURE_PRIOR) * self._knots.sum())
        self.start[MODULUS : RADIAL + 1] = modulus(middle.distance[0]), along * per_kms, across * per_kms, radial

        mean_bumps = np.average(
            basis(fit.arc[chosen] - self.middle_arc)[:, self._knots], axis=0, weights=fit.weights[chosen]
        )
        by_departure = [
            np.append(np.zeros(GALAXY.stop), np.outer(axis, mean_bumps)) for axis in np.eye(len(DEPARTURE_PRIOR))
        ]
        self._modulus_departure = by_departure[1]
        self.radial_velocity = by_departure[4] + np.eye(len(self.start))[RADIAL]
        """Times the parameters, it gives the stream's own radial velocity, which departs from its orbit's."""

        extra = self.sample.precisions(np.full(len(stars), middle.distance[0]), *fit.model.profile[:2])
        # A doubtful member informs by the square of its chance, as the doubt itself depends on the fit.
        self._precisions = np.hstack([fit.precisions[:5, chosen], extra[:5, len(chosen) :]]) * self.weights**2
        self._is_star = np.append(np.ones(len(chosen)), np.zeros(n_extra))
        self._parallax_error = dict(ORBIT.parallax_errors)[fit.sources.config.release]
        self._moduli = np.append(fit.moduli[chosen], np.zeros(n_extra))

    def disbelieving_velocities(self) -> "OrbitProblem":
        """The same, were every measured velocity a stray's. One star alone must not pin an orbit for certain."""
        other = copy(self)
        other.velocities = self.velocities._replace(field_densities=np.full(len(self.weights), np.inf))
        return other

    def prior_precisions(self, departure_scale: float) -> np.ndarray:
        """Of each parameter about zero; none for the orbit's own."""
        departures = np.repeat(departure_scale * DEPARTURE_PRIOR, self._knots.sum()) ** -2.0
        return np.concatenate(
            [np.zeros(ZERO_POINT), [0.25, self._parallax_error**-2], np.ones(N_VARIATIONS), departures]
        )

    def _state(self, x: np.ndarray, galaxy: Galaxy) -> np.ndarray:
        # The modulus is the stream's own, as photometry measures it, and so the orbit's less the mean departure.
        towards = unit(self._axes[0] + x[ACROSS] * self._axes[2])
        distance = distance_of(x[MODULUS] - self._modulus_departure @ x)
        velocity = np.array([x[RADIAL], K * distance * x[PM_ALONG], K * distance * x[PM_ACROSS]]) @ self._axes
        return np.concatenate([galaxy.sun_position + distance * towards, galaxy.sun_velocity + velocity])

    def model_at(self, x: np.ndarray, with_potential: bool = False) -> tuple[Model, Galaxy]:
        """The stream and the Galaxy that some parameters stand for. Its width on the sky stays as it is."""
        galaxy, departures = (
            varied(self.galaxy, self._centre + x[GALAXY], with_potential),
            np.zeros_like(self._model.departures),
        )
        departures[:, self._knots] = x[DEPARTURES].reshape(len(departures), -1)
        stretch = distance_of(x[MODULUS]) / distance_of(self.start[MODULUS])
        profile = self._model.profile._replace(width_kpc=float(self._model.width_kpc * stretch))
        model = replace(
            self._model, state=self._state(x, galaxy), profile=profile, extent=self.extent, departures=departures
        )
        return model, galaxy

    def _track(self, galaxy: Galaxy, states: np.ndarray) -> tuple[Track, np.ndarray]:
        track = Track(galaxy, states, self.extent[0] - _MARGIN_DEG, self.extent[1] + _MARGIN_DEG)
        return track, track.nearest_segments(self.sample.unit_vector)

    def _misfits(self, points: Points, x: np.ndarray) -> np.ndarray:
        """(observable, star), of which the last is the velocity that is predicted."""
        residuals = self.sample.residuals(points)
        residuals[3] += self._moduli - x[ZERO_POINT]
        residuals[4] -= x[PARALLAX] * self._is_star
        residuals[5] = dot(points.velocity, self.sample.unit_vector)
        return residuals

    def _at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        model, galaxy = self.model_at(x)
        track, segments = self._track(galaxy, model.state)
        points = track.closest(self.sample.unit_vector, segments)
        return self._misfits(on_ridge(model, points), x), model.state[3:]

    def velocity_misses(self, x: np.ndarray) -> np.ndarray:
        """Each star's measured velocity less the predicted one; NaN for none."""
        return self.velocities.values - self._at(x)[0][5]

    def _cost(self, misfits: np.ndarray, velocity: np.ndarray, x: np.ndarray) -> float:
        mixed = 1 + self._chances * (self.velocities.ratios(misfits[5])[0] - 1)
        # The prior is on velocities, of which a range of proper motion holds more at a greater distance.
        prior = 0.5 * (velocity**2).sum() / ORBIT.halo_dispersion_kms**2 - 2 * np.log(distance_of(x[MODULUS]))
        return float(0.5 * (self._precisions * misfits[:5] ** 2).sum() - np.log(mixed).sum() + prior)

    def cost(self, x: np.ndarray) -> float:
        """-ln L, with the prior on the orbit's velocity."""
        return self._cost(*self._at(x), x)

    def _slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The misfits and the Galactocentric velocity, and the derivatives of both along a last axis."""
        model, galaxy = self.model_at(x)
        nudged = x + np.vstack([np.zeros(len(x)), np.eye(len(x))[: len(_NUDGES)] * _NUDGES[:, None]])
        states = np.array([self._state(each, galaxy) for each in nudged])
        track, segments = self._track(galaxy, states)
        on_orbits = [track.closest(self.sample.unit_vector, segments, orbit) for orbit in range(len(states))]
        bumps = basis(on_orbits[0].arc)
        departures = bumps @ model.departures.T
        misfits, *others = (self._misfits(displaced(points, departures), x) for points in on_orbits)
        slopes, speeds = np.zeros((*misfits.shape, len(x))), np.zeros((3, len(x)))
        slopes[..., :ZERO_POINT] = np.stack([other - misfits for other in others], axis=-1) / _NUDGES
        slopes[3, :, ZERO_POINT], speeds[:, :ZERO_POINT] = -1, (states[1:, 3:] - states[0, 3:]).T / _NUDGES
        slopes[4, :, PARALLAX] = -self._is_star
        for place in range(GALAXY.start, GALAXY.stop):
            other, velocity = self._at(x + _GALAXY_NUDGE * np.eye(len(x))[place])
            slopes[..., place], speeds[:, place] = (
                (other - misfits) / _GALAXY_NUDGE,
                (velocity - states[0, 3:]) / _GALAXY_NUDGE,
            )
        columns = [
            ((self._misfits(displaced(on_orbits[0], departures + nudge), x) - misfits) / nudge.sum())[..., None]
            * bumps[:, self._knots]
            for nudge in np.diag(0.01 * DEPARTURE_PRIOR)
        ]
        slopes[..., DEPARTURES] = np.concatenate(columns, axis=-1)
        for each in slopes, speeds:
            each -= each[..., MODULUS, None] * self._modulus_departure
        return misfits, states[0, 3:], slopes, speeds

    def linearised(self, x: np.ndarray, trusted: np.ndarray | None = None) -> Linearised:
        """A velocity counts by its chance of being a member's; or only, and wholly, if it is `trusted`."""
        misfits, velocity, slopes, speeds = self._slopes(x)
        ratios, precision = self.velocities.ratios(misfits[5])
        precision *= self._chances * ratios / (1 + self._chances * (ratios - 1))
        if trusted is not None:
            precision = np.where(trusted, 1 / (4 * self.velocities.variances), 0)
        cost = self._cost(misfits, velocity, x)
        misfits[5] = np.nan_to_num(misfits[5] - self.velocities.values)
        weights = np.append(np.vstack([self._precisions, precision]), np.full(3, ORBIT.halo_dispersion_kms**-2.0))
        slopes = np.vstack([slopes.reshape(-1, len(x)), speeds])
        gradient = slopes.T @ (weights * np.append(misfits, velocity))
        gradient[MODULUS] -= 2 * np.log(10) / 5
        return Linearised(cost, gradient, (slopes.T * weights) @ slopes)
