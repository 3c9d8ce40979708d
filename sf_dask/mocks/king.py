"""King's (1966) lowered isothermal sphere: its structure, and stars drawn from its distribution function."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import gammainc

from sf_dask.errors import InputError

G = 4.300917270e-6
"""In kpc (km/s)^2 for each solar mass."""
W0_LIMITS = (0.5, 7.0)
"""A few thousand softened particles cannot resolve the core of a deeper model."""


@dataclass(frozen=True)
class King:
    """By default the paper's Pal 5 (section 4)."""

    mass: float = 2e4
    tidal_radius_pc: float = 50.0
    w0: float = 2.5
    """The depth of the central potential, over sigma squared."""

    def __post_init__(self) -> None:
        for name, value in (("mass", self.mass), ("tidal_radius_pc", self.tidal_radius_pc)):
            if not 0 < value < np.inf:
                raise InputError(f"A King cluster's {name} cannot be {value}. Give a positive number.")
        if not W0_LIMITS[0] <= self.w0 <= W0_LIMITS[1]:
            raise InputError(f"A King cluster's w0 cannot be {self.w0}. Give {W0_LIMITS[0]:g} to {W0_LIMITS[1]:g}.")

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """States (n, 6) in kpc and km/s, about a centre at rest."""
        radii, depths, masses = _structure(self.w0)
        radius = np.interp(rng.random(n) * masses[-1], masses, radii)
        speed = _draw_speeds(np.interp(radius, radii, depths), rng)
        king_radius = self.tidal_radius_pc / 1000 / radii[-1]
        sigma = np.sqrt(G * self.mass / (king_radius * masses[-1]))
        return np.hstack([_isotropic(king_radius * radius, rng), _isotropic(sigma * speed, rng)])


def _density(depth: float) -> float:
    """The integral of exp(W - v^2/2) - 1 over bound velocities, up to a constant."""
    return np.exp(depth) * gammainc(2.5, max(depth, 0.0))


@lru_cache(maxsize=8)
def _structure(w0: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Radius, W and G M(<r) out to the tidal radius, in units of the King radius and sigma."""

    def poisson(radius: float, state: np.ndarray) -> list[float]:
        return [-state[1] / radius**2, 9 * radius**2 * _density(state[0]) / _density(w0)]

    def edge(radius: float, state: np.ndarray) -> float:
        return state[0]

    edge.terminal = True  # type: ignore[attr-defined]
    first = 1e-4
    start = [w0 - 1.5 * first**2, 3 * first**3]
    solution = solve_ivp(poisson, (first, 1e3), start, events=edge, dense_output=True, rtol=1e-9, atol=1e-16)
    radii = np.linspace(first, solution.t[-1], 4000)
    depths, masses = solution.sol(radii)
    return radii, depths.clip(1e-12), np.maximum.accumulate(masses)


def _draw_speeds(depth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Uniform in the sphere of bound velocities, then thinned by the distribution function."""
    speed, pending = np.empty(len(depth)), np.arange(len(depth))
    while len(pending):
        w = depth[pending]
        speed[pending] = trial = np.sqrt(2 * w) * np.cbrt(rng.random(len(w)))
        pending = pending[np.expm1(w) * rng.random(len(w)) > np.expm1(w - trial**2 / 2)]
    return speed


def _isotropic(lengths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    vectors = rng.standard_normal((len(lengths), 3))
    return vectors * (lengths / np.linalg.norm(vectors, axis=1))[:, None]
