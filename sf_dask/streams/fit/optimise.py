"""Fit a stream by expectation-maximisation, and follow it along the sky until it fades."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from sf_dask.dynamics.frames import to_galactocentric, to_observed
from sf_dask.search.layout import DM_PER_LN
from sf_dask.streams.fit.evaluation import NUDGES, Evaluation, best_density, corridor
from sf_dask.streams.fit.model import DEPARTURE_PRIOR, KNOTS, NO_ROWS, Model, Profile, Sources, displaced
from sf_dask.streams.fit.sheet import against_sheet
from sf_dask.streams.rules import FITTING, MODEL, VETTING

_PROFILE_BOUNDS = np.log([MODEL.least_profile, MODEL.most_profile])
_DM_SHIFTS = np.linspace(-FITTING.ssp_shift_mag, FITTING.ssp_shift_mag, 31)


def jacobian(now: Evaluation) -> np.ndarray:
    """(observable, star, parameter): how the residuals change with the anchor's state and each departure."""
    sample, columns = now.sample, []
    for orbit, nudge in enumerate(NUDGES, start=1):
        points = displaced(now.track.closest(sample.unit_vector, now.segments, orbit), now.departures)
        columns.append(((sample.residuals(points) - now.residuals) / nudge)[:, :, None])
    for nudge, direction in zip(0.01 * DEPARTURE_PRIOR, np.eye(len(DEPARTURE_PRIOR)), strict=True):
        moved = sample.residuals(displaced(now.on_orbit, now.departures + nudge * direction))
        columns.append(((moved - now.residuals) / nudge)[:, :, None] * now.bumps)
    return np.concatenate(columns, axis=2)


def normal_equations(now: Evaluation, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The precision matrix of the parameters, and the pull on them."""
    members = Evaluation(now.model, now.sample.where(weights > FITTING.least_weight), now.sources)
    slopes = jacobian(members).reshape(-1, 6 + now.model.departures.size)
    pulls = (members.precisions * weights[weights > FITTING.least_weight]).ravel()
    prior = np.concatenate([FITTING.step_prior, np.repeat(DEPARTURE_PRIOR, len(KNOTS))]) ** -2.0
    offsets = np.concatenate([np.zeros(6), now.model.departures.ravel()])
    precision = (slopes.T * pulls) @ slopes + np.diag(prior)
    ahead = now.track.at(np.zeros(1)).ahead[0]  # the anchor must not slide along its orbit: arcs count from it
    precision[:3, :3] += np.outer(ahead, ahead) / FITTING.anchor_kpc**2
    return precision, -slopes.T @ (pulls * members.misfits.ravel()) - prior * offsets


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
    sample, near = now.sample.where(now.inside), now.inside
    residuals, distance = now.residuals[:, near], now.points.distance[near]

    def cost(logs: np.ndarray) -> float:
        profile = Profile(*np.exp(logs))
        photometry = sample.photometry(now.model.ssp, -residuals[3], now.var_depth[near], profile)[0]
        ratios = np.exp(np.minimum(sample.kinematics(residuals, distance, profile)[0] + photometry, 30))
        return now.sources.profile_cost(profile) - best_density(ratios, now.length)[1]

    start = np.log(now.model.profile)
    bounds = np.clip([start - FITTING.profile_step, start + FITTING.profile_step], *_PROFILE_BOUNDS).T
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
    sample, dm, table = now.sample.where(near), -now.residuals[3, near], []
    for ssp in range(len(now.sources.populations)):
        logs = (
            sample.photometry(ssp, dm + shift, now.var_depth[near], now.model.profile)[0] + now.log_kinematics[near]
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
