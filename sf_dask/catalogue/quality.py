"""Quality cuts: the user's, which the settings spell as "ruwe < 1.4", and the usual ones."""

import operator

import numpy as np
from numpy.polynomial.polynomial import polyval

USUAL_RUWE_CUT = "ruwe < 1.4"
BLENDED_SIGMA = 3.0
# Riello et al. (2021): the usual excess factor in powers of BP - RP, for blue, ordinary and red stars; the colours
# that part those; and its scatter, as a + b G^c.
EXCESS_LOCUS = (1.154360, 0.033772, 0.032277), (1.162004, 0.011464, 0.049255, -0.005879), (1.057572, 0.140537)
EXCESS_COLOURS = 0.5, 4.0
EXCESS_SCATTER = 0.0059898, 8.817481e-12, 7.618399

COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def column_of(cut: str) -> str:
    return cut.rsplit(" ", 2)[0]


def passes(values: np.ndarray, cut: str) -> np.ndarray:
    """As in ADQL, a missing value passes no cut."""
    _, comparison, text = cut.rsplit(" ", 2)
    limit = float({"true": "1", "false": "0"}.get(text, text))
    if not limit.is_integer():  # 1.4 saved in single precision is 1.39999998, and must not pass as below 1.4
        with np.errstate(over="ignore"):
            values, limit = values.astype(np.float32), float(np.float32(limit))
    return COMPARISONS[comparison](values, limit) & ~np.isnan(values)


def is_blended(excess: np.ndarray, colour: np.ndarray, g: np.ndarray, release: str) -> np.ndarray:
    """Whether the flux in BP and RP disagrees with that in G. False where `phot_bp_rp_excess_factor` is missing.

    For DR2 it is the band of Lindegren et al. (2018), and later the corrected factor C* of Riello et al. (2021).
    """
    if release == "dr2":
        return (excess < 1.0 + 0.015 * colour**2) | (excess > 1.3 + 0.06 * colour**2)
    (blue, red), (floor, factor, power) = EXCESS_COLOURS, EXCESS_SCATTER
    pieces = [polyval(colour, piece) for piece in EXCESS_LOCUS]
    usual = np.select([colour < blue, colour < red, colour >= red], pieces, np.nan)
    return np.abs(excess - usual) > BLENDED_SIGMA * (floor + factor * g**power)
