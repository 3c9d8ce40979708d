"""Small tables that a user supplies, read whole: CSV, ECSV, FITS, VOTable or Parquet, gzipped or not."""

import io
import logging
import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
from astropy.table import Table

from sf_dask.errors import InputError
from sf_dask.files import find_file
from sf_dask.limits import MAX_TABLE_BYTES
from sf_dask.tables.choosing import Picker
from sf_dask.tables.header import MISSING_WORDS
from sf_dask.tables.units import unit_scale
from sf_dask.tables.whole import read_text_table
from sf_dask.text import decode, plain, read_bounded, shortened, too_large

logger = logging.getLogger(__name__)

_MISSING = [*MISSING_WORDS, "---", "..."]
_WITH_UNIT = re.compile(r"(\w+)\s*[(\[](.+)[)\]]")
_PLACEHOLDERS = [-999, -9999, -99999, 1e20, float(np.float32(1e20))]
_VOTABLE_HEAD = 2000  # bytes
_DECIMAL_COMMA = r"[-+]?\d*,\d+(?:[eE][-+]?\d+)?"


@dataclass(frozen=True)
class Listing:
    """Column names are in lower case. Rows are counted from 1 in messages."""

    rows: pd.DataFrame
    units: dict[str, str]
    guessed_in: str = ""
    """The file, if its code page was guessed."""

    def has(self, name: str) -> bool:
        if name in self.rows and self.rows.columns.tolist().count(name) > 1:
            raise InputError(f"it has two columns named {name}. Remove one.")
        return name in self.rows

    def text(self, name: str) -> np.ndarray:
        """Empty where the value or the column is missing."""
        if not self.has(name):
            return np.full(len(self.rows), "")
        cells = self.rows[name].astype(object).where(self.rows[name].notna(), "").to_numpy(str)
        # One name must not become two by the way in which its spaces or accents are stored.
        distinct, places = np.unique(cells, return_inverse=True)
        texts = np.array([unicodedata.normalize("NFC", cell).replace("\u00a0", " ").strip() for cell in distinct])
        if self.guessed_in and (odd := next((text for text in texts if not text.isascii()), None)):
            advice = "If that is wrong, save the file as UTF-8."
            logger.warning("%s is not UTF-8: a name is read as '%s'. %s", self.guessed_in, shortened(odd), advice)
        return texts[places]

    def cells(self, name: str) -> pa.Array:
        """As they are stored, for whole numbers that floating point would spoil. Null where one is missing."""
        self.has(name)
        if pd.api.types.is_numeric_dtype(self.rows[name]):
            return pa.array(self.rows[name], from_pandas=True)
        return pa.array([None if cell.lower() in _MISSING else cell for cell in self.text(name).tolist()], pa.string())

    def numbers(self, name: str, unit: str) -> np.ndarray:
        """In `unit`, which is assumed where the file states none. NaN where the value or the column is missing."""
        if not self.has(name):
            return np.full(len(self.rows), np.nan)
        values = pd.to_numeric(self.rows[name], errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
        odd = np.flatnonzero(~np.isfinite(values))
        cells = [plain(str(cell)).strip() for cell in self.rows[name].iloc[odd].tolist()]
        for row, cell in zip(odd, cells, strict=True):
            if cell.lower() not in _MISSING:
                values[row] = self._number(cell, f"{name} in row {row + 1} is '{shortened(cell)}'")
        values[np.isin(values, _PLACEHOLDERS)] = np.nan
        return values * unit_scale(name, self.units.get(name, ""), unit)

    def _number(self, cell: str, place: str) -> float:
        if re.fullmatch(_DECIMAL_COMMA, cell):
            if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) and not self._has_decimal_commas:
                raise InputError(f"{place}, where the comma may mark thousands. Write it without, or with a point.")
            cell = cell.replace(",", ".")
        if not np.isfinite(value := pd.to_numeric(cell, errors="coerce")):
            raise InputError(f"{place}, not a number. Give a decimal number.")
        return float(value)

    @cached_property
    def _has_decimal_commas(self) -> bool:
        """No position reaches a thousand degrees, so the positions tell."""
        return any("," in str(cell) for name in ("ra", "dec") if self.has(name) for cell in self.rows[name].tolist())

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Right ascension and declination in degrees, which every row must have."""
        _position_columns(self.rows.columns.tolist())
        ra, dec = self.numbers("ra", "deg"), self.numbers("dec", "deg")
        refuse(~((np.abs(ra) <= 360) & (np.abs(dec) <= 90)), "has no position on the sky. Give ra and dec in degrees.")
        return ra, dec


def refuse(bad: np.ndarray, complaint: str) -> None:
    if bad.any():
        raise InputError(f"row {np.argmax(bad) + 1} {complaint}")


def read_listing(path: str, pick: Picker | None = None) -> Listing:
    """Read a list. In text, its header is the line that `pick` accepts: by default, one that names ra and dec."""
    file, is_guessed = find_file(path), False
    if file.size > MAX_TABLE_BYTES:
        raise too_large(MAX_TABLE_BYTES)
    with file.open() as stream:
        content = read_bounded(stream, MAX_TABLE_BYTES)
    try:
        if content.startswith(b"SIMPLE  ="):
            rows, stated = _from_table(Table.read(io.BytesIO(content), format="fits", unit_parse_strict="silent"))
        elif content.startswith(b"PAR1"):
            rows, stated = _from_parquet(content)
        elif b"<VOTABLE" in content[:_VOTABLE_HEAD]:
            with warnings.catch_warnings(action="ignore"):
                rows, stated = _from_table(Table.read(io.BytesIO(content), format="votable", use_names_over_ids=True))
        else:
            lines, is_guessed = decode(content)
            rows, stated = _from_text(lines, pick or _position_columns)
    except InputError:
        raise
    except (ValueError, OSError, KeyError, TypeError, AttributeError) as error:
        cause = shortened(str(error).strip().partition("\n")[0]) or "its header is damaged"
        raise InputError(f"it cannot be read as a table ({cause}). Give CSV, ECSV or FITS.") from None
    return _listing(rows, stated, path if is_guessed else "")


def as_listing(table: Any) -> Listing:
    """Of a DataFrame or an astropy table."""
    if isinstance(table, pd.DataFrame):
        return _listing(table.reset_index(drop=table.index.name is None or table.index.name in table), {})
    if not isinstance(table, Table):
        raise InputError(f"it is a {type(table).__name__}. Give a path, a DataFrame or an astropy table.")
    return _listing(*_from_table(Table(table)))


def _listing(rows: pd.DataFrame, stated: dict[str, str], guessed_in: str = "") -> Listing:
    rows.columns = [str(name).strip().lower() for name in rows.columns]
    if rows.empty:
        raise InputError("it has no rows. Add some, or leave the file out.")
    units = {str(name).strip().lower(): str(unit) for name, unit in stated.items() if unit}
    return Listing(rows, units, guessed_in)


def _name_and_unit(label: str) -> tuple[str, str]:
    label = plain(label).strip()
    return (found[1].lower(), found[2]) if (found := _WITH_UNIT.fullmatch(label)) else (label.lower(), "")


def bare_name(label: str) -> str:
    """A column's name in lower case, without its unit."""
    return _name_and_unit(label)[0]


def _position_columns(labels: Sequence[str]) -> list[str]:
    by_name = {bare_name(label): label for label in labels}
    for name in "ra", "dec":
        if name not in by_name:
            raise InputError(f"it has no column {name}. Give ra and dec in degrees, under a row of column names.")
    return [by_name["ra"], by_name["dec"]]


def _from_text(lines: list[str], pick: Picker) -> tuple[pd.DataFrame, dict[str, str]]:
    table = read_text_table(lines, pick)
    rows, header = table.cells().to_pandas(), table.header
    named = [_name_and_unit(label) for label in header.names]
    rows.columns = [name for name, _ in named]
    return rows, {
        name: unit or header.units.get(label, "") for label, (name, unit) in zip(header.names, named, strict=True)
    }


def _from_parquet(content: bytes) -> tuple[pd.DataFrame, dict[str, str]]:
    table = pyarrow.parquet.read_table(io.BytesIO(content))
    units = {field.name: (field.metadata or {}).get(b"unit", b"").decode() for field in table.schema}
    return table.to_pandas(integer_object_nulls=True, ignore_metadata=True), units


def _from_table(table: Table) -> tuple[pd.DataFrame, dict[str, str]]:
    table = table[[name for name in table.colnames if table[name].ndim == 1]]
    table.convert_bytestring_to_unicode()
    return table.to_pandas(), {name: str(table[name].unit or "") for name in table.colnames}
