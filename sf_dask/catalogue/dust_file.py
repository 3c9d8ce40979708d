"""One column of a HEALPix FITS file, in the file's own order of pixels."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from sf_dask.errors import InputError
from sf_dask.files import File
from sf_dask.limits import MAX_DUST_PIXELS

_INDICES = "PIXEL", "PIX", "IPIX", "HPX", "HPXPIXEL", "HEALPIX"
_ANCILLARY = re.compile(r"ERR|SIG|UNC|STD|VAR|NOBS|HITS|MASK|FLAG|WEIGHT")
_MAX_NSIDE = 2**29


class Layer(NamedTuple):
    header: dict[str, Any]
    column: str
    unit: str
    nside: int
    values: np.ndarray
    """NaN where the file marks a pixel as bad."""
    cells: np.ndarray | None
    """The pixel of each value, in rising order. None for the whole sky."""


def read_layer(file: File, column: str | None) -> Layer:
    from astropy.io import fits

    try:
        with file.open() as stream, warnings.catch_warnings(action="ignore"), fits.open(stream) as hdus:
            first = None
            for hdu in hdus:
                if hdu.size and "ORDERING" in hdu.header:
                    return _layer(hdu, hdus[0].header, column)
                first = first or (None if hdu.is_image else hdu)
            return _layer(first, hdus[0].header, column)
    except InputError:
        raise
    except (OSError, LookupError, AttributeError, TypeError, ValueError, fits.VerifyError):
        raise InputError(
            "this is not a whole HEALPix FITS table. Write one with healpy.write_map, or use sfd or none."
        ) from None


def _layer(hdu: Any, primary: Any, column: str | None) -> Layer:
    header = dict(primary) | dict(hdu.header)
    if hdu.is_image:
        _check_size(int(np.prod(hdu.shape)))
        name, unit, values, cells, null = "EBV", header.get("BUNIT"), hdu.data, None, None
    else:
        columns = {each.name.upper(): each for each in hdu.columns}
        if "UNIQ" in columns:
            raise InputError("it is a multi-order map (ORDERING = NUNIQ). Flatten it to one NSIDE.")
        is_explicit = str(header.get("INDXSCHM")).upper() == "EXPLICIT" and len(columns) > 1
        index = next((name for name in _INDICES if name in columns), next(iter(columns)) if is_explicit else None)
        name = _choose([name for name in columns if name != index], column)
        _check_size(header["NAXIS2"] * int(np.prod(hdu.columns.dtype[columns[name].name].shape)))
        unit, values, null = columns[name].unit, hdu.data[columns[name].name], columns[name].null
        cells = np.array(hdu.data[columns[index].name], np.int64).ravel() if index else None
    is_bad = np.isin(
        values, [mark for mark in (null, header.get("BAD_DATA")) if isinstance(mark, int | float) and mark]
    )
    values = np.array(values, np.float32)
    values[is_bad] = np.nan
    return Layer(header, name, unit or "", *_placed(values.ravel(), cells, header))


def _check_size(pixels: int) -> None:
    if pixels > MAX_DUST_PIXELS:
        raise InputError(
            f"it has {pixels:,} pixels, and the limit is {MAX_DUST_PIXELS:,}. Lower its NSIDE with healpy.ud_grade."
        )


def _choose(names: list[str], asked: str | None) -> str:
    if asked is not None:
        if asked.upper() not in names:
            raise InputError(f"it has no column {asked}. Choose one of {', '.join(names)}.")
        return asked.upper()
    bare = {name: re.sub(r"[\W_]", "", name) for name in names}
    measured = [name for name in names if not _ANCILLARY.search(bare[name])]
    exact, alike = [name for name in names if bare[name] == "EBV"], [name for name in measured if "EBV" in bare[name]]
    for candidates in exact[:1], alike, measured, names:
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(
        f"it has the columns {', '.join(names)}. "
        f"Name the one to use EBV, or add it to the path, as 'map.fits[{names[0]}]'."
    )


def _placed(
    values: np.ndarray, cells: np.ndarray | None, header: dict[str, Any]
) -> tuple[int, np.ndarray, np.ndarray | None]:
    nside = int(header.get("NSIDE") or round((len(values) / 12) ** 0.5))
    size = 12 * nside**2 if 0 < nside <= _MAX_NSIDE else 0
    if cells is None and len(values) == size > 0:
        return nside, values, None
    if cells is None and header.get("LASTPIX", -1) - header.get("FIRSTPIX", 0) + 1 == len(values):
        is_cut = header.get("FIRSTPIX") or str(header.get("OBJECT")).upper() == "PARTIAL"
        cells = header.get("FIRSTPIX", 0) + np.arange(len(values)) if is_cut else None
    if cells is None or "NSIDE" not in header or len(cells) != len(values) or np.any((cells < 0) | (cells >= size)):
        raise InputError(f"its {len(values)} pixels do not fit NSIDE {nside}. Write the map again.")
    cells, last = np.unique(cells[::-1], return_index=True)  # of a pixel given twice, the last counts
    return nside, values[::-1][last], cells
