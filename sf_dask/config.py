"""Settings from a TOML file, a dictionary and flags, with one plain message for whatever is wrong."""

import difflib
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from sf_dask.errors import InputError
from sf_dask.settings import Config

ConfigLike = Config | Mapping[str, Any] | str | os.PathLike[str] | None

_PATH_SETTINGS = "isochrones", "dust", "potential"


def load_config(source: ConfigLike = None, **flags: Any) -> Config:
    """Flags that are not None win over the source."""
    origin = ""
    if isinstance(source, str | os.PathLike):
        origin, values = os.fspath(source), _read_toml(Path(source))
    elif isinstance(source, Config | Mapping | None):
        values = dict(source or {})
    else:
        raise InputError(f"The config must be a Config, a dictionary or a TOML file, not {type(source).__name__}.")
    flags = {name: value for name, value in flags.items() if value is not None}
    if "cluster" in flags:  # the flag names only the kind, and leaves the rest of the section
        section = values.get("cluster", {})
        flags["cluster"] = (dict(section) if isinstance(section, Mapping | BaseModel) else {}) | {
            "kind": flags["cluster"]
        }
    values |= flags
    if isinstance(values.get("cluster"), str):
        values["cluster"] = {"kind": values["cluster"]}
    for name in _PATH_SETTINGS:
        if isinstance(values.get(name), os.PathLike):
            values[name] = os.fspath(values[name])
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        raise InputError(_complaint(error.errors()[0], origin, flags)) from None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        values = tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: the config cannot be read: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: the config is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: this is not valid TOML: {error}. Mend that line.") from None
    for name in {*_PATH_SETTINGS, "mask", "known_tracks"} & set(values):
        named = values[name]
        values[name] = [_beside(path, each) for each in named] if isinstance(named, list) else _beside(path, named)
    return values


def _beside(config: Path, named: Any) -> Any:
    """A file that the config names is looked for beside it first."""
    is_there = isinstance(named, str) and named not in ("sfd", "none") and (config.parent / named).exists()
    return str(config.parent / named) if is_there else named


def _complaint(problem: Any, origin: str, flags: Mapping[str, Any]) -> str:
    place = [part for part in problem["loc"] if isinstance(part, str)]
    name, prefix = ".".join(place), f"{origin}: " if origin else ""
    if problem["type"] == "extra_forbidden":
        known = _keys_of(place[:-1])
        close = difflib.get_close_matches(place[-1], known, n=1)
        remedy = f"Did you mean {close[0]}?" if close else f"The settings here are {', '.join(known)}."
        return f"{prefix}{name} is not a setting. {remedy}"
    if place and place[0] in flags and place[1:] in ([], ["kind"]):
        name, prefix = "--" + place[0].replace("_", "-"), ""
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    given = "" if isinstance(problem["input"], Mapping) else f" = {problem['input']!r}"
    return f"{prefix}{name}{given} cannot be used: {cause[0].lower()}{cause[1:]}."


def _keys_of(sections: list[str]) -> list[str]:
    model: Any = Config
    for section in sections:
        annotation = model.model_fields[section].annotation
        kinds = annotation, *get_args(annotation)
        model = next(kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel))
    return list(model.model_fields)
