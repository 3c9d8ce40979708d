"""How the search that a store holds differs from another, in words for the user."""

from typing import Any

from sf_dask.pipeline.manifest import Manifest
from sf_dask.settings import COMPUTE_SETTINGS, Config

# These are judged by their content, wherever they now lie.
_NAMES_OF_FILES = "potential", "isochrones", "dust", "mask", "known_tracks"
_AXES = "mh", "age"


def _flattened(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= _flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _science(manifest: Manifest) -> dict[str, Any]:
    """Through `Config`, so that a setting newer than the store counts as having had its default."""
    config = Config.model_validate(manifest["config"])
    return _flattened(config.model_dump(mode="json", exclude={*COMPUTE_SETTINGS, *_NAMES_OF_FILES}))


def _of_input(old: list[dict[str, Any]], new: list[dict[str, Any]]) -> list[str]:
    def is_among(file: dict[str, Any], others: dict[str, dict[str, Any]]) -> bool:
        other = others.get(file["hash"])
        return other is not None and len({each["checksum"] for each in (file, other) if "checksum" in each}) < 2

    before, now = ({file["hash"]: file for file in files} for files in (old, new))
    names = {file["name"] for file in new}
    return [f"the input {file['name']} is new or has changed" for file in new if not is_among(file, before)] + [
        f"the input {file['name']} is no longer given"
        for file in old
        if file["hash"] not in now and file["name"] not in names
    ]


def differences(old: Manifest, new: Manifest) -> list[str]:
    before, now = _science(old), _science(new)
    found = [
        f"{key} was {before.get(key)} and is now {now.get(key)}"
        for key in before | now
        if before.get(key) != now.get(key)
    ]
    was, is_now = old["fingerprints"], new["fingerprints"]
    for name in _NAMES_OF_FILES:
        if was[name] != is_now[name] and not (found and old["config"][name] == new["config"][name]):
            renamed = f"{name} was {old['config'][name]} and is now {new['config'][name]}"
            found.append(
                renamed if old["config"][name] != new["config"][name] else f"the content of the {name} has changed"
            )
    of_input = _of_input(was["catalogue"], is_now["catalogue"])
    return found + of_input[:5] + ([f"and {len(of_input) - 5} more files differ"] if of_input[5:] else [])


def _differs_only_in_grid(old: Manifest, new: Manifest) -> bool:
    ours, theirs = old["fingerprints"]["isochrones"], new["fingerprints"]["isochrones"]
    on_old_grid = new | {
        "config": new["config"] | {axis: old["config"][axis] for axis in _AXES},
        "fingerprints": new["fingerprints"] | {"isochrones": {name: theirs.get(name, ours[name]) for name in ours}},
    }
    return bool(ours) and not differences(old, on_old_grid)


def is_growth(old: Manifest, new: Manifest) -> bool:
    """Whether `new` asks for all that the finished `old` holds, and for more SSPs."""
    has_more = set(old["fingerprints"]["isochrones"]) < set(new["fingerprints"]["isochrones"])
    has_axes = all(set(old["config"][axis] or ()) <= set(new["config"][axis] or ()) for axis in _AXES)
    return old["complete"] and has_more and has_axes and _differs_only_in_grid(old, new)


def grid_flags(old: Manifest, new: Manifest) -> str | None:
    """The flags that would add the SSPs of `new` to `old`, if there are any and nothing else is in the way."""
    adds = set(new["fingerprints"]["isochrones"]) - set(old["fingerprints"]["isochrones"])
    if not (old["complete"] and adds and _differs_only_in_grid(old, new)):
        return None
    values = {axis: sorted({*old["config"][axis], *new["config"][axis]}) for axis in _AXES}
    return " ".join(f"--{axis}={','.join(f'{value:g}' for value in values[axis])}" for axis in _AXES)
