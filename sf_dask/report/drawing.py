"""What the plots share: their axes, colours, points and legends."""

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes

from sf_dask.errors import InputError

MEASURED, MODEL = "#0060a0", "#d55e00"
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # for words from users' files


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # only now, as it settles the backend

    return pyplot.subplots(layout="constrained")[1]


def check_choice(quantity: str, choices: dict[str, str]) -> None:
    if quantity not in choices:
        raise InputError(f"There is no plot of {quantity!r}. Choose one of {', '.join(choices)}.")


def read(variable: xarray.DataArray) -> np.ndarray:
    """Here, and not on whatever cluster is the default."""
    return variable.variable.compute(scheduler="synchronous").values


def draw_points(ax: Axes, x: np.ndarray, y: np.ndarray, label: str) -> None:
    size = float(np.clip(50 / np.sqrt(len(x) + 1), 2, 4))
    ax.plot(x, y, "o", color=MEASURED, markersize=size, markeredgewidth=0, label=label, zorder=2)


def colour_bar(ax: Axes, image: Any, label: str, **options: Any) -> Any:
    return ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label=label, **options)


def legend_above(ax: Axes, n_columns: int = 2) -> None:
    """Where it can hide no star."""
    spacing: dict[str, Any] = {
        "borderaxespad": 0,
        "borderpad": 0.2,
        "handletextpad": 0.4,
        "columnspacing": 0.8,
        "handlelength": 1.2,
    }
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=n_columns, frameon=False, fontsize="small", **spacing)


def write_on(ax: Axes, text: str) -> Axes:
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color="0.35")
    ax.set(xticks=[], yticks=[])
    return ax
