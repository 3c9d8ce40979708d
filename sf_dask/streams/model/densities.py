"""The kernels of a stream's likelihood. Each fills arrays that its caller has made, with a row for each star."""

import math

import numpy as np

from sf_dask.jit import hot_inline, kernel
from sf_dask.streams.model.geometry import vector

NO_PEAK = -1e4
"""The log peak of a distance solution that a star does not have."""

TAIL_SHARE, TAIL_SCALE = 0.1, 3.0
"""Of an observable that has strays, this share of the other measurements have errors so many times as large."""


@hot_inline
def _component(
    measured: tuple, star: int, distance: float, terms: np.ndarray, scale: float, found: np.ndarray
) -> tuple:
    """Chi-squared and the squared height of the core or the wings at a star. It leaves each precision in `found`."""
    residuals, variances, strays = measured
    chi2, height2 = 0.0, 1.0
    for term in range(len(terms)):
        scatter, is_angle, is_normalised, stray_share = terms[term, 0], terms[term, 1], terms[term, 2], terms[term, 3]
        found[term] = 0.0
        if variances[star, term] == np.inf:
            continue
        scatter *= scale / distance if is_angle else scale
        precision = 1 / (variances[star, term] + scatter * scatter)
        miss2 = residuals[star, term] ** 2 * precision
        if strays[star, term] > 0:
            share = (1 - stray_share) * math.sqrt(precision)
            narrow = share * (1 - TAIL_SHARE) * math.exp(-0.5 * min(miss2, 200.0))
            wide = share * TAIL_SHARE / TAIL_SCALE * math.exp(-0.5 * min(miss2 / TAIL_SCALE**2, 200.0))
            density = narrow + wide + strays[star, term]
            height2 *= density * density
            found[term] = precision * (narrow + wide / TAIL_SCALE**2) / density
        else:
            chi2 += miss2
            height2 *= precision if is_normalised else 1.0
            found[term] = precision
    return chi2, height2


@kernel
def fill_core_and_wings(
    measured: tuple,
    distance: np.ndarray,
    terms: np.ndarray,
    wings: tuple[float, float],
    logs: np.ndarray,
    precisions: np.ndarray,
) -> None:
    """ln of each star's density, less factors of sqrt(2 pi); and the precision with which each residual pulls.

    `measured` holds the residuals, their variances and the densities of strays. `terms` has a row for each observable:
    the stream's scatter, whether that is divided by the distance, whether it is normalised, and the share of strays.
    """
    (wing_odds, wing_scale), core, wing = wings, np.empty(len(terms)), np.empty(len(terms))
    log_total = math.log1p(wing_odds)
    for star in range(len(distance)):
        core_chi2, core_height2 = _component(measured, star, distance[star], terms, 1.0, core)
        wing_chi2, wing_height2 = _component(measured, star, distance[star], terms, wing_scale, wing)
        in_core = math.sqrt(core_height2) * math.exp(max(0.5 * (wing_chi2 - core_chi2), -100.0))
        both = in_core + wing_odds * math.sqrt(wing_height2)
        logs[star], core_share = math.log(both) - 0.5 * wing_chi2 - log_total, in_core / both
        for term in range(len(terms)):
            precisions[star, term] = wing[term] + core_share * (core[term] - wing[term])


@kernel
def fill_photometry(
    solutions: np.ndarray, dm: np.ndarray, var_depth: np.ndarray, binaries: tuple[float, float, float], out: np.ndarray
) -> None:
    """ln of the density of single stars and binaries, and about how sharply it changes with the modulus.

    `solutions` is (star; solution; modulus, variance and log peak). `binaries` are their odds, offset and scatter.
    """
    odds, offset, scatter = binaries
    for star in range(len(dm)):
        highest, summed, sharpness = -np.inf, 0.0, 0.0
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
                highest, summed, sharpness = higher, summed * shrink, sharpness * shrink
            singles = math.exp(max(single - highest, -100.0)) * math.sqrt(own / narrow)
            pairs = odds * math.exp(max(binary - highest, -100.0)) * math.sqrt(own / wide)
            summed, sharpness = summed + singles + pairs, sharpness + singles / narrow + pairs / wide
        out[0, star], out[1, star] = highest + math.log(summed), sharpness / summed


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
