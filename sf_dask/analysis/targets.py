"""Where `trace` is told to look: along published tracks, or along the orbits of clusters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sf_dask.catalogue.stars import STAR
from sf_dask.dynamics.frames import icrs_to_galactic, pm_icrs_to_galactic
from sf_dask.errors import InputError
from sf_dask.files import blaming
from sf_dask.search.filter import distance_of
from sf_dask.search.layout import DM_PER_LN
from sf_dask.streams.known.tracks import KnownTrack, read_tracks
from sf_dask.tables.listing import Listing, read_listing, refuse
from sf_dask.tables.vocabulary import (
    DISTANCE_NAMES,
    ERROR_FORMS,
    HELIOCENTRIC_NAMES,
    MOTIONS,
    OBJECT_NAMES,
    VELOCITY_NAMES,
    first_choice,
    loosened,
)

# Where a list gives no errors, and as their floors: Gaia's systematics, and what is usual for globular clusters.
_PM_ERROR, _VELOCITY_ERROR_KMS, _DISTANCE_SHARE, _LEAST_DISTANCE_SHARE = 0.03, 1.0, 0.05, 0.015


class Target(NamedTuple):
    """It has a track, or else a progenitor."""

    name: str
    track: KnownTrack | None
    progenitor: np.ndarray  # no STAR record, or one whose parallax stands for its distance


def _error(listing: Listing, name: str, unit: str) -> np.ndarray:
    """The greatest of a column's errors, in any spelling; NaN for none."""
    return np.fmax.reduce([listing.numbers(form.format(name), unit) for form in ("{}_em", "{}_ep", *ERROR_FORMS)])


def _progenitors_of(listing: Listing) -> list[Target]:
    ra, dec = listing.positions()
    motion, of_distance = listing.motions(), listing.first_of(*DISTANCE_NAMES)
    stated = listing.numbers(of_distance, "kpc")
    if not first_choice(MOTIONS, listing.rows) or not any(map(listing.has, (*DISTANCE_NAMES, "distance_modulus"))):
        raise InputError(
            "it lacks distances or motions. Give distance in kpc, pmra and pmdec, and if known radial_velocity."
        )
    stars = np.zeros(len(ra), STAR)
    refuse((stated <= 0) | (stated > 1000), "has a distance outside 0 to 1000 kpc. Check its unit.")
    distance = np.where(np.isnan(stated), distance_of(listing.numbers("distance_modulus", "mag")), stated)
    share = np.fmax(
        _error(listing, of_distance, "kpc") / distance, _error(listing, "distance_modulus", "mag") / DM_PER_LN
    )
    share = np.maximum(np.nan_to_num(share, nan=_DISTANCE_SHARE), _LEAST_DISTANCE_SHARE)
    stars["parallax"], stars["parallax_error"] = 1 / distance, share / distance
    stars["ra"], stars["dec"], (stars["l"], stars["b"]) = ra, dec, icrs_to_galactic(ra, dec)
    stars["pm_l_cosb"], stars["pm_b"] = pm_icrs_to_galactic(ra, dec, *motion)
    pm_errors = [_error(listing, name, "mas/yr") for name in first_choice(MOTIONS, listing.rows).values()]
    stars["pm_l_error"] = stars["pm_b_error"] = np.fmax(np.fmax.reduce(pm_errors), _PM_ERROR)
    velocity = listing.first_of(*map(loosened, VELOCITY_NAMES), "vlos_systemic", *HELIOCENTRIC_NAMES)
    stars["radial_velocity"] = listing.numbers(velocity, "km/s")
    stars["radial_velocity_error"] = (
        np.fmax(_error(listing, velocity, "km/s"), _VELOCITY_ERROR_KMS) + 0 * stars["radial_velocity"]
    )
    stars["magnitude"] = stars["colour"] = stars["colour_error"] = np.nan
    names = enumerate(zip(listing.text(listing.first_of(*OBJECT_NAMES)), listing.text("key"), strict=True))
    return [Target(str(name or key or f"row {row + 1}"), None, stars[row : row + 1]) for row, (name, key) in names]


def read_targets(known_tracks: Sequence[str], progenitors: Sequence[str]) -> list[Target]:
    """The targets of every file, in order."""
    targets = [Target(track.name, track, np.zeros(0, STAR)) for track in read_tracks(known_tracks)]
    for path in progenitors:
        with blaming(path):
            targets += _progenitors_of(read_listing(path))
    return targets
