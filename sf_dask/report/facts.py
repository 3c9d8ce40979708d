"""The report's text: the table of streams, and how the run was made."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray

from sf_dask.files import short_name
from sf_dask.report.labels import SIGMA

_URL_OR_PATH = re.compile(r"\w+://\S+|(?<![^\s'\"(=])~?/[^\s/]+/\S+")


class Column(NamedTuple):
    name: str
    title: str
    unit: str
    form: str


COLUMNS = (
    Column("significance", "Significance", SIGMA, ".1f"),
    Column("false_alarm", "False alarm", "", ".1e"),
    Column("n_members", "Members", "", ".0f"),
    Column("l", "l", "deg", ".1f"),
    Column("b", "b", "deg", ".1f"),
    Column("distance", "Distance", "kpc", ".1f"),
    Column("length_deg", "Length", "deg", ".1f"),
    Column("width_pc", "Width", "pc", ".0f"),
    Column("mh", "[M/H]", "dex", ".2f"),
    Column("age", "Age", "Gyr", ".1f"),
    Column("pericentre", "Pericentre", "kpc", ".1f"),
    Column("apocentre", "Apocentre", "kpc", ".1f"),
    Column("eccentricity", "Eccentricity", "", ".2f"),
)


class Cell(NamedTuple):
    key: str  # the number to sort by, as JavaScript reads it
    text: str
    with_error: str


class Row(NamedTuple):
    stream: int
    name: str
    cells: list[Cell]


def _cell(value: float, error: float, form: str) -> Cell:
    if np.isnan(value):
        return Cell("NaN", "\N{EN DASH}", "")
    if np.isinf(value):
        return Cell("Infinity", "unbound", "unbound")
    text = format(value, form)
    if not 0 < error < 1e6:  # greater ones come from unbound draws
        return Cell(repr(value), text, text)
    if not float(format(error, form)):
        form = f".{int(-np.floor(np.log10(error)))}f"
    return Cell(repr(value), text, f"{value:{form}} ± {error:{form}}")


def stream_rows(streams: xarray.Dataset) -> list[Row]:
    values = {str(name): variable.values for name, variable in streams.variables.items()}
    values |= {name: values[f"track_{name}"][:, streams.sizes["point"] // 2] for name in "lb"}

    def cell(row: int, column: Column) -> Cell:
        errors = values.get(f"{column.name}_error")
        return _cell(float(values[column.name][row]), 0 if errors is None else float(errors[row]), column.form)

    return [
        Row(int(stream), str(name), [cell(row, column) for column in COLUMNS])
        for row, (stream, name) in enumerate(zip(values["stream"], values["name"], strict=True))
    ]


def without_places(text: str) -> str:
    """A report is passed around, and a path or a URL may hold a user's name or a token."""

    def last_part(found: re.Match[str]) -> str:
        return short_name(found[0].split("#")[0]).rsplit("@", 1)[-1]

    return _URL_OR_PATH.sub(last_part, text)


def _setting(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_setting, value)) or "none"
    if isinstance(value, str):
        return without_places(short_name(value) if value.startswith("/") else value)
    return "not set" if value is None else json.dumps(value)


def settings(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in config.items():
        if isinstance(value, dict):
            yield from settings(value, f"{prefix}{key}.")
        else:
            yield prefix + key, _setting(value)


def cautions(attrs: dict[str, Any]) -> list[str]:
    notes = list(attrs["warnings"])
    if crowded := attrs["calibration"]["crowded_tiles"]:
        notes.append(f"Streams may be missing where streams.max_fits_per_tile was reached: tile {'; '.join(crowded)}.")
    return [without_places(note) for note in notes]


def citations(attrs: dict[str, Any]) -> Iterator[tuple[str, str]]:
    config = attrs["config"]
    yield "STREAMFINDER", "Malhan & Ibata 2018, MNRAS 477, 4063"
    yield "Software", f"sf_dask {attrs['versions']['sf_dask']}"
    yield "Astrometry", f"Gaia {config['release'].upper()}, as ESA asks for that release, unless the stars are a mock"
    if config["photometry"] == "ps1" and not config.get("bands"):
        yield "Photometry", "Pan-STARRS1, as that survey asks"
    if config["isochrones"]:
        yield "Isochrones", f"The source of {_setting(config['isochrones'])}"
    elif config["photometry"] != "none":
        yield "Isochrones", "PARSEC: Bressan et al. 2012, Marigo et al. 2017"
    if config["dust"] != "none":
        built_in = config["dust"] == "sfd"
        yield "Dust", "Schlegel, Finkbeiner & Davis 1998" if built_in else f"The source of {_setting(config['dust'])}"
    models = {f"db98-{number}": "Dehnen & Binney 1998" for number in "1234"} | {"mcmillan17": "McMillan 2017"}
    yield "Potential", models.get(config["potential"], f"The source of {_setting(config['potential'])}")
    for name, title in ("mask", "Masks"), ("known_tracks", "Names of streams"):
        if config.get(name):
            yield title, f"The source of {_setting(config[name])}"
