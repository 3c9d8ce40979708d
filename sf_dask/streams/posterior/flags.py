"""What is doubtful about a stream's numbers."""

import numpy as np
from scipy.special import logsumexp

from sf_dask.populations.continuum import Continuum
from sf_dask.search.filter import modulus
from sf_dask.streams.evaluation import Evaluation
from sf_dask.streams.posterior.draws import Columns
from sf_dask.streams.posterior.modes import Orbits
from sf_dask.streams.posterior.rules import DESCRIBING
from sf_dask.streams.posterior.sampling import Posterior
from sf_dask.streams.rules import MODEL

_NEAR_BOUND = 1.25  # a factor


def _is_cut(fit: Evaluation) -> bool:
    (low, high), margin = fit.model.extent, DESCRIBING.end_margin_deg
    return min(fit.covered_between(low - margin, low), fit.covered_between(high, high + margin)) < margin / 2


def _folds_back(fit: Evaluation) -> bool:
    """Then one place on the sky has two places on the orbit, which the model does not tell apart."""
    poles = fit.spine.pole[(fit.arcs >= fit.model.extent[0]) & (fit.arcs <= fit.model.extent[1])]
    return bool((poles @ poles[:: len(poles) // 10 + 1].T < 0).any())


def _has_two_modes(orbits: Orbits) -> bool:
    """In radial velocity, or in distance."""
    p = orbits.p.sum(axis=(0, 1))
    peak = int(p.argmax())
    velocities, errors = np.array(
        [mode.gaussian(-1, peak).along(orbits.problem.radial_velocity) for mode in orbits.modes]
    ).T
    shares = orbits.p.sum(axis=(1, 2))[np.hypot(velocities - velocities[0], errors) > 3 * errors[0]]
    lower_peak = np.minimum(np.maximum.accumulate(p), np.maximum.accumulate(p[::-1])[::-1])
    has_dip = ((lower_peak > DESCRIBING.second_mode_share * p.max()) & (p < lower_peak / 2)).any()
    return shares.sum() > DESCRIBING.second_mode_share or has_dip


def _distances_disagree(orbits: Orbits) -> bool:
    """Whether the distance has come out where photometry, the user's value or the orbit alone makes it unlikely."""
    p = orbits.p.sum(axis=(0, 1))
    of_orbit = logsumexp([mode.log_p for mode in orbits.modes], axis=(0, 1)) - orbits.log_priors.sum(axis=0)
    return any(
        each.max() - logsumexp(each + np.log(p + 1e-300)) > DESCRIBING.tension
        for each in (*orbits.log_priors, of_orbit)
    )


def flags_of(posterior: Posterior, values: Columns, continuum: Continuum | None, outliers: np.ndarray) -> str:
    """The flags, parted by spaces. `outliers` says of each likely member with a velocity whether that misses."""
    flags = {
        "cut_by_footprint": _is_cut(posterior.fit),
        "folds_back": _folds_back(posterior.fit),
        "two_modes": _has_two_modes(posterior.orbits),
        "velocities_disagree": outliers.sum() > DESCRIBING.disagreeing_share * len(outliers),
        "distances_disagree": _distances_disagree(posterior.orbits),
        "maybe_unbound": np.isinf(values["apocentre"]).mean() > DESCRIBING.second_mode_share,
    }
    for axis, name in enumerate(("width", "dispersion")):
        value = posterior.fit.model.profile[axis]
        flags[f"{name}_at_bound"] = (
            not _NEAR_BOUND * MODEL.least_profile[axis] < value < MODEL.most_profile[axis] / _NEAR_BOUND
        )
    if continuum:
        faintest = posterior.fit.sources.config.mag_limit - np.median(modulus(values["distance"]))
        flags["giants_only"] = bool(faintest < DESCRIBING.giants_mag)
        at_bound = np.isin(values["node_mh"], continuum.limits[0]).mean() > DESCRIBING.bound_share
        flags |= {"fixed_isochrone": continuum.is_fixed, "mh_at_bound": at_bound and not continuum.is_fixed}
    return " ".join(name for name, is_raised in flags.items() if is_raised)
