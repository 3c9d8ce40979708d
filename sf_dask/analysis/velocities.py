"""A user's table of radial velocities, keyed by source_id."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sf_dask.catalogue.identifiers import exact_identifiers, refuse_rounded
from sf_dask.errors import InputError
from sf_dask.files import blaming
from sf_dask.streams.posterior.sampling import VELOCITY
from sf_dask.tables.listing import Listing, as_listing, read_listing, refuse
from sf_dask.tables.vocabulary import ERROR_FORMS, HELIOCENTRIC_NAMES, VELOCITY_NAMES, loosened, spellings_of

_IDENTIFIERS = list(map(loosened, spellings_of("source_id")))
_NAMES = *map(loosened, VELOCITY_NAMES), *HELIOCENTRIC_NAMES
_OF_EXPORT = "observed_radial_velocity"
_FASTEST_KMS = 1500.0


def _columns(labels: Sequence[str]) -> list[str]:
    """The labels of the identifier, the velocity and its error."""
    by_name = {loosened(label): label for label in labels}
    if not (identifier := next((name for name in _IDENTIFIERS if name in by_name), None)):
        raise InputError(
            "it has no column source_id. Give one, with radial_velocity and radial_velocity_error in km/s."
        )
    pairs = [
        (name, form.format(name))
        for name in (*_NAMES, _OF_EXPORT)
        for form in ERROR_FORMS
        if {name, form.format(name)} <= by_name.keys()
    ]
    if not pairs:
        raise InputError("it has no velocities with errors. Give radial_velocity and radial_velocity_error, in km/s.")
    if len(own := [name for name, _ in pairs if name != _OF_EXPORT]) > 1:
        raise InputError(f"both {own[0]} and {own[1]} look like its velocities. Remove or rename one.")
    return [by_name[name] for name in (identifier, *pairs[0])]


def _averaged(rows: pd.DataFrame) -> np.ndarray:
    """One velocity a star. Where repeats disagree, as a binary's do, their scatter sets the error."""
    ids, owners, counts = np.unique(rows.source_id, return_inverse=True, return_counts=True)
    weights, values = rows.error.to_numpy() ** -2.0, rows.velocity.to_numpy()
    total = np.bincount(owners, weights)
    mean = np.bincount(owners, weights * values) / total
    reduced_chi2 = np.bincount(owners, weights * (values - mean[owners]) ** 2) / np.maximum(counts - 1, 1)
    return np.rec.fromarrays([ids, mean, np.sqrt(np.maximum(reduced_chi2, 1) / total)], VELOCITY).view(np.ndarray)


def _velocities_of(listing: Listing) -> np.ndarray:
    identifier, *names = _columns(listing.rows.columns.tolist())
    velocity, error = (listing.numbers(name, "km/s") for name in names)
    source_id, has_id = exact_identifiers(listing.cells(identifier))
    refuse_rounded(source_id)
    is_measured = np.isfinite(velocity)
    refuse(is_measured & ~has_id, "has a velocity but no source_id. Fill it in, or remove the row.")
    refuse(abs(velocity) > _FASTEST_KMS, f"has a velocity over {_FASTEST_KMS:g} km/s. State the unit, or give km/s.")
    refuse(is_measured & ~(error > 0), f"has a velocity but no positive {names[1]}. Give one, or remove the row.")
    if not is_measured.any():
        raise InputError(f"its column {names[0]} is empty. Fill in the velocities.")
    return _averaged(pd.DataFrame({"source_id": source_id, "velocity": velocity, "error": error})[is_measured])


def read_velocities(table: Any) -> np.ndarray:
    """VELOCITY records, sorted, from a path, a DataFrame or an astropy table. They are heliocentric."""
    is_path = isinstance(table, str | os.PathLike)
    with blaming(os.fspath(table) if is_path else "The table of velocities"):
        return _velocities_of(read_listing(os.fspath(table), _columns) if is_path else as_listing(table))
