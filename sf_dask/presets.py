"""Presets: named sets of settings, over which a config and flags win."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

_ATLAS: dict[str, Any] = {
    "mag_limit": 20.0,
    "potential": "mcmillan17",
    "sun": {"measured": True},
    "lmc": 1.5e11,
    "corrections": {"usual_cuts": True},
    "cuts": {"min_distance_kpc": 1.0},
    "population": {"colour_scatter_mag": 0.025, "magnitude_scatter_mag": 0.1, "blue_horizontal_branch": True},
    "tube": {"width_pc": 120.0, "dispersion_kms": 6.0, "narrower": (0.5, 0.2), "max_reach_deg": 3.0},
    "trials": {"search_above": 1.0, "refine_votes_above": -1000.0},
    # Real streams are shorter than the track, lumpy, and poor in faint stars.
    "score": {"luminosity_test": False, "continuity_test": False},
    "field": {"local_depth": True, "components": 128, "iterations": 80},
    "streams": {"detection": "stream", "null_stars": 50_000, "min_membership": 0.5},
}
_ATLAS_GRID = {"mh": (-2.1, -1.5, -0.9), "age": (12.0,)}


def as_given(section: Any) -> Any:
    """A section as a dictionary of only the settings that were given."""
    return (
        {name: getattr(section, name) for name in section.model_fields_set}
        if isinstance(section, BaseModel)
        else section
    )


def with_preset(given: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that were given, and those of their preset wherever none was."""
    if given.get("preset") != "atlas":
        return dict(given)
    # The user's own isochrones bring their grid, and no photometry needs none.
    has_own_grid = given.get("isochrones") or given.get("photometry") == "none"
    settings = (
        ({} if has_own_grid else _ATLAS_GRID)
        | _ATLAS
        | {name: value for name, value in given.items() if value is not None}
    )
    for name, section in _ATLAS.items():
        if isinstance(section, dict) and isinstance(own := as_given(given.get(name, {})), Mapping):
            settings[name] = section | dict(own)
    return settings
