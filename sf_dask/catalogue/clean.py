"""Rows -> clean, dereddened stars in Galactic coordinates, and a count of what was dropped and why."""

from collections import Counter

import numpy as np

from sf_dask.catalogue import error_model
from sf_dask.catalogue.dust import DustMap
from sf_dask.catalogue.extinction import deredden
from sf_dask.catalogue.photometry import observed_photometry
from sf_dask.catalogue.quality import passes
from sf_dask.catalogue.stars import STAR
from sf_dask.catalogue.values import Rows
from sf_dask.dynamics import frames
from sf_dask.settings import Config

ROWS_READ = "rows read"

Fields = dict[str, np.ndarray]


def clean(rows: Rows, config: Config, dust: DustMap | None) -> tuple[np.ndarray, Counter[str]]:
    """Every step works star by star, so no result depends on what else is in the chunk."""
    photometry = observed_photometry(rows, config)
    fields = {"source_id": rows.source_id, "ra": rows["ra"], "dec": rows["dec"]}
    fields["l"], fields["b"] = frames.icrs_to_galactic(rows["ra"], rows["dec"])
    fields |= _parallax(rows, photometry.model_g, config)
    fields |= _proper_motion(rows, photometry.model_g, config.release)
    fields |= _radial_velocity(rows)

    has_position = np.isfinite(fields["l"])
    ebv = np.zeros(len(has_position))
    if config.dust_column:
        ebv = np.maximum(rows["ebv"], 0)
    elif dust:
        ebv[has_position] = dust.ebv(fields["l"][has_position], fields["b"][has_position])
    fields["magnitude"], fields["colour"] = deredden(photometry.magnitude, photometry.colour, ebv, config)
    fields["colour_error"] = photometry.colour_error

    stars = np.empty(len(has_position), STAR)
    with np.errstate(over="ignore"):
        for name, values in fields.items():
            stars[name] = values

    needs_photometry = config.bands is not None or config.photometry != "none"
    faults = {
        "no position": ~has_position,
        "no proper motion": np.isnan(stars["pm_b"]),
        "no photometry": needs_photometry & np.isnan(photometry.magnitude + photometry.colour),
        "bad error": _has_bad_error(stars),
        "no source_id": ~rows.has_identifier,
        **{f"fails {cut}": ~passes(rows[cut], cut) for cut in config.quality},
        "no E(B-V)" if config.dust_column else "outside the dust map": np.isnan(ebv) & ~np.isnan(photometry.magnitude),
        "fainter than the limit": stars["magnitude"] > config.mag_limit,
    }
    kept = np.ones(len(stars), bool)
    counts = Counter({ROWS_READ: len(stars)})
    for cause, faulty in faults.items():
        if dropped := int(np.count_nonzero(kept & faulty)):
            counts[cause] = dropped
        kept &= ~faulty
    return stars[kept], counts


def _parallax(rows: Rows, g: np.ndarray, config: Config) -> Fields:
    zero_point = config.cuts.parallax_zero_point_mas
    if zero_point is None:
        zero_point = error_model.parallax_zero_point(config.release)
    error = _parallax_error(rows, g, config.release)
    return {
        "parallax": rows["parallax"] - zero_point,
        "parallax_error": np.where(np.isnan(rows["parallax"]), np.nan, error),
    }


def _parallax_error(rows: Rows, g: np.ndarray, release: str) -> np.ndarray:
    return rows.get("parallax_error", error_model.parallax_error(g, release))


def _proper_motion(rows: Rows, g: np.ndarray, release: str) -> Fields:
    stand_in = error_model.proper_motion_error_ratio(release) * _parallax_error(rows, g, release)
    ra_error, dec_error = (rows.get(key, stand_in) for key in ("pmra_error", "pmdec_error"))
    correlation = np.nan_to_num(rows["pmra_pmdec_corr"])
    correlation[np.abs(correlation) >= 1] = np.nan
    motion = frames.pm_icrs_to_galactic(rows["ra"], rows["dec"], rows["pmra"], rows["pmdec"])
    errors = frames.pm_errors_icrs_to_galactic(rows["ra"], rows["dec"], ra_error, dec_error, correlation)
    return dict(zip(("pm_l_cosb", "pm_b", "pm_l_error", "pm_b_error", "pm_corr"), motion + errors, strict=True))


def _radial_velocity(rows: Rows) -> Fields:
    """A velocity without a usable error is forgotten. The star is still worth searching."""
    velocity = rows["radial_velocity"]
    error = rows.get("radial_velocity_error", error_model.RADIAL_VELOCITY_ERROR_KMS)
    unusable = np.isnan(velocity + error)
    return {
        "radial_velocity": np.where(unusable, np.nan, velocity),
        "radial_velocity_error": np.where(unusable, np.nan, error),
    }


def _has_bad_error(stars: np.ndarray) -> np.ndarray:
    good = (stars["pm_l_error"] > 0) & (stars["pm_b_error"] > 0) & (np.abs(stars["pm_corr"]) < 1)
    for name in ("parallax", "colour"):
        error = stars[f"{name}_error"]
        good &= np.isnan(stars[name]) | ((error > 0) & np.isfinite(error))
    return ~good
