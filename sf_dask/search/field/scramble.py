"""A stream-free version of a catalogue: stars swap places within fixed cells, and keep all else."""

import numpy as np

from sf_dask.dynamics.frames import turn_errors
from sf_dask.search.field.density import shuffled, turn_to_centre

_POSITION = "ra", "dec", "l", "b"


def scrambled(stars: np.ndarray, cells: np.ndarray, centre: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """For stars sorted by cell: the new stars, at the old places in the old order, and whose data each has."""
    order = shuffled(stars["source_id"], salt=1)
    donors = order[np.argsort(cells[order], kind="stable")]
    moved = stars.take(donors)
    # Carry each proper motion along, so that it points the same way near a pole too.
    new_cos, new_sin = turn_to_centre(stars["l"], stars["b"], centre)
    old_cos, old_sin = new_cos[donors], new_sin[donors]
    cos, sin = old_cos * new_cos + old_sin * new_sin, old_sin * new_cos - old_cos * new_sin
    pm_l, pm_b = moved["pm_l_cosb"].copy(), moved["pm_b"].copy()
    moved["pm_l_cosb"], moved["pm_b"] = cos * pm_l + sin * pm_b, cos * pm_b - sin * pm_l
    errors = turn_errors(cos, sin, moved["pm_l_error"], moved["pm_b_error"], moved["pm_corr"])
    moved["pm_l_error"], moved["pm_b_error"], moved["pm_corr"] = errors
    for name in _POSITION:
        moved[name] = stars[name]
    return moved, donors
