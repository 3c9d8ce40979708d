"""Find the table in the text of a list: its header, its separator and its rows."""

import csv
import io
import itertools
import re
import warnings

import pandas as pd
from astropy.table import meta

from sf_dask.errors import InputError
from sf_dask.text import plain

_SEPARATORS = ",;\t| "
_LINES_SEARCHED = 200
_WITH_UNIT = re.compile(r"(\w+)\s*[(\[](.+)[)\]]")
_EMPTY_ROW = ',;|" \t\u00a0'


def read_text_table(lines: list[str]) -> tuple[pd.DataFrame, dict[str, str]]:
    """The cells as text, and the units that the header states."""
    lines = [line for line in lines if line.strip(_EMPTY_ROW)]
    comments = list(itertools.takewhile(lambda line: line.startswith("#"), lines))
    if comments and "%ECSV" in comments[0]:
        # Only the header goes through astropy: its reader is slow for galstreams' millions of rows.
        header = meta.get_header_from_yaml(line[2:] for line in comments[1:] if not line.startswith("##"))
        start, separator = len(comments), header.get("delimiter", " ")
        stated = {column["name"]: column.get("unit", "") for column in header["datatype"]}
    else:
        (start, separator), stated = _find_header(lines, len(comments)), {}
    if start == len(lines):
        return pd.DataFrame(), {}
    names = _names(lines[start], separator)
    for place, name in enumerate(names):
        if labelled := _WITH_UNIT.fullmatch(name):
            names[place], stated[labelled[1]] = labelled[1], labelled[2]
    # Lists that were joined repeat the header.
    body = [line for line in lines[start + 1 :] if not line.startswith("#") and line != lines[start]]
    rows = _cells(body, separator, len(names))
    rows.columns = names
    return rows, stated


def _split(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == " " else line
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise ValueError(error) from None


def _names(line: str, separator: str) -> list[str]:
    return [name.strip() for name in _split(plain(line).removeprefix("#"), separator)]


def _find_header(lines: list[str], n_comments: int) -> tuple[int, str]:
    """The first line that names ra and dec, or else the last such comment. Titles may lie above it."""
    searched = range(n_comments, min(len(lines), n_comments + _LINES_SEARCHED))
    candidates = [*searched, *reversed(range(max(n_comments - _LINES_SEARCHED, 0), n_comments))]
    for separator, number in itertools.chain(
        ((separator, number) for number in candidates for separator in _SEPARATORS[:-1]),
        ((" ", number) for number in candidates),  # last, as a title too may speak of ra and dec
    ):
        names = _names(lines[number], separator)
        if {"ra", "dec"} <= {(found[1] if (found := _WITH_UNIT.fullmatch(name)) else name).lower() for name in names}:
            return number, separator
    first = lines[n_comments] if searched else ""
    return n_comments, max(_SEPARATORS[:-1], key=first.count)


def _cells(body: list[str], separator: str, width: int) -> pd.DataFrame:
    if separator == " ":
        # Spaces cannot mark an empty cell, so a short row would shift its values into other columns.
        body = [line.replace("\t", " ").strip() for line in body]
        _check_widths(body, separator, range(width, width + 1))
    try:
        # pandas only warns when it drops the values of rows that are longer than the header.
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            return pd.read_csv(
                io.StringIO("\n".join([separator.join(map(str, range(width))), *body])),
                sep=separator,
                dtype=str,
                keep_default_na=False,
                skipinitialspace=True,
                index_col=False,
            )
    except (pd.errors.ParserWarning, pd.errors.ParserError) as error:
        _check_widths(body, separator, range(width + 1))
        raise ValueError(error) from None


def _check_widths(body: list[str], separator: str, allowed: range) -> None:
    for row, line in enumerate(body, 1):
        if (found := len(_split(line, separator))) not in allowed:
            remedy = {
                ",": "Write decimals with a point, and put a name that has a comma in quotes.",
                " ": "Put a name that has a space in quotes, and write nan for a missing value.",
            }.get(separator, "Mend that row.")
            raise InputError(f"it cannot be read: row {row} has {found} values for {allowed[-1]} columns. {remedy}")
