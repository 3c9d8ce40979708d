"""The kernels of a stream's likelihood. Each fills arrays that its caller has made, with the star on the last axis."""

import math

import numpy as np

from sf_dask.dynamics.frames import K
from sf_dask.jit import hot_inline, kernel
from sf_dask.search import layout as row
from sf_dask.search.layout import DM_PER_LN, NO_RV_VARIANCE
from sf_dask.search.simd.operations import cross, dot, shifted
from sf_dask.streams.model.geometry import vector

NO_PEAK = -1e4
"""The log peak of a distance solution that a star does not have."""

_LOG_NORMAL = math.log(math.radians(1)) - 1.5 * math.log(2 * math.pi)


@kernel
def fill_residuals(entries: np.ndarray, unit_vector: np.ndarray, points: tuple, residuals: np.ndarray) -> None:
    """Sky offset in radians, two proper motions, -DM, parallax and radial velocity, against each star's `Points`."""
    _, on_ridge, ahead, distance, velocity = points
    for star in range(len(distance)):
        towards, ridge, motion = vector(unit_vector, star, 0), vector(on_ridge, star, 0), vector(velocity, star, 0)
        axis, per_kms = vector(entries, star, row.AXIS_X), 1 / (K * distance[star])
        residuals[0, star] = dot(shifted(towards, ridge, -1.0), cross(ridge, vector(ahead, star, 0)))
        residuals[1, star] = entries[star, row.PM_A] - dot(motion, axis) * per_kms
        residuals[2, star] = entries[star, row.PM_B] - dot(motion, cross(towards, axis)) * per_kms
        residuals[3, star] = -10 - DM_PER_LN * math.log(distance[star])
        residuals[4, star] = entries[star, row.PARALLAX] - 1 / distance[star]
        residuals[5, star] = entries[star, row.RV] - dot(motion, towards)


@hot_inline
def _precisions(entries: np.ndarray, star: int, distance: float, width: float, dispersion: float) -> tuple:
    var_pm, var_rv = (dispersion / (K * distance)) ** 2, entries[star, row.VAR_RV]
    return (
        (distance / width) ** 2,
        1 / (entries[star, row.VAR_A] + var_pm),
        1 / (entries[star, row.VAR_B] + var_pm),
        0.0,
        np.float64(entries[star, row.PARALLAX_WEIGHT]),
        1 / (var_rv + dispersion**2) if var_rv < NO_RV_VARIANCE / 2 else 0.0,
    )


@kernel
def fill_precisions(
    entries: np.ndarray, distance: np.ndarray, width: float, dispersion: float, precisions: np.ndarray
) -> None:
    """In the order of the residuals, with none for the distance modulus."""
    for star in range(len(distance)):
        for axis, precision in enumerate(_precisions(entries, star, distance[star], width, dispersion)):
            precisions[axis, star] = precision


@hot_inline
def _height(precisions: tuple) -> float:
    return math.sqrt(precisions[0] * precisions[1] * precisions[2] * (precisions[5] if precisions[5] > 0 else 1.0))


@kernel
def fill_kinematics(
    entries: np.ndarray,
    residuals: np.ndarray,
    distance: np.ndarray,
    shape: tuple[float, float, float, float],
    logs: np.ndarray,
    precisions: np.ndarray,
) -> None:
    """ln of the density of one star a degree, in a core and wings; and their mean precisions, unless that is empty."""
    width, dispersion, wing_odds, wing_scale = shape
    log_constant = _LOG_NORMAL - math.log1p(wing_odds)
    for star in range(len(distance)):
        core = _precisions(entries, star, distance[star], width, dispersion)
        wing = _precisions(entries, star, distance[star], width * wing_scale, dispersion * wing_scale)
        core_chi2 = wing_chi2 = 0.0
        for axis in range(6):
            core_chi2 += residuals[axis, star] ** 2 * core[axis]
            wing_chi2 += residuals[axis, star] ** 2 * wing[axis]
        in_core = _height(core) * math.exp(max(0.5 * (wing_chi2 - core_chi2), -100.0))
        both = in_core + wing_odds * _height(wing)
        logs[star] = math.log(both) - 0.5 * wing_chi2 + log_constant
        if precisions.size:
            for axis in range(6):
                precisions[axis, star] = wing[axis] + in_core / both * (core[axis] - wing[axis])


@kernel
def fill_photometry(
    solutions: np.ndarray, dm: np.ndarray, var_depth: np.ndarray, binaries: tuple[float, float, float], out: np.ndarray
) -> None:
    """ln of the density of single stars and binaries; and the modulus and precision of the solution that fits best.

    `solutions` is (star; solution; modulus, variance and log peak). `binaries` are their odds, offset and scatter.
    """
    odds, offset, scatter = binaries
    for star in range(len(dm)):
        highest, summed, best, centre, variance = -np.inf, 0.0, -1.0, 0.0, 1.0
        for slot in range(solutions.shape[1]):
            modulus, own, peak = vector(solutions[star], slot, 0)
            if slot and peak == NO_PEAK:
                break
            narrow = own + var_depth[star]
            wide = narrow + scatter**2
            single = peak - 0.5 * (modulus - dm[star]) ** 2 / narrow
            binary = peak - 0.5 * (modulus + offset - dm[star]) ** 2 / wide
            higher = max(single, binary)
            if higher > highest:  # densities are kept as shares of the highest
                shrink = math.exp(max(highest - higher, -100.0)) if slot else 1.0
                highest, summed, best = higher, summed * shrink, best * shrink
            density = math.exp(max(single - highest, -100.0)) * math.sqrt(own / narrow)
            summed += density + odds * math.exp(max(binary - highest, -100.0)) * math.sqrt(own / wide)
            if density > best:
                best, centre, variance = density, modulus, narrow
        out[0, star], out[1, star], out[2, star] = highest + math.log(summed), centre, best / summed / variance


@kernel
def most_likely_density(ratios: np.ndarray, length: float, n_steps: int) -> tuple[float, float]:
    """The density that maximises ln L over the field, by expectation-maximisation; and that ln L."""
    density, gain = 1.0, 0.0
    for step in range(n_steps + 1):
        members = 0.0
        for ratio in ratios:
            members += density * ratio / (1 + density * ratio)
        density = max(members, 1e-3 if step else 1.0) / length
    for ratio in ratios:
        gain += math.log1p(density * ratio) if density * ratio > 1e-9 else density * ratio
    return density, gain - density * length
