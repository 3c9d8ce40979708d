"""Maps of E(B-V): the built-in SFD map, or the user's HEALPix FITS file."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sf_dask.catalogue.extinction import deredden, redden
from sf_dask.catalogue.files import File, blaming, find_file, fingerprint, short_name
from sf_dask.catalogue.units import unit_scale
from sf_dask.dynamics.frames import galactic_to_icrs
from sf_dask.errors import InputError

__all__ = ["DustMap", "deredden", "load_dust", "redden"]

BUILT_IN = Path(__file__).parents[1] / "data" / "sfd_ebv_nside64.fits"
IS_NESTED = {"RING": False, "NESTED": True, "NEST": True}
IS_GALACTIC = {"G": True, "GAL": True, "GALACTIC": True} | dict.fromkeys(
    ["C", "Q", "CELESTIAL", "EQUATORIAL", "ICRS", "FK5"], False
)
EBV_LIMITS = (-0.1, 900.0)  # noise can take a map a little below zero; what lies outside is a placeholder


@dataclass(frozen=True, eq=False)
class DustMap:
    pixels: np.ndarray
    """E(B-V), NaN where unseen."""
    nested: bool
    galactic: bool
    fingerprint: dict[str, Any]
    warnings: tuple[str, ...]

    def ebv(self, l: ArrayLike, b: ArrayLike) -> np.ndarray:
        """Interpolated at finite Galactic coordinates in degrees; NaN next to an unseen pixel."""
        import healpy

        lon, lat = np.asarray(l, float), np.asarray(b, float)
        if not lon.size:
            return np.empty(lon.shape)
        if not self.galactic:
            lon, lat = galactic_to_icrs(lon, lat)
        nside = healpy.npix2nside(len(self.pixels))
        near, weights = healpy.get_interp_weights(nside, lon, lat, nest=self.nested, lonlat=True)
        terms = self.pixels[near] * weights
        return terms[0] + terms[1] + terms[2] + terms[3]


def load_dust(setting: str) -> DustMap | None:
    """The map that `Config.dust` names. It is read once in a process, and again if its content changes."""
    if setting == "none":
        return None
    with blaming(f"dust map {setting}"):
        file = find_file(str(BUILT_IN) if setting == "sfd" else setting)
        return _read_map(file, fingerprint(file)["hash"], built_in=setting == "sfd")


@lru_cache(maxsize=2)
def _read_map(file: File, content_hash: str, built_in: bool) -> DustMap:
    header, columns = _read_table(file)
    name, notes = short_name(file.url), []
    ordering = str(header.get("ORDERING", "")).strip().upper()
    if ordering not in IS_NESTED:
        raise InputError(f"its header gives ORDERING as {ordering!r}. Give a HEALPix map in RING or NESTED.")
    frame = str(header.get("COORDSYS") or "").strip().upper()
    if frame and frame not in IS_GALACTIC:
        raise InputError(f"its COORDSYS is {frame!r}. Give a Galactic (G) or equatorial (C) map.")
    if not frame and not built_in:
        notes.append(f"{name} has no COORDSYS in its header: taking it as Galactic.")

    indices = columns.pop("PIXEL", (None, ""))[0]
    column = next((key for key in columns if key in ("EBV", "E(B-V)", "E_BV")), None)
    if column is None:
        if len(columns) != 1:
            raise InputError(f"it has the columns {', '.join(columns)}. Name the one to use EBV.")
        [column] = columns
    values, unit = columns[column]
    pixels = _whole_sky(values.astype(np.float32) * unit_scale(column, unit, "mag"), indices, header)
    seen = (pixels >= EBV_LIMITS[0]) & (pixels <= EBV_LIMITS[1])
    pixels = np.where(seen, np.maximum(pixels, 0), np.nan)
    pixels.flags.writeable = False
    identity = {"name": name, "size": file.size, "hash": content_hash}
    return DustMap(pixels, IS_NESTED[ordering], IS_GALACTIC.get(frame, True), identity, tuple(notes))


def _read_table(file: File) -> tuple[Any, dict[str, tuple[np.ndarray, str]]]:
    """The header, and the values and unit of each column, in the file's own order of pixels."""
    from astropy.io import fits

    try:
        with file.open() as stream, warnings.catch_warnings(action="ignore"), fits.open(stream) as hdus:
            table = hdus[1]
            return table.header, {
                column.name.upper(): (np.array(table.data[column.name]).ravel(), column.unit or "")
                for column in table.columns
            }
    except (OSError, IndexError, AttributeError, TypeError, ValueError):
        raise InputError(
            "this is not a whole HEALPix FITS table. Write one with healpy.write_map, or use sfd or none."
        ) from None


def _whole_sky(values: np.ndarray, indices: np.ndarray | None, header: Any) -> np.ndarray:
    nside = int(header.get("NSIDE") or round((len(values) / 12) ** 0.5))
    size = 12 * nside**2
    if indices is None and len(values) == size > 0:
        return values
    if indices is None or "NSIDE" not in header or np.any((indices < 0) | (indices >= size)):
        raise InputError(f"its {len(values)} pixels do not fit NSIDE {nside}. Write the map again.")
    pixels = np.full(size, np.nan, np.float32)
    pixels[indices] = values
    return pixels
