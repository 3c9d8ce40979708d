"""Stars on the sky, in a projection that has no seam at l = 0 or at a pole."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sf_dask.dynamics.frames import sky_angles, sky_basis


def plot_sky(axes: Axes, l: np.ndarray, b: np.ndarray, values: np.ndarray | None = None) -> Any:
    """Equal-area about the stars' mean position, with the highest values largest and on top."""
    towards = sky_basis(l, b)[0]
    centre = sky_angles(towards.mean(axis=0))
    middle, east, north = sky_basis(*centre)
    stretch = np.degrees(np.sqrt(2 / np.maximum(1 + towards @ middle, 1e-9)))
    x, y = stretch * (towards @ east), stretch * (towards @ north)
    axes.set(aspect="equal", xlabel=f"degrees from l = {centre[0]:.1f}", ylabel=f"degrees from b = {centre[1]:.1f}")
    axes.xaxis.set_inverted(True)
    if values is None:
        return axes.scatter(x, y, s=1, color="0.2", linewidths=0, rasterized=True)
    order, low = np.argsort(values), np.median(values)
    sizes = 2 + 14 * np.clip((values[order] - low) / max(values.max() - low, 1e-9), 0, 1)
    return axes.scatter(
        x[order], y[order], c=values[order], s=sizes, cmap="magma_r", vmin=low, linewidths=0, rasterized=True
    )
