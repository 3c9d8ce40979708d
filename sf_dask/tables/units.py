"""Units as files spell them."""

import re
import threading
import warnings
from functools import cache

from sf_dask.errors import InputError

UNSTATED = {"", "-", "--", "---", "none", "null", "unknown", "dimensionless"}
SPELLINGS = {
    "degrees": "deg",
    "radians": "rad",
    "\N{DEGREE SIGN}": "deg",
    "mas/year": "mas/yr",
    "mas/y": "mas/yr",
    "kms": "km/s",
    "km/sec": "km/s",
    "mags": "mag",
    "magnitudes": "mag",
    "mag(ab)": "mag",
}
_ONE_THREAD = threading.Lock()  # catch_warnings changes the filters of the whole process


def unit_scale(column: str, stated: str, wanted: str) -> float:
    """The factor from the stated unit to ours. A column that states none is in ours."""
    scale = _scale(stated.strip(), wanted)
    if scale is None:
        raise InputError(
            f"column {column} has the unit {stated!r}, which cannot be converted to "
            f"{wanted or 'a pure number'}. Correct the unit or the column."
        )
    return scale


def is_length(stated: str) -> bool:
    """Whether a unit that is stated is one of length."""
    return stated.strip().lower() not in UNSTATED and _scale(stated.strip(), "kpc") is not None


def inverse_variance_scale(column: str, stated: str, of_error: str) -> float:
    """Likewise, for the inverse square of an error whose unit is `of_error`."""
    return unit_scale(column, stated, {"mas": "mas-2", "mas/yr": "yr2 mas-2"}[of_error])


@cache
def _scale(stated: str, wanted: str) -> float | None:
    if labelled := re.fullmatch(r"[A-Za-z ]+\[(.*)\]", stated):  # the DR2 archive's "Angle[deg]"
        stated = labelled[1]
    stated = SPELLINGS.get(stated.lower(), stated)
    if stated.lower() in UNSTATED or stated.lower() == wanted:
        return 1.0

    from astropy import units

    for dialect in ("generic", "cds", "vounit"):
        try:
            with _ONE_THREAD, warnings.catch_warnings(action="ignore"):
                return float(units.Unit(stated, format=dialect).to(wanted))
        except (ValueError, TypeError):
            continue
    return None
