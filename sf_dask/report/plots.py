"""Draw a survey's maps and streams with matplotlib. `sf_dask.plots` is their public face."""

from typing import Any

import healpy
import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from sf_dask.errors import InputError
from sf_dask.report import labels
from sf_dask.report.members import absolute_magnitudes, isochrone_of, members_of, photometric_distances
from sf_dask.report.projection import cells_in, draw_cells, field_around, view_of
from sf_dask.stream import row_of
from sf_dask.survey import Survey

_MEASURED, _MODEL = "#0060a0", "#d55e00"
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # for words from users' files
_MAPPED = {
    "significance": labels.SIGNIFICANCE,
    "score": labels.SCORE,
    "distance": "distance (kpc)",
    "mh": "[M/H] (dex)",
    "age": "age (Gyr)",
}
_ALONG_TRACK = {
    "pm_l_cosb": "proper motion in l (mas/yr)",
    "pm_b": "proper motion in b (mas/yr)",
    "distance": "distance (kpc)",
    "radial_velocity": "radial velocity (km/s)",
}


def sky_map(
    survey: Survey,
    quantity: str = "significance",
    *,
    mh: float | None = None,
    age: float | None = None,
    min_significance: float = 4.5,
    ax: Axes | None = None,
) -> Axes:
    """Map the best-scoring star of each cell, on the whole sky or zoomed to a small field.

    `quantity` is "significance", "score", "distance", "mh" or "age". The first two can be of one SSP, which `mh`
    and `age` choose. The others are coloured only where the significance reaches `min_significance`.
    """
    _check_choice(quantity, _MAPPED)
    of_ssp, is_rank = mh is not None or age is not None, quantity in ("significance", "score")
    if of_ssp and not is_rank:
        raise InputError(f"The map of {quantity} is over the whole grid. Leave out mh and age.")
    layer = _of_ssp(survey, quantity, mh, age) if of_ssp else survey.maps[f"best_{quantity}"]
    values, significance = _read(layer), _read(survey.maps["best_significance"])
    ax, view = _axes(ax), view_of(np.isfinite(significance))
    if quantity in ("mh", "age") and survey.attrs["config"]["photometry"] == "none":
        return _say(ax, "No photometry,\nso no SSP grid")

    # A cell smaller than a pixel could be skipped, peak and all. So merge cells, and keep the best of each.
    n_columns, ranks = int(np.clip(0.8 * ax.bbox.width, 200, 2000)), values if is_rank else significance
    nside = healpy.npix2nside(len(values))
    while np.degrees(healpy.nside2resol(nside)) < 1.4 * 2 * view.half_width / n_columns:
        nside //= 2
    merged = np.nan_to_num(ranks, nan=-np.inf).reshape(12 * nside**2, -1)
    best = merged.argmax(axis=1) + merged.shape[1] * np.arange(len(merged))
    values, significance, cells = values[best], significance[best], cells_in(view, nside, 2 * n_columns)

    if is_rank:
        low, high = (labels.score_range if quantity == "score" else labels.significance_range)(values)
        image = draw_cells(ax, view, cells, values, cmap=labels.HEAT, vmin=low, vmax=high)
        title = labels.ssp_label(float(layer["mh"]), float(layer["age"])) if of_ssp else "Best star of each cell"
    else:
        draw_cells(ax, view, cells, 0 * significance, cmap=ListedColormap([labels.SEARCHED_GREY]))
        values = np.where(significance >= min_significance, values, np.nan)
        image = draw_cells(ax, view, cells, values, cmap="viridis", norm=_scale(survey, quantity, values))
        title = f"Best star of each cell; grey below {min_significance:g} {labels.SIGMA}"
    view.draw_frame(ax)
    ax.set_title(title)
    bar = _colour_bar(ax, image, _MAPPED[quantity], extend="both" if is_rank else "neither")
    if isinstance(image.norm, LogNorm):
        bar.ax.yaxis.set(major_locator=LogLocator(subs=(1, 2, 3, 5, 7)), minor_formatter=NullFormatter())
        bar.ax.yaxis.set_major_formatter("{x:g}")
    elif quantity in ("mh", "age") and survey.maps.sizes[quantity] <= 8:
        bar.set_ticks(survey.maps[quantity].values)
    return ax


def cuts(survey: Survey, *, ax: Axes | None = None) -> Axes:
    """Draw the stars that each cut removed, and those left to search."""
    ax, (n_read, fates) = _axes(ax), labels.removed_by_cuts(survey)
    places, counts = np.arange(len(fates)), list(fates.values())
    bars = ax.barh(places, counts, color=["0.6"] * (len(counts) - 1) + [_MEASURED])
    ax.bar_label(bars, [f"{count:,.0f}" for count in counts], padding=3)
    ax.set_yticks(places, list(fates), **_AS_TEXT)
    ax.set(
        xlabel="stars", xlim=(0, 1.2 * max(counts)), ylim=(len(counts) - 0.4, -0.6), title=f"Of {n_read:,} rows read"
    )
    ax.xaxis.set_major_formatter(EngFormatter())
    return ax


def stream_sky(survey: Survey, stream: int | str, *, ax: Axes | None = None) -> Axes:
    """Draw a stream's members and fitted track on the sky, over the map of significance in grey."""
    row, members = _stream(survey, stream)
    ax, track = _axes(ax), (row["track_l"].values, row["track_b"].values)
    view = field_around(*track, margin_deg=1 + 3 * float(row["width_deg"]), most_oblong=1)
    significance = _read(survey.maps["best_significance"])
    cells = cells_in(view, healpy.npix2nside(len(significance)), 300)
    image = draw_cells(ax, view, cells, significance, cmap=labels.GREYS, vmin=2, vmax=7)
    view.draw_frame(ax)
    _points(ax, *view.project(members["l"].values, members["b"].values), f"{members.sizes['star']} members")
    x, y = view.project(*track)
    ax.plot(x, y, color=_MODEL, linewidth=1, label="fitted track", zorder=3)
    ax.plot(x[0], y[0], "s", color=_MODEL, markersize=5, label="its start, at angle 0", zorder=3)
    ax.legend(fontsize="small", loc="upper left" if (x[-1] - x[0]) * (y[-1] - y[0]) > 0 else "upper right")
    ax.set_title(str(row["name"].item()), **_AS_TEXT)
    _colour_bar(ax, image, f"{labels.SIGNIFICANCE} of each cell", extend="both")
    return ax


def stream_track(survey: Survey, stream: int | str, quantity: str, *, ax: Axes | None = None) -> Axes:
    """Draw the fitted track and its 1-sigma band over the members' measured values, against the angle along it.

    `quantity` is "pm_l_cosb", "pm_b", "distance" or "radial_velocity". Members' distances are photometric, from the
    stream's isochrone. A member without a measurement is not drawn.
    """
    _check_choice(quantity, _ALONG_TRACK)
    row, members = _stream(survey, stream)
    ax, kind = _axes(ax), "photometric" if quantity == "distance" else "measured"
    if quantity != "distance":
        values = members[f"observed_{quantity}"].values
    elif isochrone := isochrone_of(survey, row):
        values = photometric_distances(members, isochrone)
    else:
        values = np.full(members.sizes["star"], np.nan)
    if (known := np.isfinite(values)).any():
        label = kind if known.all() else f"{kind}: {known.sum()} of {len(known)}"
        _points(ax, members["stream_angle"].values[known], values[known], label)
    angle, fitted, error = (row[f"track_{name}"].values for name in ("angle", quantity, f"{quantity}_error"))
    ax.fill_between(angle, fitted - error, fitted + error, color=_MODEL, alpha=0.25, linewidth=0, zorder=3)
    label = f"fit ± 1 {labels.SIGMA}" if known.any() else f"predicted ± 1 {labels.SIGMA}; none measured"
    ax.plot(angle, fitted, color=_MODEL, linewidth=1.2, label=label, zorder=3)
    ax.set(xlabel="angle along the track (deg)", ylabel=_ALONG_TRACK[quantity])
    ax.ticklabel_format(useOffset=False)
    _legend_above(ax)
    return ax


def stream_cmd(survey: Survey, stream: int | str, *, ax: Axes | None = None) -> Axes:
    """Draw the colour-magnitude diagram of a stream's members, each at the track's distance, and its isochrone."""
    row, members = _stream(survey, stream)
    ax = _axes(ax)
    if np.isnan(float(row["mh"])):
        return _say(ax, "No photometry, so no\ncolour-magnitude diagram")
    colours, magnitudes = members["colour"].values, absolute_magnitudes(members)
    _points(ax, colours, magnitudes, "members")
    if isochrone := isochrone_of(survey, row):
        label = labels.ssp_label(float(row["mh"]), float(row["age"]))
        ax.plot(*isochrone, color=_MODEL, linewidth=1, label=label, zorder=3)
    else:
        ax.plot([], [], " ", label="the store lacks the isochrone")
    ax.yaxis.set_inverted(True)
    if np.isfinite(colours + magnitudes).any():
        ax.set_xlim(np.nanmin(colours) - 0.2, np.nanmax(colours) + 0.2)
        ax.set_ylim(np.nanmax(magnitudes) + 0.7, np.nanmin(magnitudes) - 0.7)
    band, colour = labels.band_names(survey)
    ax.set_xlabel(f"{colour}, dereddened (mag)", **_AS_TEXT)
    ax.set_ylabel(f"absolute {band} on the track (mag)", **_AS_TEXT)
    _legend_above(ax)
    return ax


def stream_scores(survey: Survey, stream: int | str, *, ax: Axes | None = None) -> Axes:
    """Draw the score of a stream's fit, a log likelihood ratio, over the SSP grid, with the adopted SSP marked."""
    row, ax = row_of(survey.streams, stream), _axes(ax)
    if np.isnan(float(row["mh"])):
        return _say(ax, "No photometry,\nso no SSP grid")
    mhs, ages = row["mh_grid"].values, row["age_grid"].values
    scores = row["score_by_ssp"].transpose("age_grid", "mh_grid").values
    image = ax.imshow(scores, origin="lower", aspect="auto", interpolation="nearest", cmap=labels.BLUES)
    place = np.abs(mhs - float(row["mh"])).argmin(), np.abs(ages - float(row["age"])).argmin()
    label = "adopted" if scores.size > 1 else f"the only SSP searched: score {scores.item():.0f}"
    ax.plot(*place, "*", color=_MODEL, markeredgecolor="white", markersize=12, label=label)
    for set_ticks, values in (ax.set_xticks, mhs), (ax.set_yticks, ages):
        shown = np.arange(0, len(values), -(-len(values) // 5))
        set_ticks(shown, [f"{value:.3g}" for value in values[shown]])
    ax.set(xlabel="[M/H] (dex)", ylabel="age (Gyr)")
    if scores.size > 1:
        _colour_bar(ax, image, "score of the fit")
    _legend_above(ax)
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # only now, as it settles the backend

    return pyplot.subplots(layout="constrained")[1]


def _check_choice(quantity: str, choices: dict[str, str]) -> None:
    if quantity not in choices:
        raise InputError(f"There is no plot of {quantity!r}. Choose one of {', '.join(choices)}.")


def _read(variable: xarray.DataArray) -> np.ndarray:
    """Here, and not on whatever cluster is the default."""
    return variable.variable.compute(scheduler="synchronous").values


def _stream(survey: Survey, stream: int | str) -> tuple[xarray.Dataset, xarray.Dataset]:
    row = row_of(survey.streams, stream)
    return row, members_of(survey, int(row["stream"]))


def _of_ssp(survey: Survey, quantity: str, mh: float | None, age: float | None) -> xarray.DataArray:
    if quantity not in survey.maps:
        raise InputError('This store is too old to hold the significance of each SSP. Map "score" in its place.')
    place = {}
    for name, value in ("mh", mh), ("age", age):
        held = survey.maps[name].values
        matches = np.arange(len(held)) if value is None else np.flatnonzero(np.abs(held - value) < 1e-6)
        if len(matches) != 1:
            raise InputError(f"Give {name} as one of the grid's values: {', '.join(f'{each:g}' for each in held)}.")
        place[name] = matches[0]
    return survey.maps[quantity].isel(place)


def _scale(survey: Survey, quantity: str, values: np.ndarray) -> Normalize:
    if quantity != "distance":
        held = survey.maps[quantity].values
        return Normalize(held.min() - 0.05, held.max() + 0.05)
    shown = values[np.isfinite(values)] if np.isfinite(values).any() else np.array([3.0, 100.0])
    return (LogNorm if shown.max() > 4 * shown.min() else Normalize)(shown.min() / 1.02, shown.max() * 1.02)


def _points(ax: Axes, x: np.ndarray, y: np.ndarray, label: str) -> None:
    size = float(np.clip(50 / np.sqrt(len(x) + 1), 2, 4))
    ax.plot(x, y, "o", color=_MEASURED, markersize=size, markeredgewidth=0, label=label, zorder=2)


def _colour_bar(ax: Axes, image: Any, label: str, **options: Any) -> Any:
    return ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label=label, **options)


def _legend_above(ax: Axes) -> None:
    """Where it can hide no star."""
    spacing: dict[str, Any] = {"borderaxespad": 0, "borderpad": 0.2, "handletextpad": 0.4, "columnspacing": 1}
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small", **spacing)


def _say(ax: Axes, text: str) -> Axes:
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color="0.35")
    ax.set(xticks=[], yticks=[])
    return ax
