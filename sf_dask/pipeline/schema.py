"""Every variable of the store, declared once for writing, exporting and the docs."""

from typing import NamedTuple

FORMAT_VERSION = 1


class Variable(NamedTuple):
    dtype: str
    units: str  # as astropy reads them; "1" for a pure number
    meaning: str
    dimensions: tuple[str, ...] = ()  # beyond the group's own


# The variables of `stars` that copy a field of the cleaned catalogue.
OBSERVED = {
    "source_id": "source_id",
    "ra": "ra",
    "dec": "dec",
    "l": "l",
    "b": "b",
    "observed_pm_l_cosb": "pm_l_cosb",
    "observed_pm_b": "pm_b",
    "observed_radial_velocity": "radial_velocity",
    "magnitude": "magnitude",
    "colour": "colour",
}

ORBIT_PROPERTIES = {
    "energy": Variable("f4", "km2 / s2", "Energy of the orbit for each unit of mass"),
    "l_z": Variable("f4", "kpc km / s", "Angular momentum about the Galaxy's axis; the disc's is negative"),
    "eccentricity": Variable("f4", "1", "(apocentre - pericentre) / (apocentre + pericentre)"),
    "pericentre": Variable("f4", "kpc", "Least distance from the Galactic centre"),
    "apocentre": Variable("f4", "kpc", "Greatest distance from the Galactic centre; infinite if unbound"),
}

STARS = {
    "source_id": Variable("i8", "1", "The catalogue's identifier; negative where it had none"),
    "ra": Variable("f8", "deg", "Right ascension, ICRS"),
    "dec": Variable("f8", "deg", "Declination, ICRS"),
    "l": Variable("f8", "deg", "Galactic longitude"),
    "b": Variable("f8", "deg", "Galactic latitude"),
    "observed_pm_l_cosb": Variable("f4", "mas / yr", "Measured proper motion in longitude"),
    "observed_pm_b": Variable("f4", "mas / yr", "Measured proper motion in latitude"),
    "observed_radial_velocity": Variable("f4", "km / s", "Measured radial velocity; NaN for none"),
    "magnitude": Variable("f4", "mag", "Dereddened magnitude"),
    "colour": Variable("f4", "mag", "Dereddened colour"),
    "score": Variable("f4", "1", "L of eq. 5 for the star's best orbit and SSP: the sum of the next four"),
    "score_kinematics": Variable("f4", "1", "Eq. 4 less its constant, or the log likelihood ratio"),
    "score_luminosity": Variable("f4", "1", "ln P of the luminosity-function test"),
    "score_continuity": Variable("f4", "1", "ln P of the continuity test"),
    "score_membership": Variable("f4", "1", "Minus the likelihood ratio times the chance of being a field star"),
    "n_members": Variable("i4", "1", "Stars that the best orbit holds, this one included"),
    "width_pc": Variable("f4", "pc", "Width of the tube that gave the score"),
    "mh": Variable("f8", "dex", "[M/H] of the best SSP; NaN without photometry"),
    "age": Variable("f8", "Gyr", "Age of the best SSP; NaN without photometry"),
    "distance": Variable("f4", "kpc", "The best orbit's distance from the Sun, at the star"),
    "pm_l_cosb": Variable("f4", "mas / yr", "The best orbit's proper motion in longitude"),
    "pm_b": Variable("f4", "mas / yr", "The best orbit's proper motion in latitude"),
    "radial_velocity": Variable("f4", "km / s", "The best orbit's heliocentric radial velocity"),
    **ORBIT_PROPERTIES,
    "score_by_ssp": Variable("f4", "1", "The score in each SSP; NaN where that SSP cut the star", ("mh", "age")),
}

MAPS = {
    "score": Variable("f4", "1", "Highest score in the cell; NaN where nothing was searched", ("mh", "age")),
    "n_stars": Variable("i4", "1", "Stars searched in the cell", ("mh", "age")),
    "best_score": Variable("f4", "1", "Highest score in the cell over the SSP grid"),
    "best_mh": Variable("f8", "dex", "[M/H] of that score"),
    "best_age": Variable("f8", "Gyr", "Age of that score"),
    "best_distance": Variable("f4", "kpc", "Distance of the orbit with that score"),
}

GRID = {"mh": Variable("f8", "dex", "[M/H] of the SSP grid"), "age": Variable("f8", "Gyr", "Age of the SSP grid")}
CELL_IDS = Variable("i8", "1", "HEALPix cell, NESTED, in Galactic coordinates")

GROUPS = {"stars": STARS, "maps": MAPS}
