"""Published stream tracks, from one table of many or from galstreams' own files."""

from collections.abc import Sequence
from dataclasses import dataclass

import fsspec
import numpy as np
import pandas as pd

from sf_dask.dynamics.frames import icrs_to_galactic, pm_icrs_to_galactic, sky_basis
from sf_dask.errors import InputError
from sf_dask.files import blaming, short_name
from sf_dask.tables.listing import Listing, read_listing, refuse
from sf_dask.text import shortened

_SUMMARY = ".summary.ecsv"
_ZERO_PM = 1e-6  # galstreams' zeros carry the rounding of a change of frame
_SPACING_DEG = 0.1


@dataclass(frozen=True, eq=False)
class KnownTrack:
    """Points in order along a stream. Distances and velocities are left out: too many are placeholders."""

    name: str
    """Of the stream. Several tracks may share it."""
    track: str
    l: np.ndarray
    b: np.ndarray
    pm_l_cosb: np.ndarray
    """NaN where unknown, like pm_b."""
    pm_b: np.ndarray


def read_tracks(paths: Sequence[str]) -> list[KnownTrack]:
    """The tracks of each file or galstreams folder, in order."""
    tracks = []
    for path in dict.fromkeys(file for given in paths for file in track_files(str(given))):
        name = _name_in_summary(path)
        with blaming(path):
            tracks += _tracks_of(read_listing(path), short_name(path), name)
    return tracks


def track_files(path: str) -> list[str]:
    """The files of points that a path stands for. A summary stands for its track, as a shell's `*` gives both."""
    if path.endswith(_SUMMARY):
        return [path.removesuffix(_SUMMARY) + ".ecsv"]
    try:
        filesystem, inner = fsspec.url_to_fs(path)
        if not filesystem.isdir(inner):
            return [path]
        names = sorted(map(short_name, filesystem.ls(inner, detail=False)))
    except (ImportError, ValueError, OSError) as error:
        raise InputError(f"{path}: it cannot be opened ({error}). Check the path.") from None
    names = [name for name in names if name.startswith("track.") and name.endswith(".ecsv")]
    files = [f"{path.rstrip('/')}/{name}" for name in names if not name.endswith(_SUMMARY)]
    if not files:
        raise InputError(f"{path}: this folder has no track.*.ecsv files. Name galstreams' folder tracks/, or a file.")
    return files


def _name_column(labels: Sequence[str]) -> list[str]:
    if "streamname" not in map(str.lower, labels):
        raise InputError("it has no column StreamName. Give galstreams' own summary, or remove it.")
    return []


def _name_in_summary(path: str) -> str:
    if not path.endswith(".ecsv"):
        return ""
    summary = path.removesuffix(".ecsv") + _SUMMARY
    filesystem, inner = fsspec.url_to_fs(summary)
    if not filesystem.exists(inner):
        return ""
    with blaming(summary):
        return str(read_listing(summary, _name_column).text("streamname")[0])


def _name_in_file_name(file_name: str) -> str:
    """From track.<kind>.<stream>.<reference>.ecsv, where the stream's name may itself hold dots."""
    parts = file_name.removesuffix(".gz").split(".")
    if parts[0] != "track" or len(parts) < 4:
        raise InputError("it does not say which stream it is. Add a column stream, or keep galstreams' file name.")
    return ".".join(parts[2 if len(parts) > 4 and parts[1] in ("st", "ep", "po") else 1 : -2])


def _tracks_of(listing: Listing, file_name: str, name: str) -> list[KnownTrack]:
    ra, dec = listing.positions()
    if listing.has("stream"):
        names = listing.text("stream")
        refuse(names == "", "names no stream. Fill in the column stream.")
        labels = np.where(listing.text("track") == "", names, listing.text("track"))
    else:
        names = np.full(len(ra), name or _name_in_file_name(file_name))
        labels = np.full(len(ra), file_name.removeprefix("track.").removesuffix(".gz").removesuffix(".ecsv"))

    pmra, pmdec = listing.motions()
    pmra = np.where(np.hypot(pmra, pmdec) < _ZERO_PM, np.nan, pmra)
    points = np.array([*icrs_to_galactic(ra, dec), *pm_icrs_to_galactic(ra, dec, pmra, pmdec)])
    groups = pd.DataFrame({"name": names, "label": labels}).groupby(["name", "label"]).indices.values()
    return [
        _track(str(names[rows[0]]), str(labels[rows[0]]), points[:, rows])
        for rows in sorted(groups, key=lambda rows: rows[0])
    ]


def _track(name: str, label: str, points: np.ndarray) -> KnownTrack:
    steps = np.linalg.norm(np.diff(sky_basis(points[0], points[1])[0], axis=0), axis=1)
    if not steps.any():
        raise InputError(f"the track {shortened(label)} has only one point. Give two or more, in order along it.")
    # galstreams has a point every 0.01 deg, far more than matching needs.
    stretch = np.degrees(np.concatenate([[0], np.cumsum(steps)])) // _SPACING_DEG
    kept = np.union1d(np.unique(stretch, return_index=True)[1], [len(steps)])
    return KnownTrack(name, label, *points[:, kept])
