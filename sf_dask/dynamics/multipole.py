"""Solve Poisson's equation for a mass model: the discs' analytic parts, plus multipoles of the rest."""

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import CubicHermiteSpline

from sf_dask.dynamics.components import MassModel
from sf_dask.dynamics.frames import Array

G = 4.300917270e-6
"""In kpc (km/s)^2 a solar mass."""

MAX_ORDER = 80
ORDERS = np.arange(0, MAX_ORDER + 1, 2, dtype=np.float64)
N_ANGLES = 128
LOG_STEP = 0.02
LOG_RADII = np.arange(np.log(1e-5), np.log(1e7), LOG_STEP)


class MultipoleField:
    """Called with R > 0 and z in kpc, it gives the potential (zero at infinity), F_R and F_z, stacked."""

    def __init__(self, model: MassModel) -> None:
        self._discs = model.discs
        source = _density_multipoles(model) * np.exp(2 * LOG_RADII)[:, None]
        inner = _accumulate(source, ORDERS + 1, start=_central_cusp(model))
        outer = _accumulate(source[::-1], ORDERS, start=0.0)[::-1]
        factor = -4 * np.pi * G / (2 * ORDERS + 1)
        slope = factor * (ORDERS * outer - (ORDERS + 1) * inner)
        terms = factor * (inner + outer)
        # Poisson's equation gives the curvature, so the force is never a difference of potentials.
        bend = 4 * np.pi * G * source + ORDERS * (ORDERS + 1) * terms - slope
        self._terms = CubicHermiteSpline(LOG_RADII, terms, slope)
        self._slopes = CubicHermiteSpline(LOG_RADII, slope, bend)

    def __call__(self, radius: Array, z: Array) -> Array:
        r = np.hypot(radius, z)
        cos, sin = z / r, radius / r
        terms, slopes = self._terms(np.log(r)), self._slopes(np.log(r))
        polynomials, derivatives = _even_legendre(cos)
        by_r = (slopes * polynomials).sum(axis=-1) / r
        by_cos = (terms * derivatives).sum(axis=-1) / r
        potential = (terms * polynomials).sum(axis=-1)
        total = np.stack([potential, (by_r - by_cos * cos) * sin, by_r * cos + by_cos * sin**2])
        for disc in self._discs:
            total += 4 * np.pi * G * disc.analytic_part(radius, z)
        total[1:] *= -1
        return total


def _density_multipoles(model: MassModel) -> Array:
    """The coefficient of each even Legendre polynomial at each radius."""
    cos, sin, weights = _angles()
    r = np.exp(LOG_RADII)[:, None]
    projection = (2 * ORDERS + 1) * weights[:, None] * _even_legendre(cos)[0]
    # Not `@`, whose rounding depends on the number of BLAS threads.
    return np.einsum("ra,al->rl", model.residual_density(r * sin, r * cos), projection)


def _angles() -> tuple[Array, Array, Array]:
    """Gauss-Legendre nodes in latitude, which crowd at the plane and the pole, and weights for d(cos)."""
    nodes, weights = legendre.leggauss(N_ANGLES)
    latitude = np.pi / 4 * (nodes + 1)
    return np.sin(latitude), np.cos(latitude), np.pi / 4 * weights * np.cos(latitude)


def _central_cusp(model: MassModel) -> Array:
    """The inner integral at the first radius, inside which each spheroid is a power law."""
    cos, sin, weights = _angles()
    r = np.exp(LOG_RADII[0])
    start = np.zeros(len(ORDERS))
    for spheroid in model.spheroids:
        start[0] += (weights * spheroid.density(r * sin, r * cos)).sum() * r**2 / (3 - spheroid.inner_slope)
    return start


def _accumulate(source: Array, decay: Array, start: Array | float) -> Array:
    """The running integral of source(t') exp(-decay (t - t')), in which no power of r can overflow."""
    nodes, weights = legendre.leggauss(8)
    place = (nodes + 1) / 2
    # Within a step the source is the cubic through its four nearest samples.
    cubics = np.vander(place, 4) @ np.linalg.inv(np.vander([-1.0, 0.0, 1.0, 2.0]))
    fading = weights * LOG_STEP / 2 * np.exp(-np.outer(decay, 1 - place) * LOG_STEP)
    padded = np.pad(source, ((1, 1), (0, 0)), mode="reflect", reflect_type="odd")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 4, axis=0)
    gains = (windows * (fading @ cubics)).sum(axis=-1)
    kept = np.exp(-decay * LOG_STEP)
    total = np.empty_like(source)
    total[0] = start
    for index, gain in enumerate(gains):
        total[index + 1] = kept * total[index] + gain
    return total


def _even_legendre(cos: Array) -> tuple[Array, Array]:
    """P_l and its derivative for each of `ORDERS`, along a new last axis."""
    polynomials = np.asarray(legendre.legvander(cos, MAX_ORDER), dtype=np.float64)
    derivatives = np.zeros_like(polynomials[..., ::2])
    derivatives[..., 1:] = np.cumsum((2 * ORDERS[1:] - 1) * polynomials[..., 1::2], axis=-1)
    return polynomials[..., ::2], derivatives
