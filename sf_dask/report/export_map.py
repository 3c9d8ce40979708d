"""The store's maps as a HEALPix FITS file."""

import gzip
from contextlib import nullcontext
from typing import IO

import healpy
import numpy as np
import pyarrow as pa
import xarray
from astropy.io import fits
from astropy.table import Table

from sf_dask.errors import InputError
from sf_dask.report.export_tables import fits_header, schema_of

_BEST = "best_score", "best_significance", "best_mh", "best_age", "best_distance"
_OF_ONE_SSP = "score", "n_stars", "significance"
_SAME_VALUE = 1e-4


def choose_layers(maps: xarray.Dataset, mh: float | None, age: float | None) -> xarray.Dataset:
    """The best over the grid, or else one SSP. The last layer is the significance that the report's map shows."""
    if mh is None and age is None:
        return maps[list(_BEST)].assign(significance=maps["best_significance"])
    return maps[[name for name in _OF_ONE_SSP if name in maps]].isel(
        mh=_place(maps, "mh", mh), age=_place(maps, "age", age)
    )


def _place(maps: xarray.Dataset, axis: str, value: float | None) -> int:
    held = maps[axis].values
    listed = ", ".join(f"{each:g}" for each in held)
    if np.isnan(held).all():
        raise InputError("The store was searched without photometry, so it has no SSPs. Leave out --mh and --age.")
    if value is None:
        if len(held) > 1:
            raise InputError(f"The map of one SSP needs --{axis} too. Give one of {listed}.")
        return 0
    place = int(np.abs(held - value).argmin())
    if not abs(held[place] - value) < _SAME_VALUE:
        raise InputError(f"--{axis}={value:g} is not on the store's grid. Give one of {listed}.")
    return place


def write_map(layers: xarray.Dataset, stream: IO[bytes], all_unseen: bool, gzipped: bool) -> None:
    """Write a HEALPix FITS file with a column for each layer, in the store's own order of cells.

    Empty cells of `significance` are healpy's UNSEEN. In the other layers they are NaN, unless `all_unseen`.
    """
    layers = layers.compute(scheduler="synchronous")
    columns = {str(name): layer.values for name, layer in layers.items()}
    for name in columns if all_unseen else columns.keys() & {"significance"}:
        if columns[name].dtype.kind == "f":
            columns[name] = np.where(np.isnan(columns[name]), healpy.UNSEEN, columns[name])
    described = {str(name): (layer.attrs["units"], "") for name, layer in layers.items()}
    schema = schema_of({name: pa.array(values[:0]) for name, values in columns.items()}, described)
    table = fits.BinTableHDU(Table(columns).as_array(), fits_header(schema))
    for number, (column, layer) in enumerate(zip(table.columns, layers.values(), strict=True), 1):
        if layer.attrs["units"] not in ("1", "dex"):  # FITS has no dex
            column.unit = layer.attrs["units"]
        table.header[f"TCOMM{number}"] = layer.attrs["long_name"]
    table.header.update(
        EXTNAME="MAPS",
        PIXTYPE="HEALPIX",
        ORDERING="NESTED",
        COORDSYS=("G", "Galactic"),
        NSIDE=2 ** layers["cell_ids"].attrs["level"],
        FIRSTPIX=0,
        LASTPIX=layers.sizes["cell"] - 1,
        INDXSCHM="IMPLICIT",
        OBJECT="FULLSKY",
        BAD_DATA=healpy.UNSEEN,
    )
    if "score" in layers:
        table.header.update(MH=(float(layers["mh"]), "[M/H] of the SSP"), AGE=(float(layers["age"]), "Its age in Gyr"))
    with gzip.GzipFile("", "wb", fileobj=stream) if gzipped else nullcontext(stream) as file:
        fits.HDUList([fits.PrimaryHDU(), table]).writeto(file)
