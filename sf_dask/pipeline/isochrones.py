"""The isochrone of each stream, for the store: the user's file may be gone when someone comes to draw it."""

import numpy as np

from sf_dask.pipeline.context import Run, ssp_name
from sf_dask.populations.isochrone import Isochrone


def as_line(isochrone: Isochrone) -> tuple[np.ndarray, np.ndarray]:
    """Colour and absolute magnitude, with NaN between stages, so that no line joins the giant tip to the next."""
    breaks = np.flatnonzero(np.diff(isochrone.stage)) + 1
    return np.insert(isochrone.colour, breaks, np.nan), np.insert(isochrone.absolute_mag, breaks, np.nan)


def stream_isochrones(run: Run, mh: np.ndarray, age: np.ndarray) -> dict[str, np.ndarray]:
    """The variables of `streams` for streams of these SSPs, padded with NaN."""
    names = [ssp_name(ssp) for ssp in zip(mh, age, strict=True)] if run.has_photometry else []
    saved = run.storage.load("isochrones", lambda key: key.split("/")[0] in names)
    lines = [as_line(Isochrone(*(saved[f"{name}/{column}"] for column in Isochrone._fields))) for name in names]
    padded = np.full((2, len(mh), max((len(colour) for colour, _ in lines), default=1)), np.nan)
    for stream, line in enumerate(lines):
        padded[:, stream, : len(line[0])] = line
    return {"isochrone_colour": padded[0], "isochrone_magnitude": padded[1]}
