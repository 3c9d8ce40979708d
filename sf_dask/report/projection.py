"""Equal-area views of the Galactic sky on plain axes, with l growing to the left and no seam at l = 0 or a pole."""

from typing import Any, NamedTuple

import healpy
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.image import AxesImage
from matplotlib.patches import Ellipse

from sf_dask.dynamics.frames import sky_angles, sky_basis

_WIDEST_FIELD_DEG = 70.0
_GRID_STEPS_DEG = np.array([0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30])
_MOLLWEIDE = healpy.projector.MollweideProj(flipconv="astro")
_GRID_STYLE: dict[str, Any] = {"colors": "0.55", "linewidths": 0.4, "zorder": 1}


class Field(NamedTuple):
    """Lambert's azimuthal projection about (l, b), in degrees at the centre."""

    l: float
    b: float
    half_width: float
    half_height: float

    def project(self, l: Any, b: Any) -> tuple[np.ndarray, np.ndarray]:
        middle, east, north = sky_basis(self.l, self.b)
        towards = sky_basis(l, b)[0]
        stretch = np.degrees(np.sqrt(2 / np.maximum(1 + towards @ middle, 1e-9)))
        return -stretch * (towards @ east), stretch * (towards @ north)

    def angles(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """NaN off the sky."""
        middle, east, north = sky_basis(self.l, self.b)
        x, y = np.radians(x)[..., None], np.radians(y)[..., None]
        squared = np.where(x**2 + y**2 < 4, x**2 + y**2, np.nan)
        return sky_angles((1 - squared / 2) * middle + np.sqrt(1 - squared / 4) * (y * north - x * east))

    def draw_frame(self, ax: Axes) -> None:
        edge = np.linspace(-1, 1, 41)
        l, b = self.angles(*np.meshgrid(edge * self.half_width, edge * self.half_height))
        turn, b = (l[np.isfinite(l)] - self.l + 180) % 360 - 180, b[np.isfinite(b)]
        if np.ptp(turn) > 300:  # about a pole
            turn = np.array([-180, 179.999])
        meridians, parallels = _round_values(self.l + turn), _round_values(b)
        along_l, along_b = self.l + np.linspace(turn.min(), turn.max(), 181), np.linspace(b.min(), b.max(), 91)
        of_l = {f"{value % 360:g}": np.column_stack(self.project(value, along_b)) for value in meridians}
        of_b = {f"{value:g}": np.column_stack(self.project(along_l, value)) for value in parallels if abs(value) < 90}
        ax.add_collection(LineCollection([*of_l.values(), *of_b.values()], **_GRID_STYLE))
        ax.set_xticks(*_crossings(of_l, 1, -self.half_height, self.half_width))
        places, labels = _crossings(of_b, 0, -self.half_width, self.half_height)
        ax.set_yticks(places, labels)
        for label in of_b.keys() - labels:  # a ring about a pole meets no edge
            x, y = self.project(self.l, float(label))
            ax.text(float(x), float(y), f"b = {label}", size="small", color="0.3", ha="center", clip_on=True)
        ax.set(xlabel="l (deg)", ylabel="b (deg)")
        _set_limits(ax, self)


class WholeSky(NamedTuple):
    """Mollweide's projection about the Galactic centre, in about degrees."""

    half_width: float = 180.0
    half_height: float = 90.0

    def project(self, l: Any, b: Any) -> tuple[np.ndarray, np.ndarray]:
        x, y = _MOLLWEIDE.ang2xy(*np.broadcast_arrays(np.array(l, float, ndmin=1), b), lonlat=True)
        return 90 * x, 90 * y

    def angles(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """NaN off the sky."""
        theta = np.arcsin(np.where((x / 180) ** 2 + (y / 90) ** 2 < 1, y / 90, np.nan))
        return -x / np.cos(theta) % 360, np.degrees(np.arcsin((2 * theta + np.sin(2 * theta)) / np.pi))

    def draw_frame(self, ax: Axes) -> None:
        meridians, parallels = np.arange(-120, 121, 60), np.arange(-60, 61, 30)
        lines = [self.project(value, np.linspace(-90, 90, 91)) for value in meridians]
        lines += [self.project([179.99, 180.01], value) for value in parallels]
        ax.add_collection(LineCollection([np.column_stack(line) for line in lines], **_GRID_STYLE))
        ax.add_patch(Ellipse((0, 0), 360, 180, fill=False, linewidth=0.8, clip_on=False))
        ax.set_xticks(self.project(meridians, 0)[0], [f"{value % 360}" for value in meridians])
        ax.set_yticks(self.project(np.zeros(len(parallels)), parallels)[1], [f"{value}" for value in parallels])
        ax.set(xlabel="l (deg), on the equator", ylabel="b (deg)", frame_on=False)
        _set_limits(ax, self)


View = Field | WholeSky


def _set_limits(ax: Axes, view: View) -> None:
    ax.set(xlim=(-view.half_width, view.half_width), ylim=(-view.half_height, view.half_height), aspect="equal")
    ax.grid(False)


def _round_values(values: np.ndarray) -> np.ndarray:
    step = _GRID_STEPS_DEG[np.searchsorted(_GRID_STEPS_DEG[:-1], np.ptp(values) / 6)]
    return np.round(step * np.arange(np.ceil(values.min() / step), np.floor(values.max() / step) + 1), 6) + 0.0


def _crossings(lines: dict[str, np.ndarray], axis: int, edge: float, reach: float) -> tuple[list[float], list[str]]:
    """Where labelled lines cross the edge of a view at which coordinate `axis` is `edge`."""
    places: list[float] = []
    labels = []
    for label, line in lines.items():
        beyond, along = line[:, axis] - edge, line[:, 1 - axis]
        for i in np.flatnonzero((beyond[:-1] < 0) != (beyond[1:] < 0)):
            place = along[i] + (along[i + 1] - along[i]) * beyond[i] / (beyond[i] - beyond[i + 1])
            if abs(place) < reach and all(abs(place - other) > reach / 6 for other in places):
                places.append(place)
                labels.append(label)
    return places, labels


def field_around(l: np.ndarray, b: np.ndarray, margin_deg: float, most_oblong: float) -> Field:
    centre = (float(angle) for angle in sky_angles(sky_basis(l, b)[0].mean(axis=0)))
    field = Field(next(centre), next(centre), 0, 0)
    width, height = (1.05 * float(np.abs(values).max()) + margin_deg for values in field.project(l, b))
    return field._replace(half_width=max(width, height), half_height=max(height, width / most_oblong))


def view_of(searched: np.ndarray) -> View:
    """The view that suits a NESTED map's searched cells: zoomed in, unless they spread too far."""
    nside = healpy.npix2nside(len(searched))
    coarse = min(nside, 128)
    cells = np.flatnonzero(searched.reshape(12 * coarse**2, -1).any(axis=1))
    l, b = healpy.pix2ang(coarse, cells, nest=True, lonlat=True)
    field = field_around(l, b, np.degrees(healpy.max_pixrad(coarse)), most_oblong=2)
    return field if np.hypot(*field.project(l, b)).max() < _WIDEST_FIELD_DEG else WholeSky()


def cells_in(view: View, nside: int, n_columns: int) -> np.ma.MaskedArray:
    """The NESTED cell under each pixel of an image of the view, from the bottom row up. Masked off the sky."""
    n_rows = round(n_columns * view.half_height / view.half_width)
    x, y = ((2 * np.arange(n) + 1) / n - 1 for n in (n_columns, n_rows))
    l, b = view.angles(*np.meshgrid(x * view.half_width, y * view.half_height))
    cells = healpy.ang2pix(nside, np.nan_to_num(l), np.nan_to_num(b), nest=True, lonlat=True)
    return np.ma.masked_array(cells, np.isnan(b))


def draw_cells(ax: Axes, view: View, cells: np.ma.MaskedArray, values: np.ndarray, **style: Any) -> AxesImage:
    extent = -view.half_width, view.half_width, -view.half_height, view.half_height
    image = np.where(cells.mask, np.nan, values[cells.data])
    return ax.imshow(image, origin="lower", extent=extent, interpolation="nearest", **style)
