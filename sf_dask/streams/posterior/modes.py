"""The posterior of a stream's orbit: a sum of Gaussians, for each mode, size of departures and range of distance.

At one distance the problem is all but linear. So it is solved at a few distances, and the modulus itself is tabulated.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import logsumexp

from sf_dask.streams.posterior.problem import MODULUS, RADIAL, Linearised, OrbitProblem
from sf_dask.streams.posterior.rules import ORBIT

TRUE_SHIFTS = np.arange(-400, 401) * 0.005
"""Of the distance modulus, from the fit's."""
_SETTLED = 0.05  # in ln p
_DAMPING = 1e-6


class Gaussian(NamedTuple):
    """The other parameters given the modulus, and ln p of the modulus, near where they were solved."""

    mean: np.ndarray
    slope: np.ndarray  # of that, with the modulus
    factor: np.ndarray  # upper Cholesky, of the others' precision
    polynomial: np.ndarray  # in the modulus less the mean's

    @classmethod
    def of(cls, x: np.ndarray, near: Linearised, prior: np.ndarray) -> "Gaussian":
        others = np.arange(len(x)) != MODULUS
        gradient, curvature = near.gradient + prior * x, near.curvature + np.diag(prior + _DAMPING)
        factor = cho_factor(curvature[others][:, others])
        step, slope = np.zeros(len(x)), np.ones(len(x))
        step[others], slope[others] = -cho_solve(factor, np.column_stack([gradient, curvature[MODULUS]])[others]).T
        cost = near.cost + 0.5 * prior @ x**2 + 0.5 * gradient @ step
        volume = 0.5 * np.log(prior[prior > 0]).sum() - np.log(np.diag(factor[0])).sum()
        polynomial = [-0.5 * max(curvature[MODULUS] @ slope, 0), -gradient @ slope, volume - cost]
        return cls(x + step, slope, np.triu(factor[0]), np.array(polynomial))

    def at(self, modulus: float, normals: np.ndarray | None = None) -> np.ndarray:
        """The mean at a modulus; or the draw that some unit normal numbers give."""
        x = self.mean + self.slope * (modulus - self.mean[MODULUS])
        return x if normals is None else x + np.insert(solve_triangular(self.factor, normals), MODULUS, 0)

    def along(self, direction: np.ndarray) -> tuple[float, float]:
        """The mean and the error of a linear function of the parameters, at the mean's modulus."""
        spread = solve_triangular(self.factor, np.delete(direction, MODULUS), trans="T")
        return float(direction @ self.mean), float(np.linalg.norm(spread))


def _solved(problem: OrbitProblem, x: np.ndarray, trusted: np.ndarray | None = None) -> list[Gaussian]:
    """Gauss-Newton at a fixed modulus. Gives a Gaussian for each size of departures."""
    prior = problem.prior_precisions(max(ORBIT.departure_scales))
    for _ in range(0 if trusted is None else 2):
        x = Gaussian.of(x, problem.linearised(x, trusted), prior).mean
    for steps_left in reversed(range(ORBIT.most_steps)):
        near = problem.linearised(x)
        step, before = Gaussian.of(x, near, prior).mean - x, near.cost + 0.5 * prior @ x**2
        if not steps_left or -0.5 * (near.gradient + prior * x) @ step < _SETTLED:
            break
        tries = (x + share * step for share in (1, 0.4, 0.1))
        if (better := next((y for y in tries if problem.cost(y) + 0.5 * prior @ y**2 < before), None)) is None:
            break
        x = better
    return [Gaussian.of(x, near, problem.prior_precisions(scale)) for scale in ORBIT.departure_scales]


class Mode:
    """One family of orbits, followed through the range of distances."""

    def __init__(self, problem: OrbitProblem, first: list[Gaussian], log_prior: np.ndarray) -> None:
        self._problem, self.nodes, self._log_prior = problem, [first], log_prior
        self._moduli = problem.start[MODULUS] + TRUE_SHIFTS

    def _offsets(self) -> np.ndarray:
        return self._moduli - np.array([[node[0].mean[MODULUS]] for node in self.nodes])

    @property
    def log_p(self) -> np.ndarray:
        """(size of departures, shift), each from the nearest node."""
        offsets = self._offsets()
        by_node = np.array(
            [[np.polyval(each.polynomial, own) for each in node] for node, own in zip(self.nodes, offsets, strict=True)]
        )
        return np.take_along_axis(by_node, abs(offsets).argmin(axis=0)[None, None], axis=0)[0] + self._log_prior

    def gaussian(self, scale: int, shift: int) -> Gaussian:
        return self.nodes[abs(self._offsets()[:, shift]).argmin()][scale]

    def explore(self) -> None:
        """Solve again wherever much of the posterior lies far from every node."""
        while len(self.nodes) < ORBIT.most_nodes:
            log_p = logsumexp(self.log_p, axis=0)
            far = np.where(abs(self._offsets()).min(axis=0) > ORBIT.node_reach_mag, np.exp(log_p - logsumexp(log_p)), 0)
            if far.sum() < 0.1:
                return
            # Beyond the likeliest of those, so that the new node's range does not lie half over an old one's.
            likeliest = int(far.argmax())
            nearest = self.gaussian(-1, likeliest)
            miss = self._moduli[likeliest] - nearest.mean[MODULUS]
            step = np.sign(miss) * np.clip(abs(miss), 1.7 * ORBIT.node_reach_mag, 4 * ORBIT.node_reach_mag)
            self.nodes.append(_solved(self._problem, nearest.at(nearest.mean[MODULUS] + step)))


def _starts(problem: OrbitProblem, x: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each group of measured velocities that agree, the orbit that they suggest, and which stars they are."""
    misses = problem.velocity_misses(x)
    left = np.isfinite(misses) & (problem.weights > 0.2)
    while left.any():
        agree = (abs(misses[left][:, None] - misses) < ORBIT.same_kms) & left
        trusted = agree[(agree @ problem.weights).argmax()]
        yield x + np.eye(len(x))[RADIAL] * np.median(misses[trusted]), trusted
        left &= ~trusted


class Orbits:
    """Each row of `log_priors` is a piece of knowledge of TRUE_SHIFTS, other than from motions and parallaxes."""

    def __init__(self, problem: OrbitProblem, log_priors: np.ndarray) -> None:
        self.problem, self.log_priors, log_prior = problem, log_priors, log_priors.sum(axis=0)
        loose = problem.disbelieving_velocities()
        modes = [first := Mode(loose, _solved(loose, problem.start), log_prior)]
        first.explore()
        centre = first.gaussian(-1, int(logsumexp(first.log_p, axis=0).argmax()))
        starts = [(problem, *start) for start in islice(_starts(problem, centre.mean), ORBIT.most_modes)]
        others = [
            (loose, centre.mean + offset * np.eye(len(centre.mean))[RADIAL], None) for offset in ORBIT.start_offsets_kms
        ]
        found = [centre]
        for own, x, trusted in (*starts, *others):
            node = _solved(own, x, trusted)
            if not any(_is_same(node[-1], other, problem) for other in found):
                found.append(node[-1])
                modes.append(mode := Mode(own, node, log_prior))
                if logsumexp(mode.log_p) > max(logsumexp(each.log_p) for each in modes) - 3 * ORBIT.hopeless:
                    mode.explore()
        totals = np.array([logsumexp(mode.log_p) for mode in modes])
        self.modes = [modes[number] for number in np.argsort(-totals) if totals[number] > totals.max() - ORBIT.hopeless]
        log_p = np.array([mode.log_p for mode in self.modes])
        self.p = np.exp(log_p - logsumexp(log_p))
        """(mode, size of departures, shift)."""

    def _modulus(self, shift: int) -> float:
        return float(self.problem.start[MODULUS] + TRUE_SHIFTS[shift])

    def likeliest(self) -> np.ndarray:
        """The parameters at the peak of the first mode."""
        shift = int(self.p[0].sum(axis=0).argmax())
        return self.modes[0].gaussian(int(self.p[0, :, shift].argmax()), shift).at(self._modulus(shift))

    def draws(self, rng: np.random.Generator) -> np.ndarray:
        """(draw, parameter). They are even in the quantiles of the modulus, and come in opposite pairs in all else."""
        running = np.cumsum(self.p.sum(axis=(0, 1)))
        shifts = np.searchsorted(running, running[-1] * (np.arange(ORBIT.n_draws) + 0.5) / ORBIT.n_draws)
        normals = rng.standard_normal((ORBIT.n_draws // 2, len(self.problem.start) - 1))
        normals = np.stack([normals, -normals], axis=1).reshape(ORBIT.n_draws, -1) / np.sqrt((normals**2).mean(axis=0))
        draws = []
        for number, shift in enumerate(shifts.tolist()):
            chances = np.cumsum(self.p[:, :, shift])
            place = np.searchsorted(chances, chances[-1] * ((number // 2 + 0.5) * 0.618034 % 1))
            mode, scale = divmod(int(place), self.p.shape[1])
            draws.append(self.modes[mode].gaussian(scale, shift).at(self._modulus(shift), normals[number]))
        return rng.permutation(draws)


def _is_same(one: Gaussian, other: Gaussian, problem: OrbitProblem) -> bool:
    """Whether two solutions at one distance are one mode. One that velocities have pinned down is not a loose one."""
    velocities, errors = np.array([each.along(problem.radial_velocity) for each in (one, other)]).T
    return bool(np.ptp(velocities) < 2 * errors.min() and errors.max() < 1.2 * errors.min())
