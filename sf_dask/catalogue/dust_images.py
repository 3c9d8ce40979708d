"""SFD's own maps: an image of each Galactic hemisphere, in Lambert's equal-area projection."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sf_dask.catalogue.extinction import ebv_scale
from sf_dask.errors import InputError
from sf_dask.extras import filesystem_of
from sf_dask.files import File, find_file, fingerprint, short_name

_POLE = re.compile(r"[ns](?=gp[^/]*$)", re.IGNORECASE)
_OTHER_POLE = str.maketrans("nsNS", "snSN")
_CARD_BYTES = 10 * 2880
_NOT_DUST = re.compile(r"i100|mask|temp|xmap|synch", re.IGNORECASE)  # SFD's other maps have the same form


@dataclass(frozen=True, eq=False)
class PolarImages:
    pixels: np.ndarray
    """(image, y, x) of E(B-V)."""
    geometry: tuple[tuple[int, float, float, float], ...]
    """Of each image: 1 for the north or -1, the pixels from the pole to the plane, and the pole's x and y."""
    fingerprint: dict[str, Any]
    warnings: tuple[str, ...]
    cells = None

    def ebv(self, l: ArrayLike, b: ArrayLike) -> np.ndarray:
        """Interpolated at finite Galactic coordinates in degrees; NaN in a hemisphere that has no image."""
        from scipy.ndimage import map_coordinates

        lon, lat = np.radians(np.broadcast_arrays(l, b))
        ebv = np.full(lon.shape, np.nan)
        for image, (pole, scale, x, y) in zip(self.pixels, self.geometry, strict=True):
            here = pole * lat >= 0
            radius = scale * np.sqrt(1 - pole * np.sin(lat[here]))
            places = y - pole * radius * np.sin(lon[here]), x + radius * np.cos(lon[here])
            ebv[here] = map_coordinates(image, places, order=1, mode="nearest")
        return ebv


def _is_polar(file: File) -> bool:
    with file.open() as stream:
        return b"LAM_NSGP=" in stream.read(_CARD_BYTES)


def _candidates(path: str) -> list[str]:
    """The files of a folder or a pattern, or one with its twin of the other pole."""
    filesystem, inner = filesystem_of(path)
    if "://" not in path and not filesystem.isfile(inner):
        found = filesystem.glob(f"{inner}/*gp.fits*" if filesystem.isdir(inner) else inner)
        return [each for each in found if not _NOT_DUST.search(short_name(each))] or found
    return list(dict.fromkeys([path, _POLE.sub(lambda pole: pole[0].translate(_OTHER_POLE), path)]))


def polar_images(path: str) -> PolarImages | None:
    """The images that a path stands for; None if it is something else."""
    if not (paths := _candidates(path)) or not _is_polar(first := find_file(paths[0])):
        return None
    files = [first]
    for other in paths[1:]:
        with suppress(InputError):
            files.append(find_file(other))
    return _read(tuple(sorted((file.url, file, fingerprint(file)["hash"]) for file in files)))


def _image(file: File) -> tuple[np.ndarray, tuple[int, float, float, float]]:
    from astropy.io import fits

    try:
        with file.open() as stream, warnings.catch_warnings(action="ignore"), fits.open(stream) as hdus:
            header, pixels = hdus[0].header, np.array(hdus[0].data, np.float32)
            geometry = int(header["LAM_NSGP"]), float(header["LAM_SCAL"]), header["CRPIX1"] - 1, header["CRPIX2"] - 1
    except (OSError, LookupError, TypeError, ValueError, fits.VerifyError):
        raise InputError(f"{short_name(file.url)} is not a whole image of SFD's. Fetch it again.") from None
    if pixels.ndim != 2 or _NOT_DUST.search(f"{short_name(file.url)} {header.get('OBJECT')}"):
        raise InputError(f"{short_name(file.url)} is not SFD's map of E(B-V). Give SFD_dust_4096_ngp.fits.")
    scale = ebv_scale(str(header.get("OBJECT", "EBV")), str(header.get("BUNIT", "")))
    return np.maximum(pixels, 0) * np.float32(scale), geometry


@lru_cache(maxsize=1)
def _read(files: tuple[tuple[str, File, str], ...]) -> PolarImages:
    images, geometry = zip(*(_image(file) for _, file, _ in files), strict=True)
    names, poles = " and ".join(short_name(url) for url, *_ in files), [pole for pole, *_ in geometry]
    if len(set(poles)) < len(poles) or len({image.shape for image in images}) > 1:
        raise InputError(f"{names} are not one pair of images of the two poles. Name one of the pair.")
    side = "northern" if poles[0] > 0 else "southern"
    notes = () if poles[1:] else (f"{names} covers only the {side} Galactic hemisphere: other stars are dropped.",)
    identity = {
        "name": names,
        "size": sum(file.size for _, file, _ in files),
        "hash": "+".join(each[2] for each in files),
    }
    return PolarImages(np.array(images), geometry, identity, notes)
