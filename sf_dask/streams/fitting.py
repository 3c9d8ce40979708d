"""Fit a stream by expectation-maximisation, and follow it along the sky until it fades."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from sf_dask.dynamics.frames import to_galactocentric, to_observed
from sf_dask.paging import chosen_from
from sf_dask.search.layout import DM_PER_LN
from sf_dask.streams.evaluation import LEAST_RATIO, Evaluation, best_density, corridor
from sf_dask.streams.model.parameters import DEPARTURE_PRIOR, KNOTS, Model, Profile, basis, departures_at, displaced
from sf_dask.streams.model.track import Track
from sf_dask.streams.rules import FITTING, MODEL, VETTING
from sf_dask.streams.sample import NO_ROWS, Sources
from sf_dask.streams.sheet import against_sheet

_NUDGES = np.array([1e-3, 1e-3, 1e-3, 0.05, 0.05, 0.05])  # kpc and km/s, for derivatives
_MEMBERS_A_PIECE = 2_000
_PROFILE_BOUNDS = np.log([MODEL.least_profile, MODEL.most_profile])
_DM_SHIFTS = np.linspace(-FITTING.ssp_shift_mag, FITTING.ssp_shift_mag, 31)


def jacobian(now: Evaluation, places: np.ndarray) -> np.ndarray:
    """(star, observable, parameter): how these stars' residuals change with the anchor's state, and with each
    departure at the star itself."""
    model, sample, residuals = now.model, now.sample.where(places), now.residuals[:, places]
    low, high = model.extent[0] - FITTING.look_ahead_deg, model.extent[1] + FITTING.look_ahead_deg
    track = Track(now.sources.galaxy, model.state + np.vstack([np.zeros(6), np.diag(_NUDGES)]), low, high)
    segments = track.nearest_segments(sample.unit_vector)
    on_orbit, *nudged = (track.closest(sample.unit_vector, segments, orbit) for orbit in range(1 + len(_NUDGES)))
    departures, steps = departures_at(model, on_orbit.arc), 0.01 * DEPARTURE_PRIOR
    points = [displaced(each, departures) for each in nudged]
    points += [displaced(on_orbit, departures + step) for step in np.diag(steps)]
    return (np.array([sample.residuals(each) for each in points]) - residuals).T / np.append(_NUDGES, steps)


def _sums_over(now: Evaluation, places: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What these stars add to the normal equations. A knot's slope is its departure's, times its bump at the star."""
    slopes, bumps, misfits = jacobian(now, places), basis(now.arc[places]), now.residuals[:, places]
    misfits[3] += now.moduli[places]
    weighed = np.swapaxes(slopes * (now.precisions[:, places] * weights[places]).T[:, :, None], 1, 2)
    own, pulls = weighed @ slopes, -(weighed @ misfits.T[:, :, None])[:, :, 0]
    n_kinds, size = len(DEPARTURE_PRIOR), now.model.departures.size
    mixed = (own[:, :6, 6:].reshape(len(own), -1).T @ bumps).reshape(6, size)
    knots = np.zeros((n_kinds, len(KNOTS), n_kinds, len(KNOTS)))
    for one, other in zip(*np.triu_indices(n_kinds), strict=True):
        knots[one, :, other] = knots[other, :, one] = (bumps.T * own[:, 6 + one, 6 + other]) @ bumps
    precision = np.block([[own[:, :6, :6].sum(axis=0), mixed], [mixed.T, knots.reshape(size, size)]])
    return precision, np.append(pulls[:, :6].sum(axis=0), pulls[:, 6:].T @ bumps)


def normal_equations(now: Evaluation, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The precision matrix of the parameters, and the pull on them."""
    prior = np.concatenate([FITTING.step_prior, np.repeat(DEPARTURE_PRIOR, len(KNOTS))]) ** -2.0
    precision, pull = np.diag(prior), -prior * np.concatenate([np.zeros(6), now.model.departures.ravel()])
    members = np.flatnonzero(weights > FITTING.least_weight)
    for start in range(0, len(members), _MEMBERS_A_PIECE):
        more_precision, more_pull = _sums_over(now, members[start : start + _MEMBERS_A_PIECE], weights)
        precision, pull = precision + more_precision, pull + more_pull
    ahead = now.track.at(np.zeros(1)).ahead[0]  # the anchor must not slide along its orbit: arcs count from it
    precision[:3, :3] += np.outer(ahead, ahead) / FITTING.anchor_kpc**2
    return precision, pull


def moved(model: Model, step: np.ndarray) -> Model:
    """The model after a step in its state and departures."""
    return replace(
        model, state=model.state + step[:6], departures=model.departures + step[6:].reshape(model.departures.shape)
    )


def objective(now: Evaluation) -> float:
    """The evidence, less the prior's cost of the departures."""
    return now.evidence - 0.5 * float(((now.model.departures.T / DEPARTURE_PRIOR) ** 2).sum())


def _step_orbit(now: Evaluation, forced: np.ndarray | None = None) -> Evaluation:
    """One Gauss-Newton step. Stars in `forced` count as members whatever the model says."""
    weights = now.weights if forced is None else np.maximum(now.weights, forced)
    if weights.sum() < 1:
        return now
    step = np.linalg.solve(*normal_equations(now, weights))
    for share in FITTING.step_shares:
        after = Evaluation(moved(now.model, share * step), now.sample, now.sources)
        if forced is not None or objective(after) > objective(now) - FITTING.tolerated_loss:
            return after
    return now


def _with_best_profile(now: Evaluation) -> Model:
    start = np.log(now.model.profile)
    bounds = np.clip([start - FITTING.profile_step, start + FITTING.profile_step], *_PROFILE_BOUNDS).T
    at_widest = now.sample.log_kinematics(now.residuals, now.points.distance, Profile(*np.exp(bounds[:, 1])))
    near = np.flatnonzero(now.inside & (at_widest + now.log_photometry > np.log(LEAST_RATIO)))
    sample, residuals = now.sample.where(near), chosen_from(now.residuals, near, axis=1)
    dm, distance, var_depth = -residuals[3], now.points.distance[near], now.var_depth[near]

    # A finite difference changes only one of these two.
    @lru_cache(maxsize=5)
    def kinematics(*shape: float) -> np.ndarray:
        return sample.log_kinematics(residuals, distance, Profile(*shape))

    @lru_cache(maxsize=2)
    def photometry(binary_odds: float, faint_share: float) -> np.ndarray:
        profile = Profile(binary_odds=binary_odds, faint_share=faint_share)
        return sample.photometry(now.model.ssp, dm, var_depth, profile)[0]

    def cost(logs: np.ndarray) -> float:
        profile = Profile(*np.exp(logs).tolist())
        ratios = np.exp(np.minimum(kinematics(*profile[:4]) + photometry(*profile[4:]), 30))
        return now.sources.profile_cost(profile) - best_density(ratios, now.length)[1]

    best = minimize(cost, start, bounds=bounds, options={"ftol": 1e-4, "eps": 1e-3}).x
    return replace(now.model, profile=Profile(*np.exp(best).tolist()))


def is_at_bound(model: Model) -> bool:
    """Whether a model is as wide or as hot as a stream's may be."""
    most = Profile(*MODEL.most_profile)
    return max(model.width_kpc / most.width_kpc, model.dispersion_kms / most.dispersion_kms) > VETTING.bound_share


def _settle(now: Evaluation, n_steps: int) -> Evaluation:
    for _ in range(n_steps):
        now = _step_orbit(now)
    return now


def follow(model: Model, sources: Sources, excluded: np.ndarray, forced: np.ndarray | None = None) -> Evaluation:
    """Fit and grow until neither the ends nor the evidence change. `forced` are rows known to be members."""
    if forced is not None:
        now = Evaluation(model, corridor(model, sources, excluded, forced), sources)
        for _ in range(2 * FITTING.steps_per_round):
            now = _step_orbit(now, FITTING.forced_weight * np.isin(now.sample.near.rows, forced))
        model = now.model
    evidence = -np.inf
    for _ in range(FITTING.most_rounds):
        now = Evaluation(model, sample := corridor(model, sources, excluded), sources)
        if sources.has_sheet:
            sample, counts = against_sheet(now)
            now = Evaluation(model, sample.where(counts), sources)
        now = _settle(now, FITTING.steps_per_round)
        if now.weights.sum() < 1:
            break
        now = Evaluation(_with_best_profile(now), sample, sources)
        if is_at_bound(now.model):  # a broad body could hold it for minutes
            break
        model = now.with_best_extent()
        if (
            np.allclose(model.extent, now.model.extent, atol=FITTING.settled_deg)
            and now.evidence < evidence + FITTING.settled_gain
        ):
            break
        evidence = now.evidence
    return now


def evidence_by_ssp(now: Evaluation) -> tuple[np.ndarray, np.ndarray]:
    """Each SSP's evidence on the present track, at the shift in distance modulus that suits it; and that shift."""
    near = now.inside & (now.log_kinematics > now.log_kinematics.max(initial=0) - FITTING.ssp_log_range)
    sample, dm, var_depth, table = now.sample.where(near), -now.residuals[3, near], now.var_depth[near], []
    for ssp in range(len(now.sources.populations)):
        logs = (
            sample.photometry(ssp, dm + shift, var_depth, now.model.profile)[0] + now.log_kinematics[near]
            for shift in _DM_SHIFTS
        )
        table.append([best_density(np.exp(np.minimum(log, 30)), now.length)[1] for log in logs])
    return np.max(table, axis=1), _DM_SHIFTS[np.argmax(table, axis=1)]


def _compare_ssps(now: Evaluation) -> tuple[Evaluation, np.ndarray]:
    """The fit of the best SSP, and each SSP's evidence. The leading ones get an orbit of their own."""
    evidences, shifts = evidence_by_ssp(now)
    fits, galaxy = {}, now.sources.galaxy
    now = Evaluation(now.model, now.sample.where(now.log_kinematics > FITTING.least_log_ratio), now.sources)
    anchor = to_observed(galaxy, now.model.state)
    for ssp in dict.fromkeys([*np.argsort(-evidences)[: FITTING.refitted_ssps].tolist(), now.model.ssp]):
        state = to_galactocentric(galaxy, *anchor._replace(distance=anchor.distance * np.exp(shifts[ssp] / DM_PER_LN)))
        fit = Evaluation(replace(now.model, ssp=ssp, state=state), now.sample, now.sources)
        for _ in range(FITTING.steps_per_round):
            fit = _step_orbit(fit, now.weights)
        fits[ssp] = _settle(fit, FITTING.steps_per_round)
    best = max(fits.values(), key=objective)
    evidences += objective(best) - evidences.max()
    evidences = np.minimum(evidences, min(map(objective, fits.values())))
    evidences[list(fits)] = [objective(fit) for fit in fits.values()]
    return best, evidences


def choose_ssp(now: Evaluation) -> tuple[Evaluation, np.ndarray]:
    """The stream in its best SSP, and each SSP's score. Another SSP has other members, so follow it again."""
    evidences = np.zeros(1)
    for _ in range(FITTING.ssp_rounds if len(now.sources.populations) > 1 else 0):
        best, evidences = _compare_ssps(now)
        if best.model.ssp == now.model.ssp:
            break
        now = follow(best.model, now.sources, NO_ROWS)
    return now, evidences + objective(now) - evidences[now.model.ssp]
