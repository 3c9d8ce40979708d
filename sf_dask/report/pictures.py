"""The report's still pictures: the public plots, laid out and packed small."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from sf_dask.report import plots
from sf_dask.survey import Survey

# Left, bottom, width and height in pixels. Fixed places draw in half the time of a layout engine.
_PANELS_SIZE = 1400, 560
_TRACK_PLACES = {
    "pm_l_cosb": (565, 330, 220, 200),
    "pm_b": (565, 50, 220, 200),
    "distance": (860, 330, 220, 200),
    "radial_velocity": (860, 50, 220, 200),
}
_SKY_PLACE, _CMD_PLACE, _SCORES_PLACE = (55, 100, 380, 380), (1150, 275, 225, 255), (1150, 50, 175, 150)


class Picture(NamedTuple):
    uri: str
    width: int
    height: int


def _with_palette(rgba: np.ndarray, n_colours: int) -> Image.Image:
    """Each next colour is the one worst served so far, so flat areas stay exact. Pillow's own methods tint greys."""
    words = rgba.view(np.uint32)[..., 0]
    held, counts = np.unique(words, return_counts=True)
    colours = held.view(np.uint8).reshape(-1, 4)[:, :3].astype(int)
    nearest, errors, palette = np.zeros(len(held), np.uint8), np.full(len(held), np.inf), []
    for index in range(min(n_colours, len(held))):
        palette.append(colours[np.argmax(counts * errors if index else counts)])
        own = ((colours - palette[-1]) ** 2).sum(axis=1)
        nearest[own < errors], errors = index, np.minimum(own, errors)
    image = Image.fromarray(nearest[np.searchsorted(held, words)])
    image.putpalette(np.ravel(palette).tolist())
    return image


def _packed(figure: Figure, n_colours: int) -> Picture:
    """A PNG with a palette, which is a third of the size."""
    canvas, packed = FigureCanvasAgg(figure), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # of a user's column name
        canvas.draw()
    image = _with_palette(np.asarray(canvas.buffer_rgba()), n_colours)
    image.save(packed, "png")
    return Picture(f"data:image/png;base64,{base64.b64encode(packed.getvalue()).decode()}", *image.size)


def single(plot: Callable[..., Any], inches: tuple[float, float], *arguments: Any) -> Picture:
    figure = Figure(figsize=inches, dpi=100, layout="compressed")
    plot(*arguments, ax=figure.add_subplot())
    return _packed(figure, 256)


def stream_panels(survey: Survey, stream: int) -> Picture:
    figure = Figure(figsize=tuple(np.divide(_PANELS_SIZE, 100)), dpi=100)

    def at(place: tuple[int, int, int, int]) -> Any:
        return figure.add_axes(tuple(np.divide(place, _PANELS_SIZE * 2)))

    plots.stream_sky(survey, stream, ax=at(_SKY_PLACE)).set_title("")  # the page names it, in any script
    for quantity, place in _TRACK_PLACES.items():
        plots.stream_track(survey, stream, quantity, ax=at(place))
    plots.stream_cmd(survey, stream, ax=at(_CMD_PLACE))
    plots.stream_scores(survey, stream, ax=at(_SCORES_PLACE))
    return _packed(figure, 48)
