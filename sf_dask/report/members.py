"""The members and the isochrone of a stream, from a store of any size and any release."""

from itertools import pairwise

import numpy as np
import xarray

from sf_dask.errors import InputError
from sf_dask.populations.isochrone import as_line
from sf_dask.store.migrations import builtin_isochrone_of
from sf_dask.survey import Survey

_DRAWN = (
    *("stream", "stream_angle", "stream_distance", "l", "b", "magnitude", "colour"),
    *("observed_pm_l_cosb", "observed_pm_b", "observed_radial_velocity"),
)
_FURTHEST_SOLUTION_MAG = 1.0


def row_of(survey: Survey, stream: int | str) -> xarray.Dataset:
    """A stream by its number or its name."""
    held = survey.streams["name" if isinstance(stream, str) else "stream"].values.tolist()
    rows = np.flatnonzero([each == stream for each in held])
    if len(rows) > 1:
        numbers = ", ".join(map(str, survey.streams["stream"].values[rows]))
        raise InputError(f"The streams {numbers} are all named {stream!r}. Give one's number.")
    if not len(rows):
        raise InputError(f"The survey has no stream {stream!r}. Give a number or a name from survey.streams.")
    return survey.streams.isel(stream=rows[0])


def members_of(survey: Survey, streams: int | np.ndarray) -> xarray.Dataset:
    """What the plots need of these streams' members. It reads one chunk of stars at a time."""
    stars = survey.stars[list(_DRAWN)]
    parts, start = [stars.isel(star=slice(0)).compute(scheduler="synchronous")], 0
    for size in stars.chunksizes.get("star", [stars.sizes["star"]]):
        chunk, start = stars.isel(star=slice(start, start + size)), start + size
        rows = np.flatnonzero(np.isin(chunk["stream"].compute(scheduler="synchronous").values, streams))
        if len(rows):
            parts.append(chunk.compute(scheduler="synchronous").isel(star=rows))
    return xarray.Dataset({name: ("star", np.concatenate([part[name].values for part in parts])) for name in _DRAWN})


def isochrone_of(survey: Survey, row: xarray.Dataset) -> tuple[np.ndarray, np.ndarray] | None:
    """Colour and absolute magnitude of a stream's SSP, if the store can tell."""
    ssp = float(row["mh"]), float(row["age"])
    if np.isnan(ssp[0]):
        return None
    if "isochrone_colour" in row:
        return row["isochrone_colour"].values, row["isochrone_magnitude"].values
    builtin = builtin_isochrone_of(survey.attrs, ssp)
    return as_line(builtin) if builtin else None


def absolute_magnitudes(members: xarray.Dataset) -> np.ndarray:
    """Of members put at their track's distance."""
    return members["magnitude"].values - 5 * np.log10(100 * members["stream_distance"].values)


def photometric_distances(members: xarray.Dataset, isochrone: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Where each star lies on the isochrone at its own colour, on the branch nearest the track. NaN if none is near."""
    colours, wanted = members["colour"].values, absolute_magnitudes(members)
    offsets = np.full(len(colours), np.inf)
    vertices = np.column_stack(isochrone)
    for (colour, magnitude), (next_colour, next_magnitude) in pairwise(vertices):
        if abs(next_colour - colour) > 0:
            share = (colours - colour) / (next_colour - colour)
            offset = wanted - (magnitude + share * (next_magnitude - magnitude))
            offsets = np.where((share >= 0) & (share <= 1) & (np.abs(offset) < np.abs(offsets)), offset, offsets)
    offsets[np.abs(offsets) > _FURTHEST_SOLUTION_MAG] = np.nan
    return members["stream_distance"].values * 10 ** (offsets / 5)
