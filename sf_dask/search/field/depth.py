"""The survey's depth on small scales: where stars of one magnitude are commoner than the field model has them."""

import numpy as np
from scipy.spatial import KDTree

from sf_dask.dynamics.frames import sky_basis

_BIN_MAG = 0.4
_NEIGHBOURS = 48  # they measure the density to 14%
_SURE_SIGMA = 3.0  # a smaller excess is taken for noise
_STARS_AT_ONCE = 20_000
_FEWEST_A_PIXEL, _SHALLOW_SHARE = 20, 0.2
_WIDEST_DEG = 1.0  # sparser stars say nothing of small scales


def even_depth(magnitudes: np.ndarray, pixels: np.ndarray) -> float:
    """The magnitude that most well-filled of the sorted `pixels` reach, with a margin; infinite if there are none."""
    _, starts, counts = np.unique(pixels, return_index=True, return_counts=True)
    faintest = np.fmax.reduceat(magnitudes, starts)[counts >= _FEWEST_A_PIXEL]
    faintest = faintest[np.isfinite(faintest)]
    return float(np.quantile(faintest, _SHALLOW_SHARE)) + _BIN_MAG / 2 if len(faintest) else np.inf


def _sure_upper_quartile(local: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The upper quartile of the `local` excess over each row of neighbours; 0 where it may be noise."""
    least, quartiles = _SURE_SIGMA / np.sqrt(_NEIGHBOURS), np.zeros(len(near))
    rows = np.flatnonzero((local > least)[near].sum(axis=1) >= _NEIGHBOURS // 4)  # few stars, so few are sorted
    quartiles[rows] = np.quantile(local[near[rows]], 0.75, axis=1)
    return np.where(quartiles > least, quartiles, 0)


def log_excess_depth(stars: np.ndarray, log_place: np.ndarray, beyond_mag: float = -np.inf) -> np.ndarray:
    """ln of each star's local density of stars about as bright, over the model's; 0 unless that is surely higher.

    `log_place` is the model's density of all stars a square degree. A stream is a tiny share of the stars of any
    magnitude, so it adds nothing here. A deficit is left alone: it cannot make a false stream.
    Only bins of magnitude that reach `beyond_mag` are looked at.
    """
    towards, excess = sky_basis(stars["l"], stars["b"])[0], np.zeros(len(stars), np.float32)
    bins = np.nan_to_num(stars["magnitude"] // _BIN_MAG)
    for rows in (np.flatnonzero(bins == each) for each in np.unique(bins)):
        if len(rows) <= 2 * _NEIGHBOURS or stars["magnitude"][rows].max() <= beyond_mag:
            continue
        tree, batches = KDTree(towards[rows]), np.array_split(rows, 1 + len(rows) // _STARS_AT_ONCE)
        found = (tree.query(towards[batch], _NEIGHBOURS + 1) for batch in batches)
        chords, nearest = zip(*((chord[:, -1].copy(), near.astype(np.int32)) for chord, near in found), strict=True)
        radius_deg = np.maximum(np.degrees(np.concatenate(chords)), 1e-4)
        local = np.log((_NEIGHBOURS - 1) / (np.pi * radius_deg**2) * len(stars) / len(rows)) - log_place[rows]
        # Beside an edge half of the circle is empty, so a star takes the density of its neighbours further in.
        inner = np.concatenate([_sure_upper_quartile(local, near) for near in nearest])
        excess[rows] = np.where(radius_deg < _WIDEST_DEG, inner, 0)
    return excess
