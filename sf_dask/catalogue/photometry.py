"""The observed magnitude, colour and colour error of each star, in the bands that the settings choose."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from sf_dask.catalogue import error_model
from sf_dask.catalogue.columns import band_pair, uses_gaia_colour
from sf_dask.catalogue.values import Rows
from sf_dask.settings import Bands, Config

MAG_PER_RELATIVE_FLUX = 2.5 / np.log(10)
FAINTEST_GAIA_G = 21.0
FAINTEST_UNBIASED_BP = 20.3
BP_LESS_G = 0.0, 0.25, 0.13  # in powers of BP - RP, to 0.1 mag
G_LESS_I_PER_COLOUR = 0.3  # G - i over g - i, roughly, for FGK stars


@dataclass(frozen=True)
class Photometry:
    magnitude: np.ndarray
    colour: np.ndarray
    colour_error: np.ndarray
    model_g: np.ndarray
    """G, or the best guess at it, for the model of astrometric errors."""


def observed_photometry(rows: Rows, config: Config) -> Photometry:
    if bands := band_pair(config):
        return _band_pair(rows, bands, config)
    if uses_gaia_colour(config):
        return _gaia(rows, config.release, config.corrections.faint_bp_error)
    g = rows["phot_g_mean_mag"]
    nothing = np.full_like(g, np.nan)
    return Photometry(g, nothing, nothing, _or_else(g, min(config.mag_limit, FAINTEST_GAIA_G)))


def _gaia(rows: Rows, release: str, faint_bp_error: float) -> Photometry:
    g = rows["phot_g_mean_mag"]
    colour = _or_else(rows["bp_rp"], rows["phot_bp_mean_mag"] - rows["phot_rp_mean_mag"])
    with np.errstate(divide="ignore"):
        bp_error = MAG_PER_RELATIVE_FLUX / rows["phot_bp_mean_flux_over_error"]
        rp_error = MAG_PER_RELATIVE_FLUX / rows["phot_rp_mean_flux_over_error"]
    error = np.hypot(
        _or_else(bp_error, error_model.bp_error(g, release)),
        _or_else(rp_error, error_model.rp_error(g, release)),
    )
    # BP from the colour, so that a star's error does not depend on which columns were downloaded.
    beyond = np.maximum(g + polyval(colour, BP_LESS_G) - FAINTEST_UNBIASED_BP, 0)
    return Photometry(g, colour, _or_else(rows["bp_rp_error"], np.hypot(error, faint_bp_error * beyond)), g)


def _band_pair(rows: Rows, bands: Bands, config: Config) -> Photometry:
    blue, red = rows["blue"], rows["red"]
    if config.bands:
        blue_error = _or_else(rows["blue_error"], bands.blue.error)
        red_error = _or_else(rows["red_error"], bands.red.error)
        guessed_g = (blue + red) / 2
    else:
        blue_error = _or_else(rows["blue_error"], error_model.pan_starrs_error(blue, "g"))
        red_error = _or_else(rows["red_error"], error_model.pan_starrs_error(red, "i"))
        guessed_g = red + G_LESS_I_PER_COLOUR * (blue - red)
    model_g = _or_else(rows["phot_g_mean_mag"], np.minimum(guessed_g, FAINTEST_GAIA_G))
    return Photometry(rows[bands.magnitude], blue - red, np.hypot(blue_error, red_error), model_g)


def _or_else(values: np.ndarray, stand_in: np.ndarray | float) -> np.ndarray:
    return np.where(np.isnan(values), stand_in, values)
