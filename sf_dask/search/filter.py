"""From stars to entries: the cuts and distance solutions of the paper's section 3.1.1."""

from typing import NamedTuple

import numpy as np

from sf_dask.dynamics.frames import K, sky_basis
from sf_dask.populations.distances import Solutions, SolutionTable, solve
from sf_dask.populations.luminosity import LuminosityFunction, count_brighter
from sf_dask.search import layout as row
from sf_dask.search.layout import DEGREES, DM_PER_LN, NO_DM_VARIANCE, NO_RV_VARIANCE, Setup
from sf_dask.settings import Config, Cuts

STARS_AT_ONCE = 8192  # so that their many temporary arrays stay in the cache
_NOMINAL_DM = 17.0  # any value will do, beside NO_DM_VARIANCE


class Ssp(NamedTuple):
    solutions: SolutionTable
    luminosity: LuminosityFunction


class Filtered(NamedTuple):
    entries: np.ndarray  # one row for each distance solution, sorted by star
    seeds: np.ndarray  # likewise. Without photometry a star has one entry but several seeds.
    reached: np.ndarray  # of each star: how many of SSP_CUTS it passed


SSP_CUTS = "colour cut", "distance cut", "escape-speed cut"


def passes_parallax_cut(stars: np.ndarray, cuts: Cuts) -> np.ndarray:
    too_near = stars["parallax"] - cuts.parallax_sigma * stars["parallax_error"] > 1 / cuts.min_distance_kpc
    return ~too_near


def modulus(distance_kpc: np.ndarray | float) -> np.ndarray:
    return 10 + 5 * np.log10(distance_kpc)


def distance_of(dm: np.ndarray | float) -> np.ndarray:
    return np.exp((dm - 10) / DM_PER_LN)


def astrometry(stars: np.ndarray) -> np.ndarray:
    """The rows of an entry that no SSP changes, with proper motions on the axes of their error ellipse."""
    rows = np.zeros((len(stars), row.SEED_ROWS), np.float32, order="F")
    towards, east, north = sky_basis(stars["l"], stars["b"])
    error_l, error_b = stars["pm_l_error"].astype(float), stars["pm_b_error"].astype(float)
    mean, excess, covariance = (
        (error_l**2 + error_b**2) / 2,
        (error_l**2 - error_b**2) / 2,
        stars["pm_corr"] * error_l * error_b,
    )
    elongation = np.hypot(excess, covariance)
    angle = np.where(elongation > 1e-4 * mean, np.arctan2(covariance, excess) / 2, 0)  # a circle has no axis
    cos, sin = np.cos(angle), np.sin(angle)
    rows[:, row.X : row.X + 3] = towards
    rows[:, row.AXIS_X : row.AXIS_X + 3] = cos[:, None] * east + sin[:, None] * north
    rows[:, row.PM_A] = stars["pm_l_cosb"] * cos + stars["pm_b"] * sin
    rows[:, row.PM_B] = stars["pm_b"] * cos - stars["pm_l_cosb"] * sin
    rows[:, row.VAR_A], rows[:, row.VAR_B] = mean + elongation, np.maximum(mean - elongation, 1e-4 * mean)
    rows[:, row.PARALLAX] = np.nan_to_num(stars["parallax"])
    rows[:, row.PARALLAX_WEIGHT] = np.nan_to_num(stars["parallax_error"] ** -2.0)
    rows[:, row.RV] = np.nan_to_num(stars["radial_velocity"])
    rows[:, row.VAR_RV] = np.nan_to_num(stars["radial_velocity_error"] ** 2, nan=NO_RV_VARIANCE)
    rows[:, row.MAGNITUDE], rows[:, row.STAR] = np.nan_to_num(stars["magnitude"]), np.arange(len(stars))
    return rows


def _taken(rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Stored column by column, as all that follows works on columns."""
    return rows.T.take(chosen, axis=1).T


def _photometric(rows: np.ndarray, found: Solutions, config: Config) -> np.ndarray:
    """A row for each solution."""
    rows = _taken(rows, found.star)
    dm = rows[:, row.MAGNITUDE] - found.absolute_mag
    rows[:, row.DM], rows[:, row.VAR_DM] = dm, found.error**2
    rows[:, row.SEED_DM], rows[:, row.SEED_SIGMA] = dm, found.error
    rows[:, row.SEED_LOW], rows[:, row.SEED_HIGH] = (
        dm + way * config.trials.span_sigma * found.error for way in (-1, 1)
    )
    return rows


def _log_peak(dm: np.ndarray, found: Solutions, ssp: Ssp, config: Config) -> np.ndarray:
    """Each solution's peak density in colour and magnitude, among the SSP's visible stars."""
    # A solution's own spread bounds how few stars can be visible, where the limit cuts the top of the giants.
    visible = count_brighter(ssp.luminosity, np.maximum(config.mag_limit - dm, found.absolute_mag + found.error))
    return found.log_density - np.log(np.maximum(visible, 1e-30))


def _sampled(rows: np.ndarray, config: Config) -> np.ndarray:
    """A row for each star at each of a set of distances, which together cover the limits."""
    near, far = modulus(config.cuts.min_distance_kpc), modulus(config.cuts.max_distance_kpc)
    edges = np.linspace(near, far, int(np.ceil((far - near) / config.trials.distance_step_mag)) + 1)
    step, middles = edges[1] - edges[0], np.tile((edges[1:] + edges[:-1]) / 2, len(rows))
    rows = _taken(rows, np.repeat(np.arange(len(rows)), len(edges) - 1))
    rows[:, row.DM], rows[:, row.VAR_DM] = _NOMINAL_DM, NO_DM_VARIANCE
    rows[:, row.SEED_DM], rows[:, row.SEED_SIGMA] = middles, step / 4
    rows[:, row.SEED_LOW], rows[:, row.SEED_HIGH] = middles - step, middles + step
    return rows


def _apply_distance_limits(rows: np.ndarray, config: Config, setup: Setup) -> np.ndarray:
    """Narrow each row's trial distances by its parallax. Returns which rows keep some within table 1."""
    cuts, dm, weight = config.cuts, rows[:, row.SEED_DM].astype(float), rows[:, row.PARALLAX_WEIGHT]
    allowed = (dm >= modulus(cuts.min_distance_kpc)) & (dm <= modulus(cuts.max_distance_kpc))
    slack = setup.span / np.sqrt(np.maximum(weight, 1e-12))
    nearest, furthest = (modulus(1 / np.clip(rows[:, row.PARALLAX] + way * slack, 1e-4, 1e4)) for way in (1, -1))
    low = np.maximum(np.maximum(rows[:, row.SEED_LOW], nearest), modulus(cuts.min_distance_kpc))
    high = np.minimum(np.minimum(rows[:, row.SEED_HIGH], furthest), modulus(cuts.max_distance_kpc))
    best, prior = dm, rows[:, row.SEED_SIGMA].astype(float) ** -2
    for _ in range(3):  # Gauss-Newton for the distance that suits the photometry and the parallax together
        inverse_distance_kpc = 1 / distance_of(best)
        precision = prior + weight * (inverse_distance_kpc / DM_PER_LN) ** 2
        pull = (
            prior * (dm - best)
            - weight * (rows[:, row.PARALLAX] - inverse_distance_kpc) * inverse_distance_kpc / DM_PER_LN
        )
        best = np.minimum(np.maximum(best + pull / precision, low), high)
    rows[:, row.SEED_DM], rows[:, row.SEED_SIGMA] = best, precision**-0.5
    rows[:, row.SEED_LOW], rows[:, row.SEED_HIGH] = low, high
    radius = np.linalg.norm(setup.sun_position + distance_of(best)[:, None] * rows[:, row.X : row.X + 3], axis=1)
    return allowed & (low < high) & (radius >= cuts.min_galactocentric_kpc) & (radius <= cuts.max_galactocentric_kpc)


def _is_bound(rows: np.ndarray, setup: Setup) -> np.ndarray:
    """Eq. 1, with the radial velocity where it is measured."""
    seen, axis_a = rows[:, row.X : row.X + 3], rows[:, row.AXIS_X : row.AXIS_X + 3]
    sun_a, sun_b, sun_radial = (
        (axis * setup.sun_velocity).sum(axis=1) for axis in (axis_a, np.cross(seen, axis_a), seen)
    )
    speed_per_pm = K * distance_of(rows[:, row.SEED_DM])
    radial = np.where(rows[:, row.VAR_RV] < NO_RV_VARIANCE / 2, rows[:, row.RV] + sun_radial, 0)
    speed2 = (rows[:, row.PM_A] * speed_per_pm + sun_a) ** 2 + (rows[:, row.PM_B] * speed_per_pm + sun_b) ** 2
    return speed2 + radial**2 < setup.escape_speed**2


def _amplitude(
    rows: np.ndarray, log_peak: np.ndarray | None, log_field: np.ndarray, config: Config, setup: Setup
) -> np.ndarray:
    """The constant of each entry's term. It takes back the normalisation of what the tube does not test."""
    log_dm_error, log_rv_error = (
        0.5 * np.log(rows[:, row.VAR_DM]),
        0.5 * np.log(rows[:, row.VAR_RV] + setup.dispersion**2),
    )
    if not setup.ratio:
        return log_rv_error + (log_dm_error if log_peak is None else 0) - config.score.floor
    unmeasured = np.where(rows[:, row.VAR_RV] < NO_RV_VARIANCE / 2, 0, log_rv_error)
    return unmeasured + log_dm_error + (0 if log_peak is None else log_peak) - 1.5 * np.log(2 * np.pi) - log_field


def _ceiling(rows: np.ndarray, setup: Setup) -> np.ndarray:
    """A bound on each entry's term. A tube further away looks denser, but misfits the entry's distance."""

    def peak(dm: np.ndarray | float) -> np.ndarray:
        inverse_distance_kpc = 1 / distance_of(dm)
        tube_pm = (setup.dispersion * inverse_distance_kpc / K) ** 2
        volume = (
            (setup.width * DEGREES * inverse_distance_kpc) ** 2
            * (rows[:, row.VAR_A] + tube_pm)
            * (rows[:, row.VAR_B] + tube_pm)
        )
        return rows[:, row.AMPLITUDE] - 0.5 * np.log(
            volume * rows[:, row.VAR_DM] * (rows[:, row.VAR_RV] + setup.dispersion**2)
        )

    # Three widths shrink with distance. The ceiling spends a share of the distance's chi-squared on that.
    var_dm = rows[:, row.VAR_DM] + (DM_PER_LN * setup.width / distance_of(rows[:, row.DM])) ** 2
    gain = (3 / DM_PER_LN) ** 2 * var_dm / (2 * row.CEILING_SHARE)
    # A parallax that suits no distance within reach costs every orbit something.
    reach = np.minimum(np.sqrt(setup.max_chi2 * 1.5 * var_dm), 30)
    least, most = (1 / distance_of(rows[:, row.DM] + way * reach) for way in (1, -1))
    misfit = (rows[:, row.PARALLAX] - np.clip(rows[:, row.PARALLAX], least, most)) ** 2 * rows[:, row.PARALLAX_WEIGHT]
    return np.minimum(peak(rows[:, row.DM]) + gain, peak(modulus(1.5 * setup.max_distance))) - misfit / 2 + 1e-3


def filter_stars(stars: np.ndarray, log_field: np.ndarray, ssp: Ssp | None, config: Config, setup: Setup) -> Filtered:
    """`log_field` is the field's density at each star, for each square degree too. No SSP: no photometry."""
    return filter_rows(astrometry(stars), stars, log_field, ssp, config, setup)


def filter_rows(
    rows: np.ndarray,
    stars: np.ndarray,
    log_field: np.ndarray,
    ssp: Ssp | None,
    config: Config,
    setup: Setup,
    absent: np.ndarray | None = None,
) -> Filtered:
    """From the stars' `astrometry`, which SSPs can share. Stars that are `absent` fail the last cut."""
    pieces, reached = [], np.zeros(len(stars), np.int8)
    for start in range(0, max(len(stars), 1), STARS_AT_ONCE):
        part = slice(start, start + STARS_AT_ONCE)
        found = solve(ssp.solutions, stars["colour"][part], stars["colour_error"][part]) if ssp else None
        tried = _photometric(rows[part], found, config) if found else _sampled(rows[part], config)
        star = tried[:, row.STAR].astype(np.intp)
        in_range = np.flatnonzero(_apply_distance_limits(tried, config, setup))
        kept = in_range[_is_bound(_taken(tried, in_range), setup)]
        kept = kept if absent is None else kept[~absent[star[kept]]]
        for passed, chosen in enumerate([star, star[in_range], star[kept]], start=1):
            reached[chosen] = passed
        seeds, log_peak = _taken(tried, kept), None
        if ssp and found:
            log_peak = _log_peak(seeds[:, row.DM], Solutions(*(values[kept] for values in found)), ssp, config)
        seeds[:, row.AMPLITUDE] = _amplitude(seeds, log_peak, log_field[star[kept]], config, setup)
        seeds[:, row.CEILING] = _ceiling(seeds, setup)
        pieces.append(np.ascontiguousarray(seeds))
    seeds = np.concatenate(pieces)
    entries = seeds[np.unique(seeds[:, row.STAR], return_index=True)[1]] if ssp is None else seeds
    return Filtered(np.ascontiguousarray(entries[:, : row.ENTRY_ROWS]), seeds, reached)
