"""What stands above the rows of a text table: comments, titles, ECSV's YAML, column names and units."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import BinaryIO

from sf_dask.catalogue.forms.layout import MAX_HEADER_BYTES, MAX_ROW_BYTES, Picker, first_fitting, too_long
from sf_dask.catalogue.values import MISSING_WORDS
from sf_dask.errors import InputError

SEPARATORS = ",", ";", "\t", "|", " "
MAX_TITLE_LINES = 50
MAX_COLUMNS = 10_000
MAX_YAML_BYTES = 2**20
NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?(\d+([.,]\d*)?|[.,]\d+)([ed][-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
RULE = re.compile(r"[-=+:,;|\s]*")
NO_NAMES = "its first row holds numbers. Put the column names above it."


@dataclass(frozen=True)
class _Line:
    """One way to read a line as column names."""

    text: str
    separator: str
    names: list[str]
    end: int


@dataclass(frozen=True)
class Header:
    names: list[str]
    separator: str
    """A space stands for any run of spaces and tabs."""
    line: bytes
    units: dict[str, str]
    start: int
    """Of the rows."""
    is_vizier: bool


def read_header(stream: BinaryIO, pick: Picker) -> Header:
    """The names are on the first line that has those needed, whichever separator that takes."""
    comments: list[str] = []
    line = first_fitting(_candidates(stream, comments), pick, "the file holds no header and no rows. Write it again.")
    units = _ecsv_units("\n".join(comments)) if comments and "%ECSV" in comments[0] else {}
    start = stream.seek(line.end)
    for number in range(2):
        raw = stream.readline(MAX_ROW_BYTES)
        text = raw.decode(errors="replace")
        if stated := None if number else _units_row(text, line, pick):
            units = stated | units
        elif not ("---" in text and RULE.fullmatch(text)):
            break
        start += len(raw)
    is_vizier = any("VizieR" in comment or comment.startswith(("#RESOURCE", "#Table")) for comment in comments)
    text = " ".join(line.text.split()) if line.separator == " " else line.text.strip()
    return Header(line.names, line.separator, text.encode(), units, start, is_vizier)


def names_in(text: str) -> list[str]:
    """By the separator that gives most."""
    return max((split(text, separator) for separator in SEPARATORS), key=len)


def split(text: str, separator: str) -> list[str]:
    text = re.sub(r"[ \t]+", " ", text.strip()) if separator == " " else text.rstrip("\r\n")
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=separator != " "), [])
    except csv.Error:
        return [text[:100]]
    return [cell.strip() for cell in cells]


def _candidates(stream: BinaryIO, comments: list[str]) -> Iterator[_Line]:
    left, titles, comment_end = MAX_HEADER_BYTES, 0, 0
    position = stream.tell()
    while titles <= MAX_TITLE_LINES and (raw := stream.readline(left + 1)):
        left, position = left - len(raw), position + len(raw)
        if left < 0:
            raise too_long("its header", MAX_HEADER_BYTES)
        text = raw.decode(errors="replace").lstrip("\ufeff").rstrip("\r\n")
        if text.lstrip().startswith("#"):
            comments.append(text.lstrip())
            comment_end = position
        elif not RULE.fullmatch(text):
            if len(cells := names_in(text)) > MAX_COLUMNS:
                raise InputError(f"it has more than {MAX_COLUMNS:,} columns. Save only those that are needed.")
            if _are_values(cells):
                # Stars have begun, which must not be passed over as a title. numpy and TOPCAT put # before names.
                if not titles and comments and len(names_in(comments[-1].lstrip("# "))) >= len(cells):
                    yield from _readings(comments[-1].lstrip("# "), comment_end)
                elif not titles:
                    raise InputError(NO_NAMES)
                return
            titles += 1
            yield from _readings(text, position)


def _are_values(cells: list[str]) -> bool:
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
    return numbers >= max(4, sum(map(bool, cells)) / 3) and "ra" not in map(str.lower, cells)


def _readings(text: str, end: int) -> Iterator[_Line]:
    separators = [separator for separator in SEPARATORS[:-1] if separator in text]
    if not any(text.count(separator) >= 3 for separator in separators if separator != "\t"):
        separators.append(" ")
    for separator in separators:
        yield _Line(text, separator, split(text, separator), end)


def _units_row(text: str, line: _Line, pick: Picker) -> dict[str, str] | None:
    """A row below the names in which the needed columns hold words and no number."""
    cells = split(text, line.separator)
    if len(cells) != len(line.names) or cells == line.names or text.lstrip().startswith("#"):
        return None
    stated = dict(zip(line.names, cells, strict=True))
    needed = [stated[name] for name in pick(line.names)]
    if any(re.match(r"[-+]?\.?\d", cell) and "/" not in cell for cell in needed):
        return None
    if all(cell.lower() in MISSING_WORDS or NUMBER.fullmatch(cell) or RULE.fullmatch(cell) for cell in needed):
        return None
    return {name: re.sub(r"^[\[(](.*)[\])]$", r"\1", cell) for name, cell in stated.items()}


@lru_cache(maxsize=4)  # the bulk files repeat it, and YAML is slow
def _ecsv_units(comments: str) -> dict[str, str]:
    from astropy.table import meta

    if len(comments) > MAX_YAML_BYTES:
        raise too_long("its ECSV header", MAX_YAML_BYTES)
    lines = [line[2:] for line in comments.split("\n")[1:] if not line.startswith("##")]
    with suppress(meta.YamlParseError, KeyError, TypeError, ValueError, AttributeError):
        columns = meta.get_header_from_yaml(lines)["datatype"]
        return {str(column["name"]).strip(): str(column.get("unit") or "") for column in columns}
    raise InputError("its ECSV header, which gives the units, is damaged. Fetch or write the file again.")
