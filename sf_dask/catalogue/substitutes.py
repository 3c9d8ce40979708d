"""Galactic astrometry, inverse variances and magnitude errors, as the quantities that Gaia's own tables hold."""

import numpy as np

from sf_dask.dynamics import frames

Values = dict[str, np.ndarray]


def as_gaia_quantities(given: Values) -> Values:
    values = dict(given)
    for key in "pmra", "pmdec", "parallax":
        if (weight := values.pop(f"{key}_ivar", None)) is not None:
            values[f"{key}_error"] = np.where(weight > 0, weight, np.nan) ** -0.5
            if key in values:
                values[key] = np.where(weight > 0, values[key], np.nan)
    if "l" in values:
        values["ra"], values["dec"] = frames.galactic_to_icrs(values.pop("l"), values.pop("b"))
    if "pm_b" in values or "pm_b_error" in values:
        l, b = frames.icrs_to_galactic(values["ra"], values["dec"])
    if "pm_b" in values:
        motion = values.pop("pm_l_cosb"), values.pop("pm_b")
        values["pmra"], values["pmdec"] = frames.pm_galactic_to_icrs(l, b, *motion)
    if "pm_b_error" in values:
        l_error, b_error = values.pop("pm_l_error"), values.pop("pm_b_error")
        correlation = np.nan_to_num(values.pop("pm_corr", np.zeros_like(l_error)))
        correlation[np.abs(correlation) >= 1] = np.nan
        errors = frames.pm_errors_galactic_to_icrs(l, b, l_error, b_error, correlation)
        values["pmra_error"], values["pmdec_error"], values["pmra_pmdec_corr"] = errors
    for band in "bp", "rp":
        if (error := values.pop(f"phot_{band}_mean_mag_error", None)) is not None:
            values[f"phot_{band}_mean_flux_over_error"] = 2.5 / np.log(10) / np.where(error > 0, error, np.nan)
    return values
