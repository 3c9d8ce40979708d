"""The text of an isochrone file as a table, whether its service or a spreadsheet wrote it."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from sf_dask.errors import InputError
from sf_dask.text import decode, plain, shortened

REMEDY = "Give a PARSEC (CMD 3), MIST (.iso.cmd) or BaSTI-IAC (.isc) file as the service wrote it."
BASTI_MASS = "M/Mo(ini)"

_COLUMNS = (
    *("MH", "logAge", "Mini", "int_IMF", "label"),
    *("EEP", "[Fe/H]_init", "initial_mass", "phase", "log10_isochrone_age_yr", "isochrone_age_yr"),
    *(BASTI_MASS, "log(L/Lo)", "logTe"),
)
_SEPARATORS = str.maketrans(',;"', "   ")
_DECIMAL_COMMAS = str.maketrans(',;"', ".  ")


class NoIsochroneError(InputError):
    """The file is something else, such as the README of a folder."""


class ModelTable(NamedTuple):
    name: str
    rows: pd.DataFrame
    notes: list[tuple[int, str]]
    """Each comment, after the number of rows above it."""

    @property
    def comments(self) -> str:
        return "\n".join(note for _, note in self.notes)

    def column(self, name: str) -> np.ndarray:
        if name not in self.rows:
            raise InputError(f"{self.name} has no column {name}; it has {self.listed}. {REMEDY}")
        if not np.isfinite(values := self.rows[name].to_numpy()).all():
            raise InputError(f"{self.name} has values in {name} that are not numbers. Download it again.")
        return values

    @property
    def listed(self) -> str:
        return shortened(", ".join(self.rows), 600)


def read_table(name: str, content: bytes, bands: Iterable[str]) -> ModelTable:
    """A header that is all in one case gets back the usual spelling of our own columns, and of `bands`."""
    spellings = {each.lower(): each for each in (*_COLUMNS, *bands)}
    try:
        lines = [plain(line).strip() for line in decode(content).lines]
    except InputError as error:
        raise NoIsochroneError(f"{name}: {error}") from None
    headers = {number: names for number, line in enumerate(lines) if (names := _names_in(line, spellings))}
    if not headers:
        raise NoIsochroneError(f"{name} has no PARSEC or MIST column names, nor BaSTI's. {REMEDY}")
    if len(set(headers.values())) > 1:
        raise InputError(f"{name} has tables with different columns. {REMEDY}")
    first, names = next(iter(headers.items()))
    if len(set(names)) < len(names):
        raise InputError(f"{name} has two columns of one name. {REMEDY}")
    # A comma that does not part the names is a decimal mark.
    parted_by_commas = "," in lines[first].rstrip(",")

    rows: dict[int, str] = {}
    notes = []
    for number, line in enumerate(lines):
        if parted_by_commas and '"' in line:
            line = re.sub(r'"([-+]?\d+),(\d+(?:[eE][-+]?\d+)?)"', r"\1.\2", line)
        if "," in line or ";" in line or '"' in line:
            line = line.translate(_SEPARATORS if parted_by_commas and not _is_quoted(line) else _DECIMAL_COMMAS).strip()
        if line.startswith("#") or number in headers or (number < first and not _is_row(line, len(names))):
            notes.append((len(rows), line))
        elif line:
            rows[number + 1] = line
    return ModelTable(name, pd.DataFrame(_numbers(name, rows, len(names)), columns=list(names)), notes)


def _is_quoted(line: str) -> bool:
    return line.startswith('"#')


def _names_in(line: str, spellings: dict[str, str]) -> tuple[str, ...]:
    if "ini" not in line and "INI" not in line:  # every service's name for the initial mass has it
        return ()
    names = tuple(line.translate(_SEPARATORS).lstrip("# \t").split())
    if line.isupper() or line.islower():
        names = tuple(spellings.get(name.lower(), name) for name in names)
    is_labelled = {"Mini", "initial_mass"} & set(names) and {"label", "phase"} & set(names)
    return names if is_labelled or BASTI_MASS in names else ()


def _is_row(line: str, width: int) -> bool:
    try:
        return np.loadtxt([line], ndmin=1).size == width if line[:1] not in ("", "#") else False
    except ValueError:
        return False


def _numbers(name: str, rows: dict[int, str], width: int) -> np.ndarray:
    if not rows:
        raise InputError(f"{name} is cut short: it has column names but no rows. Download it again.")
    try:
        if (values := np.loadtxt(list(rows.values()), ndmin=2)).shape[1] == width:
            return values
    except ValueError:
        pass
    number = next(number for number, line in rows.items() if not _is_row(line, width))
    raise InputError(
        f"{name} is cut short or damaged: line {number} does not hold {width} numbers. "
        "Download it again or, if that line is a note, put # before it."
    )
