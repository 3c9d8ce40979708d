"""The self-gravity of equal masses, by direct summation with Plummer softening."""

import numpy as np

from sf_dask.jit import kernel
from sf_dask.search.simd.lanes import WIDTH, aligned_zeros
from sf_dask.search.simd.operations import load, spread, sqrt, store

FAR = 1e9
"""Where the padding of the last vector lies, in softening lengths."""


def self_gravity(position: np.ndarray, gm: float, softening: float) -> np.ndarray:
    """The accelerations (n, 3) of particles that each have G times mass `gm`, in any consistent units."""
    n = len(position)
    points, pulls = (aligned_zeros((3, -(-n // WIDTH) * WIDTH)) for _ in range(2))
    points[:, n:] = FAR
    # Single precision must resolve the cluster, not its distance from the origin.
    points[:, :n] = (position - position.mean(axis=0)).T / softening
    _sum_pairs(points, n, pulls)
    return pulls[:, :n].T.astype(np.float64) * (gm / softening**2)


@kernel
def _sum_pairs(points: np.ndarray, n: int, pulls: np.ndarray) -> None:
    """One lane is one attracted particle. Its pull on itself is zero, so it needs no exception."""
    for first in range(0, n, WIDTH):
        x, y, z = load(points, (0, first)), load(points, (1, first)), load(points, (2, first))
        ax, ay, az = spread(0.0), spread(0.0), spread(0.0)
        for other in range(n):
            dx, dy, dz = points[0, other] - x, points[1, other] - y, points[2, other] - z
            squared = 1.0 + dx * dx + dy * dy + dz * dz
            weight = 1.0 / (squared * sqrt(squared))
            ax, ay, az = ax + weight * dx, ay + weight * dy, az + weight * dz
        store(pulls, (0, first), ax)
        store(pulls, (1, first), ay)
        store(pulls, (2, first), az)
