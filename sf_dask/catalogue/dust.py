"""Maps of E(B-V): the built-in SFD map, the user's HEALPix FITS file, or SFD's own images of the two hemispheres."""

import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sf_dask.catalogue.dust_file import read_layer
from sf_dask.catalogue.dust_images import PolarImages, polar_images
from sf_dask.catalogue.extinction import deredden, ebv_scale, is_visual_extinction, redden
from sf_dask.dynamics.frames import galactic_to_icrs
from sf_dask.errors import InputError
from sf_dask.files import File, blaming, find_file, fingerprint, short_name

__all__ = ["DustMap", "deredden", "load_dust", "redden"]

BUILT_IN = Path(__file__).parents[1] / "data" / "sfd_ebv_nside64.fits"
IS_NESTED = {"RING": False, "NESTED": True, "NEST": True}
IS_GALACTIC = {"G": True, "GAL": True, "GALACTIC": True} | dict.fromkeys(
    ["C", "Q", "CEL", "CELESTIAL", "EQ", "EQU", "EQUATORIAL", "ICRS", "FK5", "J2000"], False
)
EBV_LIMITS = (-0.1, 900.0)  # noise can take a map a little below zero; what lies outside is a placeholder


@dataclass(frozen=True, eq=False)
class HealpixMap:
    pixels: np.ndarray
    """E(B-V), NaN where unseen."""
    cells: np.ndarray | None
    """Of a partial map: the sorted numbers of its pixels, which may be far too fine to fill the sky with."""
    nside: int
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
        near, weights = healpy.get_interp_weights(self.nside, lon, lat, nest=self.nested, lonlat=True)
        terms = self._at(near) * weights
        return terms[0] + terms[1] + terms[2] + terms[3]

    def _at(self, cells: np.ndarray) -> np.ndarray:
        if self.cells is None:
            return self.pixels[cells]
        places = np.searchsorted(self.cells, cells).clip(max=len(self.cells) - 1)
        return np.where(self.cells[places] == cells, self.pixels[places], np.nan)


DustMap = HealpixMap | PolarImages


def load_dust(setting: str) -> DustMap | None:
    """The map that `Config.dust` names. It is read once in a process, and again if its content changes."""
    if setting == "none":
        return None
    with blaming(f"dust map {setting}"):
        chosen = re.fullmatch(r"(.+\.(?:fits?|fts|gz))\[([^/]+)]", setting, re.IGNORECASE)
        path, column = chosen.groups() if chosen else (setting, None)
        if setting != "sfd" and (images := polar_images(path)):
            return images
        file = find_file(str(BUILT_IN) if setting == "sfd" else path)
        return _read_map(file, column, fingerprint(file)["hash"], built_in=setting == "sfd")


@lru_cache(maxsize=2)
def _read_map(file: File, chosen: str | None, content_hash: str, built_in: bool) -> DustMap:
    header, column, unit, nside, pixels, cells = read_layer(file, chosen)
    name, notes = short_name(file.url), []
    ordering = str(header.get("ORDERING", "")).strip().upper()
    if ordering not in IS_NESTED:
        raise InputError(f"its header gives ORDERING as {ordering!r}. Give a HEALPix map in RING or NESTED.")
    if IS_NESTED[ordering] and nside & (nside - 1):
        raise InputError(f"its NSIDE, {nside}, is no power of two, so it cannot be NESTED. Correct the header.")
    frame = str(header.get("COORDSYS") or "").strip().upper()
    if frame and frame not in IS_GALACTIC:
        raise InputError(f"its COORDSYS is {frame!r}. Give a Galactic (G) or equatorial (C) map.")
    if not frame and not built_in:
        notes.append(f"{name} has no COORDSYS in its header: taking it as Galactic.")
    if is_visual_extinction(column):
        notes.append(f"{name}: its column {column} is taken as A_V, and converted to E(B-V).")
        content_hash += ":A_V"

    pixels *= np.float32(ebv_scale(column, unit))
    pixels[(pixels < EBV_LIMITS[0]) | (pixels > EBV_LIMITS[1])] = np.nan
    if np.isnan(pixels).all():
        raise InputError(
            f"every pixel of {column} is unseen. Give a map that covers the catalogue, or use sfd or none."
        )
    np.maximum(pixels, 0, out=pixels)
    pixels.flags.writeable = False
    identity = {"name": name, "size": file.size, "hash": f"{content_hash}:{column}" if chosen else content_hash}
    return HealpixMap(pixels, cells, nside, IS_NESTED[ordering], IS_GALACTIC.get(frame, True), identity, tuple(notes))
