"""Globular clusters and dwarf galaxies: reading lists of them, and telling which stars are theirs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sf_dask.dynamics.frames import K, icrs_to_galactic, pm_icrs_to_galactic, sky_basis
from sf_dask.dynamics.sphere import as_vectors, carried, dot
from sf_dask.errors import InputError
from sf_dask.files import blaming
from sf_dask.masking.rules import CLUMP, MASK
from sf_dask.tables.listing import Listing, read_listing, refuse
from sf_dask.tables.units import is_length
from sf_dask.tables.vocabulary import DISTANCE_NAMES, MOTION_ERRORS, OBJECT_NAMES, first_choice

_HALF_LIGHT_RADII = "rhalf", "r_half", "rh", "r_h", "rhl", "rh,l"
_TIDAL_RADII = "rking", "rt", "r_t", "rtidal", "r_tidal", "tidal_radius"

OBJECT = np.dtype(
    [
        ("name", "U40"),
        ("l", "f8"),  # deg, like the next two
        ("b", "f8"),
        ("radius_deg", "f8"),
        ("pm_l_cosb", "f8"),  # mas/yr, like the next two; NaN where the motion is unknown
        ("pm_b", "f8"),
        ("pm_spread", "f8"),  # of the members' true motions about the object's, on each axis
    ]
)


def read_objects(paths: Sequence[str]) -> np.ndarray:
    """The OBJECT records of every list, in order."""
    lists = [np.empty(0, OBJECT)]
    for path in map(str, paths):
        with blaming(path):
            lists.append(_objects_of(read_listing(path)))
    return np.concatenate(lists)


def _objects_of(listing: Listing) -> np.ndarray:
    ra, dec = listing.positions()
    objects = np.zeros(len(ra), OBJECT)
    names = zip(listing.text(listing.first_of(*OBJECT_NAMES)), listing.text("key"), strict=True)
    objects["name"] = [name or key or f"row {row}" for row, (name, key) in enumerate(names, 1)]
    objects["l"], objects["b"] = icrs_to_galactic(ra, dec)
    objects["pm_l_cosb"], objects["pm_b"] = pm_icrs_to_galactic(ra, dec, *listing.motions())

    stated = _stated_radius(listing)
    radius = np.where(np.isnan(stated), _body_radius(listing), stated)
    refuse(np.isnan(radius), "has no size. Give radius_deg, radius_arcmin, or rhalf in arcmin.")
    refuse(radius > 90, "has a radius above 90 deg. Check its unit.")
    refuse(
        np.isnan(stated) & (radius > MASK.huge_deg) & np.isnan(objects["pm_b"]),
        f"would hide every star for more than {MASK.huge_deg:g} deg around. "
        "Give pmra and pmdec, or state its radius_deg.",
    )
    objects["radius_deg"] = radius
    objects["pm_spread"] = _spread(listing, objects)
    return objects


def _size(listing: Listing, name: str, unit: str) -> np.ndarray:
    values = listing.numbers(name, unit)
    refuse(values <= 0, f"has a {name} of 0 or less. Give a positive number, or leave it empty.")
    return values


def _distances(listing: Listing) -> np.ndarray:
    """From the Sun, in kpc; NaN where unknown."""
    return _size(listing, listing.first_of(*DISTANCE_NAMES), "kpc")


def _angle(listing: Listing, names: Sequence[str]) -> np.ndarray:
    """A radius in degrees. Only the first of its names has a unit by default, which is arcmin."""
    name = listing.first_of(*names)
    # Baumgardt's tables, which alone call the distance R_Sun, have their radii in pc.
    stated = listing.units.get(name) or ("pc" if listing.has("r_sun") and name != names[0] else "")
    if not stated and name != names[0]:
        raise InputError(f"the column {name} has no unit. Name it '{name} [arcmin]' or '{name} [pc]'.")
    if not is_length(stated):
        return _size(listing, name, "arcmin") / 60
    kpc = _size(replace(listing, units=listing.units | {name: stated}), name, "kpc")
    refuse(np.isfinite(kpc) & np.isnan(_distances(listing)), f"has {name} in {stated}, but no distance. Give one.")
    return np.degrees(np.arctan(kpc / _distances(listing)))


def _stated_radius(listing: Listing) -> np.ndarray:
    if listing.has("radius") and "radius" not in listing.units:
        raise InputError("the column radius has no unit. Name it radius_deg or radius_arcmin.")
    in_degrees = np.fmax(_angle(listing, ["radius"]), _size(listing, "radius_deg", "deg"))
    return np.fmax(in_degrees, _size(listing, "radius_arcmin", "arcmin") / 60)


def _body_radius(listing: Listing) -> np.ndarray:
    """From the half-light radius and the King radius, both along the major axis."""
    half, king = _angle(listing, _HALF_LIGHT_RADII), _angle(listing, _TIDAL_RADII)
    ellipticity = np.nan_to_num(listing.numbers("ellipticity", ""))
    refuse((ellipticity < 0) | (ellipticity >= 1), "has an ellipticity outside 0 to 1. Give 1 - b/a.")
    is_dense = np.isnan(king) & (np.radians(half) * _distances(listing) < MASK.dense_kpc)
    radius = np.fmax(king, half * np.where(is_dense, MASK.dense_half_radii, MASK.half_radii))
    # A circle round the long axis of a huge, flat body would be mostly other sky, and would take in its tails.
    of_same_area = MASK.huge_half_radii * half * np.sqrt(1 - ellipticity)
    return np.minimum(radius, np.maximum(of_same_area, MASK.huge_deg), where=np.isfinite(half), out=radius)


def _spread(listing: Listing, objects: np.ndarray) -> np.ndarray:
    """Internal motions, the error of the mean, and the change of perspective across the body."""
    kms_per_pm = K * _distances(listing)
    dispersion = np.nan_to_num(listing.numbers("vlos_sigma", "km/s"), nan=MASK.usual_dispersion_kms)
    internal = np.nan_to_num(dispersion / kms_per_pm, nan=MASK.usual_spread)
    names = "pmra_em", "pmra_ep", "pmdec_em", "pmdec_ep", *first_choice(MOTION_ERRORS[:-1], listing.rows).values()
    errors = [listing.numbers(name, "mas/yr") for name in names]
    receding = np.nan_to_num(listing.numbers("vlos_systemic", "km/s") / kms_per_pm)
    speed = np.sqrt(objects["pm_l_cosb"] ** 2 + objects["pm_b"] ** 2 + receding**2)
    perspective = speed * np.radians(objects["radius_deg"]) / 3
    spread = np.sqrt(internal**2 + np.nan_to_num(errors).max(axis=0) ** 2 + perspective**2 + CLUMP.least_spread**2)
    stated = _size(listing, "pm_spread", "mas/yr")
    return np.where(np.isnan(stated), spread, stated)


def is_masked(stars: np.ndarray, objects: np.ndarray) -> np.ndarray:
    """Which stars lie within an object's radius and, if its motion is known, move with it."""
    masked = np.zeros(len(stars), bool)
    if not len(objects):
        return masked
    order = np.argsort(stars["b"])
    l, b = stars["l"][order], stars["b"][order]
    for body in objects:
        reach = body["radius_deg"] + 1e-6
        first, last = np.searchsorted(b, [body["b"] - reach, body["b"] + reach])
        rows = order[first:last]
        if abs(body["b"]) + reach < 90:
            half_width = np.degrees(np.arcsin(min(np.sin(np.radians(reach)) / np.cos(np.radians(body["b"])), 1)))
            rows = rows[np.abs((l[first:last] - body["l"] + 180) % 360 - 180) <= half_width]
        if len(rows):
            masked[rows] |= _belongs(stars[rows], body)
    return masked


def _belongs(stars: np.ndarray, body: np.void) -> np.ndarray:
    centre, motion = as_vectors(body["l"], body["b"], body["pm_l_cosb"], body["pm_b"])
    towards, east, north = sky_basis(stars["l"], stars["b"])
    inside = dot(towards - centre, towards - centre) <= (2 * np.sin(np.radians(body["radius_deg"]) / 2)) ** 2
    if np.isnan(motion).any():
        return inside
    expected = carried(motion, centre, towards)
    x, y = stars["pm_l_cosb"] - dot(expected, east), stars["pm_b"] - dot(expected, north)
    error_x, error_y = stars["pm_l_error"].astype(float), stars["pm_b_error"].astype(float)
    spread = np.nan_to_num(body["pm_spread"], nan=MASK.usual_spread)
    xx, yy, xy = error_x**2 + spread**2, error_y**2 + spread**2, stars["pm_corr"] * error_x * error_y
    return inside & (x * x * yy - 2 * x * y * xy + y * y * xx <= MASK.chi2 * (xx * yy - xy * xy))
