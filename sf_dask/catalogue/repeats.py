"""Stars that a catalogue holds more than once, as overlapping downloads do."""

import numpy as np
from scipy.spatial import KDTree

from sf_dask.catalogue.regions import unit_vectors
from sf_dask.errors import InputError

REPEATED = "repeated"

_SAME_ID_DEG = 0.1
# What rounding can do: to three decimals in a position, and to one in a motion or a magnitude.
_ROUNDED_DEG, _ROUNDED_MOTION, _ROUNDED_MAG = 7.5e-4, 0.075, 0.06
_DECIMALS = range(2, 12)


def _once_by_id(stars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best measured row of each source_id, whichever file came first; and the source_id of each other row."""
    stars = stars.take(np.argsort(stars["source_id"], kind="stable"))
    repeat = np.flatnonzero(np.diff(stars["source_id"]) == 0)
    if not len(repeat):
        return stars, stars["source_id"][repeat]
    first, second = stars[repeat], stars[repeat + 1]
    east = ((first["l"] - second["l"] + 180) % 360 - 180) * np.cos(np.radians(first["b"]))
    apart = np.hypot(east, first["b"] - second["b"]) > _SAME_ID_DEG
    if apart.any():
        raise InputError(
            f"source_id {first['source_id'][apart][0]} belongs to two stars at different places. "
            "Give each star its own source_id, or leave that column out."
        )
    keys = [stars[name] for name in stars.dtype.names or ()]
    stars = stars[np.lexsort([*keys, np.isnan(stars["radial_velocity"]), stars["pm_b_error"], stars["source_id"]])]
    return stars[np.unique(stars["source_id"], return_index=True)[1]], first["source_id"]


def _merit(stars: np.ndarray) -> np.ndarray:
    """Higher for a row with a real identifier, and then for one with more decimals."""
    decimals = sum(abs(np.round(stars[axis], n) - stars[axis]) > 1e-13 for axis in ("ra", "dec") for n in _DECIMALS)
    return 100 * (stars["source_id"] >= 0) + decimals


def _rounded_copies(stars: np.ndarray) -> np.ndarray:
    """The rows without an identifier that agree with a better row, as far as rounding allows."""
    tree = KDTree(unit_vectors(stars["ra"], stars["dec"]))
    pairs = tree.query_pairs(np.radians(_ROUNDED_DEG), output_type="ndarray")
    first, second = stars[pairs[:, 0]], stars[pairs[:, 1]]
    motion = np.hypot(first["pm_l_cosb"] - second["pm_l_cosb"], first["pm_b"] - second["pm_b"])
    is_same = (motion < _ROUNDED_MOTION) & ~(abs(first["magnitude"] - second["magnitude"]) > _ROUNDED_MAG)
    worse = np.where(_merit(first) < _merit(second), *pairs.T)[is_same]
    return np.unique(worse[stars["source_id"][worse] < 0])


def each_once(stars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each star's best row, in the order of source_id; and the source_id of each other row."""
    stars, repeated = _once_by_id(stars)
    if not (stars["source_id"] < 0).any():
        return stars, repeated
    copies = _rounded_copies(stars)
    return np.delete(stars, copies), np.append(repeated, stars["source_id"][copies])
