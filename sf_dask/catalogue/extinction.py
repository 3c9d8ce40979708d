"""Extinction laws: between intrinsic and observed photometry, given E(B-V) on SFD's scale."""

import re

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from sf_dask.catalogue.columns import band_pair
from sf_dask.errors import InputError
from sf_dask.settings import Bands, Config
from sf_dask.tables.units import unit_scale

A0_OVER_EBV = 3.1 * 0.86
# ESA's EDR3 law for the main sequence: A / A_0, with rows for powers of the intrinsic BP - RP and columns for A_0's.
G_LAW = np.array(
    [
        [0.995970, -0.0377160, 0.00151347, -2.52365e-5],
        [-0.159726, 0.0114523, -0.000260297, 0],
        [0.0122381, -0.000936915, 0, 0],
        [0.000907266, 0, 0, 0],
    ]
)
COLOUR_LAW = np.array(  # BP's less RP's
    [
        [1.153632 - 0.663208, -0.0158833, 0.000807545, -1.46807e-5],
        [-0.0814013 + 0.0179847, 0.00668104, -0.000122263, 0],
        [-0.0360130 - 0.000493769, -0.00113793, 0, 0],
        [0.0192144 + 0.00267994, 0, 0, 0],
    ]
)
MOST_A0 = 20.0  # that the law was fitted to
LAW_COLOURS = (-0.06, 2.5)  # beyond these the cubics run away
TYPICAL_COLOUR = 0.8
EXCESS_LIMITS = {"linear": (0.38, 0.51), "full": (0.33, 0.52)}  # of E(BP - RP) / A_0 over those colours
HALVINGS = 24  # fixed, so that a star's result does not depend on the others in its chunk

_VISUAL = re.compile(r"(?!.*E_?B_?V)(\w+_)?(A_?[V0]|AZERO)(\d\d|_\w+)?")
# Other bands and colours, emission, gas, and Planck's A_V before it was scaled to quasars, which is twice too high.
_NOT_CONVERTIBLE = re.compile(
    r"(?!.*E_?B_?V)((A_?([UBGRIZJHK]|KS|BP|RP)|E_?BP_?(MIN_?)?RP|E_?G_?R|E_?J_?K|AV_DL|RADIANCE|NHI?|TEMP)(_\w+)?|TAU\w*)"
)

Pair = tuple[np.ndarray, np.ndarray]


def ebv_scale(column: str, unit: str) -> float:
    """The factor from a column of dust to E(B-V) on SFD's scale, by its name. Other measures of dust are refused."""
    name = re.sub(r"[\W_]+", "_", column.upper()).strip("_")
    if _NOT_CONVERTIBLE.fullmatch(name):
        raise InputError(
            f"its column {column} is not E(B-V), and cannot be converted to it. Give E(B-V) on SFD's scale, or A_V."
        )
    return unit_scale(column, unit, "mag") / (A0_OVER_EBV if is_visual_extinction(column) else 1)


def is_visual_extinction(column: str) -> bool:
    """Whether a name is one of A_V or A_0."""
    return bool(_VISUAL.fullmatch(re.sub(r"[\W_]+", "_", column.upper()).strip("_")))


def redden(magnitude: ArrayLike, colour: ArrayLike, ebv: ArrayLike, config: Config | None = None) -> Pair:
    """Observed magnitude and colour from intrinsic ones, in the bands of `config` (Gaia's by default)."""
    if bands := config and band_pair(config):
        return _shift(magnitude, colour, np.asarray(ebv, float), bands)
    a0 = A0_OVER_EBV * np.asarray(ebv, float)
    dimming, excess = (a0 * _at(_cubic(law, a0, _kind(config)), colour) for law in (G_LAW, COLOUR_LAW))
    return np.add(magnitude, dimming), np.add(colour, excess)


def deredden(magnitude: ArrayLike, colour: ArrayLike, ebv: ArrayLike, config: Config | None = None) -> Pair:
    """The inverse of `redden`."""
    if bands := config and band_pair(config):
        return _shift(magnitude, colour, -np.asarray(ebv, float), bands)
    a0 = A0_OVER_EBV * np.asarray(ebv, float)
    intrinsic = _intrinsic_colour(np.asarray(colour, float), a0, _kind(config))
    return np.subtract(magnitude, a0 * _at(_cubic(G_LAW, a0, _kind(config)), intrinsic)), intrinsic


def _shift(magnitude: ArrayLike, colour: ArrayLike, ebv: np.ndarray, bands: Bands) -> Pair:
    dimming = getattr(bands, bands.magnitude).extinction * ebv
    return np.add(magnitude, dimming), np.add(colour, (bands.blue.extinction - bands.red.extinction) * ebv)


def _kind(config: Config | None) -> str:
    return config.corrections.extinction_law if config else "full"


def _cubic(law: np.ndarray, a0: np.ndarray, kind: str) -> np.ndarray:
    """Each star's coefficients of the powers of its colour."""
    return law[:, 0] if kind == "linear" else polyval(np.minimum(a0, MOST_A0), law.T)


def _at(cubic: np.ndarray, colour: ArrayLike) -> np.ndarray:
    return polyval(np.where(np.isnan(colour), TYPICAL_COLOUR, np.clip(colour, *LAW_COLOURS)), cubic, tensor=False)


def _intrinsic_colour(observed: np.ndarray, a0: np.ndarray, kind: str) -> np.ndarray:
    """By bisection: simply repeating the correction stops converging near E(B-V) = 2."""
    (low, high), cubic = EXCESS_LIMITS[kind], _cubic(COLOUR_LAW, a0, kind)
    colour, step = observed - a0 * (low + high) / 2, a0 * (high - low) / 4
    for _ in range(HALVINGS if a0.any() else 0):
        colour = colour + np.copysign(step, observed - colour - a0 * _at(cubic, colour))
        step = step / 2
    return colour
