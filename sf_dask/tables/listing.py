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
from sf_dask.tables.vocabulary import MOTIONS, PLACEHOLDERS, POSITIONS, first_choice, loosened, name_and_unit, resembles
from sf_dask.tables.whole import TextTable, names_of_spaced, read_text_table
from sf_dask.text import decode, plain, read_packed, shortened, too_large

logger = logging.getLogger(__name__)

_MISSING = [*MISSING_WORDS, "---", "..."]
_HUGE = 9e19
_VOTABLE_HEAD = 2000  # bytes
_DECIMAL_COMMA = r"[-+]?\d*,\d+(?:[eE][-+]?\d+)?"


@dataclass(frozen=True)
class Listing:
    """Column names are `loosened`. Rows are counted from 1 in messages."""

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
        values[np.isin(-values.clip(-_HUGE, _HUGE).astype(np.float32), PLACEHOLDERS) | (abs(values) > _HUGE)] = np.nan
        if unit in ("mas/yr", "km/s"):  # a size or a distance may well be 999
            values[np.isin(values.astype(np.float32), PLACEHOLDERS)] = np.nan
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
        return any("," in str(cell) for name in first_choice(POSITIONS, self.rows).values() for cell in self.rows[name])

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Right ascension and declination in degrees, which every row must have."""
        _position_columns(self.rows.columns.tolist())
        names = first_choice(POSITIONS, self.rows)
        lon, lat = (self.numbers(name, "deg") for name in names.values())
        complaint = f"has no position on the sky. Give {' and '.join(names.values())} in degrees."
        refuse(~((np.abs(lon) <= 360) & (np.abs(lat) <= 90)), complaint)
        return _as_icrs(lon, lat) if "l" in names else (lon, lat)

    def motions(self) -> tuple[np.ndarray, np.ndarray]:
        """pmra and pmdec in mas/yr; NaN where a row, or the whole list, has none. Half a pair is refused."""
        if not (names := first_choice(MOTIONS, self.rows)):
            if alike := [name for name in self.rows if resembles("pmra", name) or resembles("pmdec", name)]:
                raise InputError(
                    f"it has {' and '.join(alike[:2])}, but no whole proper motion that is known by its names. "
                    "Give both pmra, with cos(dec), and pmdec; or neither."
                )
            return self.numbers("pmra", "mas/yr"), self.numbers("pmdec", "mas/yr")
        first, second = (self.numbers(name, "mas/yr") for name in names.values())
        refuse(
            np.isnan(first) != np.isnan(second),
            f"has only one of {' and '.join(names.values())}. Give both, or neither.",
        )
        return _motion_as_icrs(*self.positions(), first, second) if "pm_b" in names else (first, second)

    def first_of(self, *names: str) -> str:
        """The first of some names that the list has; or else the first."""
        return next(filter(self.has, names), names[0])


def _as_icrs(l: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from astropy.coordinates import SkyCoord

    place = SkyCoord(l, b, unit="deg", frame="galactic").icrs
    return place.ra.deg, place.dec.deg


def _motion_as_icrs(
    ra: np.ndarray, dec: np.ndarray, pm_l: np.ndarray, pm_b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    from astropy import units
    from astropy.coordinates import SkyCoord

    place, unit = SkyCoord(ra, dec, unit="deg").galactic, units.mas / units.yr
    moving = SkyCoord(place.l, place.b, pm_l_cosb=pm_l * unit, pm_b=pm_b * unit, frame="galactic").icrs
    return moving.pm_ra_cosdec.value, moving.pm_dec.value


def refuse(bad: np.ndarray, complaint: str) -> None:
    if bad.any():
        raise InputError(f"row {np.argmax(bad) + 1} {complaint}")


def read_listing(path: str, pick: Picker | None = None) -> Listing:
    """Read a list. In text, its header is the line that `pick` accepts: by default, one that names ra and dec."""
    file, is_guessed = find_file(path), False
    if file.size > MAX_TABLE_BYTES:
        raise too_large(MAX_TABLE_BYTES)
    with file.open() as stream:
        content = read_packed(stream, file.size, MAX_TABLE_BYTES)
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
    labels = list(map(str, rows.columns))
    rows.columns = list(map(loosened, labels))
    if rows.empty:
        raise InputError("it has no rows. Add some, or leave the file out.")
    units = {loosened(label): unit for label in labels if (unit := name_and_unit(label)[1] or stated.get(label))}
    return Listing(rows, units, guessed_in)


def _position_columns(labels: Sequence[str]) -> list[str]:
    by_name = {loosened(label): label for label in labels}
    if not (names := first_choice(POSITIONS, by_name)):
        lacking = "dec" if "ra" in by_name else "ra"
        raise InputError(f"it has no column {lacking}. Give ra and dec in degrees, under a row of column names.")
    return [by_name[name] for name in names.values()]


def _from_text(lines: list[str], pick: Picker) -> tuple[pd.DataFrame, dict[str, str]]:
    table = read_text_table(lines, pick)
    rows, header = table.cells().to_pandas(), table.header
    rows.columns = header.names
    return rows, _commented_units(table) | {label: unit for label, unit in header.units.items() if unit}


def _commented_units(table: TextTable) -> dict[str, str]:
    """Units in brackets, in a comment under the names: one for each column, or each in line with its name."""
    names, above = table.header.names, [note.expandtabs() for n_rows, note in table.notes if not n_rows]
    places = [place for place, note in enumerate(above) if names_of_spaced(note) == names]
    for note in above[places[0] + 1 :] if places else ():
        cells = list(re.finditer(r"\[([^\[\]]*)]|[^\s#,;\[\]]+", note))
        if len(cells) == len(names) and any(cell[1] for cell in cells):
            return {name: cell[1] for name, cell in zip(names, cells, strict=True) if cell[1]}
        if "   " in note and "[" in note:
            labels = zip(names, re.finditer(r"[^\s#,;]+", above[places[0]]), strict=False)
            return {
                name: cell[1]
                for name, label in labels
                for cell in cells
                if cell[1] and label.start() < cell.end() and cell.start() < label.end()
            }
    return {}


def _from_parquet(content: bytes) -> tuple[pd.DataFrame, dict[str, str]]:
    table = pyarrow.parquet.read_table(io.BytesIO(content))
    units = {field.name: (field.metadata or {}).get(b"unit", b"").decode() for field in table.schema}
    return table.to_pandas(integer_object_nulls=True, ignore_metadata=True), units


def _from_table(table: Table) -> tuple[pd.DataFrame, dict[str, str]]:
    table = table[[name for name in table.colnames if table[name].ndim == 1]]
    table.convert_bytestring_to_unicode()
    return table.to_pandas(), {name: str(table[name].unit or "") for name in table.colnames}
