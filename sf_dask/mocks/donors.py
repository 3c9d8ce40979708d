"""Errors for injected stars, borrowed from similar stars of the user's catalogue."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from sf_dask.catalogue import error_model
from sf_dask.dynamics.frames import Observed, sky_basis
from sf_dask.mocks.observe import MAG_PER_RELATIVE_FLUX, Errors

BIN_MAG = 0.1
DONORS_PER_BIN = 2000
NEAREST = 8
# Differences that count alike in the choice of a donor.
MAGNITUDE_SCALE, COLOUR_SCALE, SKY_SCALE = 0.1, 0.2, np.radians(5)


def thinned(stars: pd.DataFrame) -> pd.DataFrame:
    """The stars of lowest `lot` in each bin of G, so that rare bright ones are all kept."""
    stars = stars.sort_values("lot", ignore_index=True)
    return stars.groupby(stars["phot_g_mean_mag"] // BIN_MAG).head(DONORS_PER_BIN)


def usable(stars: pd.DataFrame) -> pd.DataFrame:
    """Those that a search would keep. `stars` has the catalogue's columns, and `l`, `b` and `colour`."""
    needed = ["l", "b", "colour", "phot_g_mean_mag", "pmra", "pmdec", "pmra_error", "pmdec_error"]
    good = stars.filter(needed).notna().all(axis=1)
    good &= ~(stars.filter(["pmra_pmdec_corr"]).abs() >= 1).any(axis=1)
    good &= ~(stars.filter(like="flux_over_error") == 0).any(axis=1)
    if "parallax" in stars and "parallax_error" in stars:
        good &= stars["parallax"].isna() | stars["parallax_error"].notna()
    return stars[good]


def _features(l: np.ndarray, b: np.ndarray, g: np.ndarray, colour: np.ndarray) -> np.ndarray:
    return np.column_stack([sky_basis(l, b)[0] / SKY_SCALE, g / MAGNITUDE_SCALE, colour / COLOUR_SCALE])


class Donors:
    """An `ErrorSource`. Where the catalogue lacks a column, the errors are those that the search assumes."""

    def __init__(self, stars: pd.DataFrame, release: str) -> None:
        self.stars, self.release = stars, release
        self.tree = KDTree(_features(*(stars[name].to_numpy() for name in ("l", "b", "phot_g_mean_mag", "colour"))))

    def __call__(self, truth: Observed, g: np.ndarray, colour: np.ndarray, rng: np.random.Generator) -> Errors:
        count = min(NEAREST, len(self.stars))
        # A star outside the dust map has no magnitude, and is dropped later.
        nearest = self.tree.query(np.nan_to_num(_features(truth.l, truth.b, g, colour)), range(1, count + 1))[1]
        donors = self.stars.iloc[nearest[np.arange(len(g)), rng.integers(count, size=len(g))]]

        def column(name: str, absent: np.ndarray | float) -> np.ndarray:
            return donors[name].to_numpy() if name in donors else np.broadcast_to(absent, g.shape)

        def growth(model: Callable[[np.ndarray, str], np.ndarray]) -> np.ndarray:
            """From the donor's magnitude to the star's. It matters where donors are sparse."""
            return model(g, self.release) / model(donor_g, self.release)

        def band(name: str, model: Callable[[np.ndarray, str], np.ndarray]) -> np.ndarray:
            own = MAG_PER_RELATIVE_FLUX / column(f"phot_{name}_mean_flux_over_error", np.nan) * growth(model)
            return np.where(np.isnan(own), model(g, self.release), own)

        donor_g = donors["phot_g_mean_mag"].to_numpy()
        parallax = column("parallax_error", error_model.parallax_error(donor_g, self.release))
        motion = error_model.proper_motion_error_ratio(self.release) * parallax
        astrometry = growth(error_model.parallax_error)
        velocity = column("radial_velocity_error", error_model.RADIAL_VELOCITY_ERROR_KMS)
        return Errors(
            np.where(np.isnan(column("parallax", 0.0)), np.nan, parallax * astrometry),
            column("pmra_error", motion) * astrometry,
            column("pmdec_error", motion) * astrometry,
            np.nan_to_num(column("pmra_pmdec_corr", 0.0)),
            error_model.g_error(g, self.release),
            band("bp", error_model.bp_error),
            band("rp", error_model.rp_error),
            np.where(np.isnan(column("radial_velocity", np.nan)), np.nan, velocity),
        )
