"""Small tables that a user supplies, read whole: CSV, ECSV or FITS, gzipped or not."""

import io
import itertools
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from astropy import units
from astropy.table import Table, meta

from sf_dask.catalogue.files import find_file
from sf_dask.errors import InputError

_MISSING = ["", "nan", "null", "none", "na", "n/a", "--", "<na>"]


@dataclass(frozen=True)
class Listing:
    """Column names are in lower case. Rows are counted from 1 in messages."""

    rows: pd.DataFrame
    units: dict[str, str]

    def has(self, name: str) -> bool:
        return name in self.rows

    def text(self, name: str) -> np.ndarray:
        """Empty where the value or the column is missing."""
        if not self.has(name):
            return np.full(len(self.rows), "")
        return np.char.strip(self.rows[name].astype(object).where(self.rows[name].notna(), "").to_numpy(str))

    def numbers(self, name: str, unit: str) -> np.ndarray:
        """In `unit`, which is assumed where the file states none. NaN where the value or the column is missing."""
        if not self.has(name):
            return np.full(len(self.rows), np.nan)
        values = pd.to_numeric(self.rows[name], errors="coerce").to_numpy(float, na_value=np.nan)
        for row in np.flatnonzero(~np.isfinite(values)):
            if str(value := self.rows[name].iloc[row]).strip().lower() not in _MISSING:
                raise InputError(f"{name} in row {row + 1} is '{value}', not a number. Give a decimal number.")
        try:
            return values * units.Unit(self.units.get(name, unit)).to(unit)
        except ValueError:
            raise InputError(f"{name} has the unit '{self.units[name]}'. Give it in {unit or 'no unit'}.") from None

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        for name in "ra", "dec":
            if not self.has(name):
                raise InputError(f"it has no column {name}. Give ra and dec in degrees, in comma-separated columns.")
        ra, dec = self.numbers("ra", "deg"), self.numbers("dec", "deg")
        refuse(~((np.abs(ra) <= 360) & (np.abs(dec) <= 90)), "has no position on the sky. Give ra and dec in degrees.")
        return ra, dec


def refuse(bad: np.ndarray, complaint: str) -> None:
    if bad.any():
        raise InputError(f"row {np.argmax(bad) + 1} {complaint}")


def read_listing(path: str) -> Listing:
    with find_file(path).open() as stream:
        content = stream.read()
    try:
        with warnings.catch_warnings():
            # pandas only warns when it drops the values of rows that are longer than the header.
            warnings.simplefilter("error", pd.errors.ParserWarning)
            rows, stated = _from_fits(content) if content.startswith(b"SIMPLE  =") else _from_text(content)
    except (ValueError, OSError, KeyError, TypeError, meta.YamlParseError, pd.errors.ParserWarning) as error:
        cause = str(error).strip().partition("\n")[0] or "its header is damaged"
        raise InputError(f"it cannot be read as a table ({cause}). Give UTF-8 CSV, ECSV or FITS.") from None
    rows.columns = [str(name).strip().lower() for name in rows.columns]
    if rows.columns.has_duplicates:
        raise InputError(f"it has two columns named {rows.columns[rows.columns.duplicated()][0]}. Remove one.")
    if rows.empty:
        raise InputError("it has no rows. Add some, or leave the file out.")
    return Listing(rows, {name.strip().lower(): unit for name, unit in stated.items() if unit})


def _from_fits(content: bytes) -> tuple[pd.DataFrame, dict[str, str]]:
    table = Table.read(io.BytesIO(content), format="fits", unit_parse_strict="silent")
    table = table[[name for name in table.colnames if table[name].ndim == 1]]
    table.convert_bytestring_to_unicode()
    return table.to_pandas(), {name: str(table[name].unit or "") for name in table.colnames}


def _from_text(content: bytes) -> tuple[pd.DataFrame, dict[str, str]]:
    lines = content.decode("utf-8-sig").splitlines()
    comments = list(itertools.takewhile(lambda line: line.startswith("#"), lines))
    delimiter, stated = ",", {}
    if comments and "%ECSV" in comments[0]:
        # Only the header goes through astropy: its reader is slow for galstreams' millions of rows.
        header = meta.get_header_from_yaml(line[2:] for line in comments[1:] if not line.startswith("##"))
        delimiter = header.get("delimiter", " ")
        stated = {column["name"]: column.get("unit", "") for column in header["datatype"]}
    body = io.StringIO("\n".join(line for line in lines if not line.startswith("#")))
    rows = pd.read_csv(body, sep=delimiter, dtype=str, keep_default_na=False, skipinitialspace=True, index_col=False)
    return rows, stated
