"""Whether a catalogue was cut in proper motion beforehand. Where it was, the absence of stars says nothing."""

import numpy as np
from scipy.spatial import ConvexHull

_FEWEST_STARS = 100
_LEAST_TAIL = 2.2  # the farthest motion, over the radius that holds 90%: about 1.3 for a box, and over 4 in the sky


def is_within_motions(held: np.ndarray, pm_l_cosb: np.ndarray, pm_b: np.ndarray) -> np.ndarray:
    """Which motions a catalogue could hold, given its STAR records there: all, unless theirs end at a sharp edge."""
    motions, asked = np.column_stack([held["pm_l_cosb"], held["pm_b"]]), np.column_stack([pm_l_cosb, pm_b])
    radii = np.linalg.norm(motions - np.median(motions, axis=0), axis=1) if len(held) >= _FEWEST_STARS else None
    if radii is None or radii.max() >= _LEAST_TAIL * np.quantile(radii, 0.9):
        return np.ones(len(asked), bool)
    faces = ConvexHull(motions, qhull_options="QJ").equations
    return (asked @ faces[:, :2].T + faces[:, 2] <= 0).all(axis=1)
