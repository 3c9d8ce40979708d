"""What the catalogue says of a stream, with errors from draws of its fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sf_dask.dynamics.frames import galactic_to_icrs, pm_galactic_to_icrs, to_observed
from sf_dask.dynamics.properties import orbit_properties
from sf_dask.streams.fit.evaluation import Evaluation, ridge
from sf_dask.streams.fit.model import Model, Sources, basis, displaced
from sf_dask.streams.fit.optimise import moved, normal_equations, objective
from sf_dask.streams.fit.track import Points, Track
from sf_dask.streams.rules import FITTING

N_POINTS = 101

Columns = dict[str, np.ndarray]


class Description(NamedTuple):
    values: dict[str, float]
    track: Columns
    stars: Columns  # every star with some chance of belonging


def _states(points: Points, sources: Sources) -> np.ndarray:
    galaxy = sources.galaxy
    return np.hstack(
        [points.unit_vector * points.distance[:, None] + galaxy.sun_position, points.velocity + galaxy.sun_velocity]
    )


def _observe(model: Model, sources: Sources, unit_vector: np.ndarray) -> tuple[Columns, dict[str, float]]:
    """A model where it passes the given directions, and the properties of its orbit at their middle."""
    track = Track(sources.galaxy, model.state, model.extent[0] - 5, model.extent[1] + 5)
    on_orbit = track.closest(unit_vector, track.nearest_segments(unit_vector))
    states = _states(displaced(on_orbit, basis(on_orbit.arc) @ model.departures.T), sources)
    properties = orbit_properties(sources.galaxy, _states(on_orbit, sources)[[N_POINTS // 2]])
    values = {name: float(value[0]) for name, value in properties._asdict().items()}
    values["length_kpc"] = float(np.linalg.norm(np.diff(states[:, :3], axis=0), axis=1).sum())
    return to_observed(sources.galaxy, states)._asdict(), values


def _spread(draws: Sequence[float] | np.ndarray) -> np.ndarray:
    """Half of the central 68%, which an unbound draw or two cannot make infinite."""
    low, high = np.quantile(np.minimum(draws, 1e9), [0.16, 0.84], axis=0)
    return (high - low) / 2


def _grid_error(values: np.ndarray, evidences: np.ndarray) -> float:
    """The spread of the likelihood over the grid, and the grid's own step. One value tells nothing."""
    steps = np.diff(np.unique(values))
    if not len(steps):
        return np.nan
    weights = np.exp(evidences - evidences.max())
    return float(
        np.sqrt(np.average((values - values[evidences.argmax()]) ** 2, weights=weights) + np.median(steps) ** 2 / 12)
    )


def describe(fit: Evaluation, ssps: np.ndarray, evidences: np.ndarray) -> Description:
    """A fit's values, track and likely members. `ssps` has a row of [M/H] and age for each SSP."""
    model, sources, weights = fit.model, fit.sources, fit.weights
    arcs = np.linspace(*model.extent, N_POINTS)
    unit_vector = ridge(fit.track, model, arcs).unit_vector
    track, values = _observe(model, sources, unit_vector)
    factor = np.linalg.cholesky(normal_equations(fit, weights)[0])
    steps = np.linalg.solve(factor.T, np.random.default_rng(0).standard_normal((len(factor), FITTING.error_draws))).T
    tracks, draws = zip(*(_observe(moved(model, step), sources, unit_vector) for step in steps), strict=True)
    for name in "distance", "pm_l_cosb", "pm_b", "radial_velocity":
        track[f"{name}_error"] = _spread(np.array([drawn[name] for drawn in tracks]))
    values |= {f"{name}_error": float(_spread([drawn[name] for drawn in draws])) for name in values}
    track["ra"], track["dec"] = galactic_to_icrs(track["l"], track["b"])
    track["pmra"], track["pmdec"] = pm_galactic_to_icrs(track["l"], track["b"], track["pm_l_cosb"], track["pm_b"])
    track["angle"] = arcs - arcs[0]

    chance = weights > FITTING.least_chance
    stars = {"row": fit.sample.near.rows[chance], "odds": fit.odds[chance], "stream_angle": fit.arc[chance] - arcs[0]}
    for name in "distance", "distance_error", "radial_velocity", "radial_velocity_error":
        stars[f"stream_{name}"] = np.interp(fit.arc[chance], arcs, track[name])
    for name in "distance", "distance_error":
        values[name] = float(np.average(stars[f"stream_{name}"], weights=weights[chance]))

    length, end_error = float(np.ptp(arcs)), np.sqrt(2) / fit.density
    width_share = np.hypot((2 * weights.sum()) ** -0.5, values["distance_error"] / values["distance"])
    values["length_kpc_error"] = float(np.hypot(values["length_kpc_error"], values["length_kpc"] * end_error / length))
    values |= {
        "length_deg": length,
        "length_deg_error": end_error,
        "width_deg": fit.width_deg,
        "score": objective(fit),
    }
    values |= {
        "width_pc": 1000 * model.width_kpc,
        "width_pc_error": 1000 * model.width_kpc * width_share,
        "dispersion": model.dispersion_kms,
    }
    for name, column in zip(("mh", "age"), ssps.T, strict=True):
        values |= {name: float(column[model.ssp]), f"{name}_error": _grid_error(column, evidences)}
    return Description(values, track, stars)


def share_out(descriptions: list[Description], min_membership: float) -> Columns:
    """For each star near any stream: its likeliest stream, its chance of belonging, and what that predicts."""
    stars = {name: np.concatenate([each.stars[name] for each in descriptions]) for name in descriptions[0].stars}
    stars["stream"] = np.repeat(np.arange(len(descriptions)), [len(each.stars["row"]) for each in descriptions])
    order = np.lexsort((-stars["odds"], stars["row"]))
    starts = np.unique(stars["row"][order], return_index=True)[1]
    all_odds = np.add.reduceat(stars["odds"][order], starts)
    best = {name: values[order[starts]] for name, values in stars.items()}
    membership = best.pop("odds") / (1 + all_odds)
    member = membership > min_membership
    predicted = {name: np.where(member, values, np.nan) for name, values in best.items() if name.startswith("stream_")}
    return predicted | {"row": best["row"], "membership": membership, "stream": np.where(member, best["stream"], -1)}
