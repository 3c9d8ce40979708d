"""Each draw of a stream's posterior, as the quantities that the catalogue reports."""

from typing import NamedTuple

import numpy as np

from sf_dask.dynamics.frames import pm_galactic_to_icrs, to_observed
from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.properties import orbit_properties
from sf_dask.populations.continuum import Continuum
from sf_dask.populations.light import light_of
from sf_dask.search.filter import modulus
from sf_dask.streams.model.parameters import Model, on_ridge
from sf_dask.streams.model.track import Points, Track
from sf_dask.streams.posterior.photometry import Scan
from sf_dask.streams.posterior.problem import MODULUS
from sf_dask.streams.posterior.rules import DESCRIBING, PHOTOMETRY
from sf_dask.streams.posterior.sampling import Posterior

Columns = dict[str, np.ndarray]


class Draws(NamedTuple):
    """The first axis of every column is the draw."""

    values: Columns
    tracks: Columns


def _states(points: Points, galaxy: Galaxy) -> np.ndarray:
    positions = points.unit_vector * points.distance[:, None] + galaxy.sun_position
    return np.hstack([positions, points.velocity + galaxy.sun_velocity])


def _observe(model: Model, galaxy: Galaxy, named: Galaxy, towards: np.ndarray) -> tuple[Columns, Columns]:
    """A model's orbit, and its track where it passes some directions. Energy is in the named potential, to compare."""
    track = Track(galaxy, model.state, model.extent[0] - 5, model.extent[1] + 5)
    on_orbit = track.closest(towards, track.nearest_segments(towards))
    states = _states(on_ridge(model, on_orbit), galaxy)
    values = {name: value[0] for name, value in orbit_properties(galaxy, model.state[None])._asdict().items()}
    values["energy"] = orbit_properties(named, model.state[None]).energy[0]
    values["length_kpc"] = np.linalg.norm(np.diff(states[:, :3], axis=0), axis=1).sum()
    seen = to_observed(galaxy, states)
    pmra, pmdec = pm_galactic_to_icrs(seen.l, seen.b, seen.pm_l_cosb, seen.pm_b)
    return values, {name: getattr(seen, name) for name in seen._fields[2:]} | {"pmra": pmra, "pmdec": pmdec}


def _stacked(rows: tuple[Columns, ...]) -> Columns:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def draw_orbits(posterior: Posterior, parameters: np.ndarray, towards: np.ndarray, shares: np.ndarray) -> Draws:
    """`towards` are the points of the track, and `shares` are those of the members at each."""
    problem = posterior.orbits.problem
    values, tracks = map(
        _stacked, zip(*(_observe(*problem.model_at(x, True), problem.galaxy, towards) for x in parameters), strict=True)
    )
    values |= {name: tracks[name] @ shares for name in ("distance", "radial_velocity")}
    return Draws(values | {"shift": parameters[:, MODULUS] - problem.start[MODULUS]}, tracks)


def draw_populations(
    draws: Draws, scan: Scan, continuum: Continuum, shares: np.ndarray, mag_limit: float, rng: np.random.Generator
) -> Columns:
    """An SSP for each draw, and the mass and light that follow. The draws must hold a density, length and width."""
    values, rows = draws.values, []
    typical = np.searchsorted(np.cumsum(shares), (np.arange(9) + 0.5) / 9)
    for number, shift in enumerate(values["shift"]):
        choice = scan.choose(shift, rng)
        node = continuum.nodes[choice.node]
        mh, age = np.clip(node + np.nan_to_num(continuum.steps) * rng.uniform(-0.5, 0.5, 2), *continuum.limits.T)
        density, length, width = (values[name][number] for name in ("density", "length_deg", "width_deg"))
        moduli = modulus(draws.tracks["distance"][number, typical])
        light = light_of(continuum.pieces[choice.node], age, moduli, density * length, mag_limit, 4 * width * length)
        rows.append(light._asdict() | {"mh": mh, "age": age, "node_mh": node[0]})
    drawn, n_draws = _stacked(tuple(rows)), len(rows)
    drawn["stellar_mass"] *= np.exp(DESCRIBING.mass_error * rng.standard_normal(n_draws))
    if np.isfinite(continuum.steps[0]):
        drawn["mh"] += PHOTOMETRY.own_mh_error * rng.standard_normal(n_draws)
    return drawn
