"""What the members' colours say of distance, metallicity and age together.

The likelihood is that of each star's colour given its magnitude, so a stream may lack any share of its faint stars.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from sf_dask.populations.continuum import COLOUR_STEP, MAG_STEP, Continuum
from sf_dask.populations.isochrone import Isochrone, Stage
from sf_dask.search.field.density import shuffled
from sf_dask.streams.evaluation import Evaluation
from sf_dask.streams.posterior.rules import PHOTOMETRY, Kind
from sf_dask.streams.rules import MODEL

_N_SHIFTS = round(PHOTOMETRY.reach_mag / MAG_STEP)
SHIFTS = MAG_STEP * np.arange(-_N_SHIFTS, _N_SHIFTS + 1)
"""Of the distance modulus, from the fit's."""
# In standard deviations of the colour offset and the tilt: a staggered lattice.
_WARPS = np.array(
    [(offset, 0.0) for offset in range(-2, 3)] + [(offset - 1.5, tilt) for offset in range(4) for tilt in (-1.3, 1.3)]
)
_MAGNITUDE_SMOOTHING = 0.4
_STRAY_COLOUR_RANGE = 1.5
_COLOUR_MARGIN = 0.2
_FEWEST_PER_MAG = 1e-6  # as a share of all of an SSP's stars
_LEAST_ODDS = 0.03  # that a star would have, were it right on the isochrone
_SHARPEST = 15.0  # the most that a density in colour gets


class Choice(NamedTuple):
    """An SSP, and how its isochrone is moved and blurred to fit."""

    node: int
    warp: np.ndarray  # its offset in colour, and its tilt
    kind: Kind
    shift: float  # of the modulus at which the isochrone fits


class Scan(NamedTuple):
    """ln p over (node, warp, kind, shift), with its priors, and the error of the isochrones' modulus."""

    log_p: np.ndarray
    warps: np.ndarray
    modulus_error: float

    def _blur(self, true_shifts: np.ndarray) -> np.ndarray:
        """Normal, with a broad tail: an isochrone may be far off, as parallaxes or velocities can show."""
        misses = (SHIFTS - true_shifts[..., None]) / self.modulus_error
        return np.logaddexp(-0.5 * misses**2, np.log(0.01 / 3) - 0.5 * (misses / 3) ** 2)

    def log_p_of(self, true_shifts: np.ndarray) -> np.ndarray:
        """ln p of true distance moduli, whatever the SSP."""
        return logsumexp(logsumexp(self.log_p, axis=(0, 1, 2)) + self._blur(true_shifts), axis=-1)

    def choose(self, true_shift: float, rng: np.random.Generator | None = None) -> Choice:
        """A draw at a true modulus; or without `rng`, the likeliest."""
        log_p = (self.log_p + self._blur(np.array(true_shift))).ravel()
        running = np.cumsum(np.exp(log_p - log_p.max()))
        place = np.searchsorted(running, running[-1] * rng.random()) if rng else log_p.argmax()
        node, warp, kind, shift = np.unravel_index(place, self.log_p.shape)
        return Choice(int(node), self.warps[warp], PHOTOMETRY.kinds[kind], float(SHIFTS[shift]))


def colour_shift(warps: np.ndarray, absolute_mag: np.ndarray) -> np.ndarray:
    """How much redder than its isochrone each warp makes stars of these magnitudes."""
    return warps @ np.array([np.ones_like(absolute_mag), np.clip(2 - absolute_mag, 0, 4)])


def _normal(misses: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    return np.exp(-0.5 * (misses / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma)


def _single(values: np.ndarray) -> np.ndarray:
    """In single precision, without the tiny values whose products the processor is slow on."""
    return np.where(values > 1e-12, values, 0).astype(np.float32)


def _telling_stars(fit: Evaluation) -> tuple[np.ndarray, np.ndarray, float]:
    """The stars that any SSP could make members; their odds for each unit of density in colour; and their share."""
    stars, likely = fit.sample.near.stars, np.flatnonzero(fit.weights > 0.05)
    nodes = np.linspace(stars["magnitude"].min(), stars["magnitude"].max(), 40)
    counts = _normal(nodes[:, None] - stars["magnitude"][likely], _MAGNITUDE_SMOOTHING) @ fit.weights[likely]
    luminosity = (counts + 0.3) / np.trapezoid(counts + 0.3, nodes)
    odds = (
        fit.density * fit.ratios_of(fit.log_kinematics) * fit.inside * np.interp(stars["magnitude"], nodes, luminosity)
    )
    at_best = odds * np.minimum(_SHARPEST, 0.4 / stars["colour_error"])
    telling = np.argsort(-at_best, kind="stable")[: np.clip((at_best > _LEAST_ODDS).sum(), 1, 3 * len(likely) + 50)]
    chosen = telling[shuffled(stars["source_id"][telling])[: PHOTOMETRY.most_stars]]
    return chosen, odds[chosen], len(chosen) / len(telling)


def _diagram(pieces: Isochrone, corner: tuple[float, float], shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """An SSP's stars in bins of colour and magnitude, and in those of magnitude alone."""
    column = np.rint((pieces.colour - corner[0]) / COLOUR_STEP).astype(int)
    place = (pieces.absolute_mag - corner[1]) / MAG_STEP
    row, counts, totals = np.floor(place).astype(int), np.zeros(shape[0] * shape[1]), np.zeros(shape[1])
    for rows, number in (row, pieces.number * (row + 1 - place)), (row + 1, pieces.number * (place - row)):
        seen = (rows >= 0) & (rows < shape[1])
        totals += np.bincount(rows[seen], number[seen], shape[1])
        seen &= (column >= 0) & (column < shape[0])
        counts += np.bincount((column * shape[1] + rows)[seen], number[seen], len(counts))
    return counts.reshape(shape), totals


def _log_likelihoods(
    fit: Evaluation, chosen: np.ndarray, odds: np.ndarray, continuum: Continuum, warps: np.ndarray
) -> np.ndarray:
    """(node, warp, kind, shift). Each star's density is a product of matrices, over bins of colour and magnitude."""
    stars, margin = fit.sample.near.stars[chosen], PHOTOMETRY.reach_mag + MODEL.binary_mag
    absolute_mag = stars["magnitude"] + fit.residuals[3, chosen]
    bluest, reddest = np.clip([stars["colour"].min() - _COLOUR_MARGIN, stars["colour"].max() + _COLOUR_MARGIN], -1, 4)
    colours = np.arange(bluest, reddest + COLOUR_STEP, COLOUR_STEP)
    mags = np.arange(absolute_mag.min() - margin, absolute_mag.max() + margin, MAG_STEP)
    rows = np.rint((absolute_mag[:, None] - SHIFTS - mags[0]) / MAG_STEP).astype(int)
    places = rows + len(mags) * np.arange(len(stars))[:, None]
    misses, fainter = (
        (stars["colour"] - colour_shift(warps, absolute_mag)).reshape(-1, 1) - colours,
        mags - mags[:, None],
    )
    log_l = np.zeros((len(continuum.nodes), len(warps), len(PHOTOMETRY.kinds), len(SHIFTS)))
    odds, stray = odds.astype(np.float32)[:, None], PHOTOMETRY.stray_share / _STRAY_COLOUR_RANGE
    for number, kind in enumerate(PHOTOMETRY.kinds):
        error = np.tile(np.hypot(stars["colour_error"], kind.colour_scatter), len(warps))[:, None]
        in_colour = _single(0.9 * _normal(misses, error) + 0.1 * _normal(misses, 2.5 * error))
        binaries = fit.model.profile.binary_odds * _normal(fainter + MODEL.binary_mag, MODEL.binary_scatter_mag)
        in_mag = _single(_normal(fainter, np.sqrt(kind.magnitude_scatter**2 + np.median(fit.var_depth))) + binaries)
        for node, pieces in enumerate(continuum.pieces):
            kept = (
                pieces.number
                * np.where(pieces.stage >= Stage.HELIUM_BURNING, kind.helium_share, 1)
                / pieces.number.sum()
            )
            counts, totals = _diagram(pieces._replace(number=kept), (colours[0], mags[0]), (len(colours), len(mags)))
            # Above the giants' tip, the few stars that the blur brings there must not count as a full branch.
            given_mag = _single(_single(counts) @ in_mag / ((totals + _FEWEST_PER_MAG * MAG_STEP) @ in_mag))
            densities = (in_colour @ given_mag).reshape(len(warps), -1).take(places, axis=1)
            log_l[node, :, number] = np.log1p(odds * (densities + stray)).sum(axis=1)
    return log_l


def scan_photometry(fit: Evaluation, continuum: Continuum, is_rough: bool = False) -> Scan:
    """The photometry's likelihood over all SSPs and distances. A rough scan tries fewer warps of the isochrones."""
    chosen, odds, share = _telling_stars(fit)
    fixed, dust = continuum.is_fixed, PHOTOMETRY.reddening_share * float(fit.sample.near.stars["ebv"][chosen].mean())
    sigmas = _WARPS[1:4] if is_rough else _WARPS
    colour_error = PHOTOMETRY.fixed_colour_error if fixed else PHOTOMETRY.colour_error
    warps = sigmas * [np.hypot(colour_error, dust), PHOTOMETRY.tilt_error]
    log_l = _log_likelihoods(fit, chosen, odds, continuum, warps)
    log_l *= min(1, PHOTOMETRY.effective_members / max(share * fit.weights.sum(), 1))
    middle, spread = PHOTOMETRY.usual_mh
    log_prior = -0.5 * (((continuum.nodes[:, :1] - middle) / spread) ** 2 + (sigmas**2).sum(axis=1))
    log_l += log_prior[:, :, None, None] + np.log([[kind.prior] for kind in PHOTOMETRY.kinds])
    return Scan(log_l, warps, PHOTOMETRY.fixed_modulus_error if fixed else PHOTOMETRY.modulus_error)
