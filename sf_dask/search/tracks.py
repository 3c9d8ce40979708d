"""Leapfrog for a bundle of sixteen trial orbits through one star, one to a lane (paper, section 3.1.2).

A node holds the direction from the Sun, 1 / distance, and the heliocentric velocity over K x distance. All
are linear along the sky track of a uniformly moving star, so only gravity limits the step.
"""

from typing import Any, NamedTuple

import numpy as np

from sf_dask.dynamics.frames import K
from sf_dask.dynamics.table import N_R, N_Z, SCALE_KPC
from sf_dask.jit import hot, hot_inline
from sf_dask.search.layout import AXIS_X, DM_PER_LN, TRIAL_DM, TRIAL_PM_A, TRIAL_PM_B, TRIAL_RV, Setup, X
from sf_dask.search.simd.lanes import WIDTH, Lanes, aligned_zeros
from sf_dask.search.simd.operations import (
    bits,
    clip,
    cross,
    dot,
    exp,
    floor,
    load,
    maximum,
    minimum,
    scaled,
    shifted,
    spread,
    sqrt,
    store,
    where,
)
from sf_dask.search.simd.shuffles import gather

DIRECTION, INVERSE_DISTANCE, MOTION, ARC = 0, 3, 4, 7
NODE_ROWS = 8
CHORD, INVERSE_CHORD2 = 8, 11  # a path adds the step to the next direction, and 1 / its square
PATH_ROWS = 12
MAX_STEPS = 400  # each way; the star's own node is at this index

# How much of each time scale one step may take, as a multiple of the step on the sky.
_ORBITAL_SHARE = 1.3
_VERTICAL_SHARE = 6.0
_APPROACH_SHARE = 6.0
_DISC_HEIGHT_KPC = 0.1
_END_ON_SHARE, _MOST_END_ON = 0.04, 4.0  # steps shrink from 5 times the speed across the sky, by up to half
_ROUGH_DEPTH = 1.22  # a rough track ends once its distance has changed by this factor


class Bundle(NamedTuple):
    trials: np.ndarray  # (4, lane)
    nodes: np.ndarray  # (node, row, lane)
    ends: np.ndarray  # (first and last node, lane)


def empty_bundle() -> Bundle:
    shapes = (4, WIDTH), (2 * MAX_STEPS + 1, NODE_ROWS, WIDTH), (2, WIDTH)
    return Bundle(*(aligned_zeros(shape) for shape in shapes))


@hot_inline
def vector_at(values: np.ndarray, row: int) -> Any:
    return values[row], values[row + 1], values[row + 2]


@hot_inline
def _bilinear(forces: np.ndarray, corner: Lanes, du: Lanes, dw: Lanes) -> Lanes:
    inner, outer = gather(forces, corner), gather(forces, corner + 2 * N_Z)
    inner += dw * (gather(forces, corner + 2) - inner)
    outer += dw * (gather(forces, corner + (2 * N_Z + 2)) - outer)
    return inner + du * (outer - inner)


@hot_inline
def _acceleration(forces: np.ndarray, position: Any, rough: bool) -> Any:
    """`dynamics.table.acceleration` for lanes. A rough lookup takes the nearest node."""
    x, y, z = position
    radius2 = x * x + y * y
    radius = sqrt(radius2)
    height = sqrt(abs(z) / (abs(z) + SCALE_KPC))
    u = clip(sqrt(radius / (radius + SCALE_KPC)) * N_R, 0.0, N_R - 1.001)
    w = clip(where(z < 0.0, -height, height) * N_R + N_Z // 2, 0.0, N_Z - 1.001)
    if rough:
        corner = (floor(u + 0.5) * N_Z + floor(w + 0.5)) * 2.0
        radial, vertical = gather(forces, corner), gather(forces, corner + 1.0)
    else:
        i, j = floor(u), floor(w)
        corner = (i * N_Z + j) * 2.0
        radial, vertical = (_bilinear(forces, corner, u - i, w - j), _bilinear(forces, corner + 1.0, u - i, w - j))
    inverse = 1.0 / (radius2 + z * z + 1.0)
    return x * radial * inverse, y * radial * inverse, vertical * sqrt(inverse)


@hot_inline
def _steps_per_time(
    position: Any, velocity: Any, pull: Any, seen: Any, inverse_distance_kpc: Lanes, rough: bool
) -> Lanes:
    """The fastest of the rates that limit a step, for a step of one radian."""
    speed2, radius2 = dot(velocity, velocity), dot(position, position) + 0.01
    along = dot(velocity, seen)
    on_sky2 = (
        maximum(speed2 - along * along, speed2 * _APPROACH_SHARE**-2) * inverse_distance_kpc * inverse_distance_kpc
    )
    if rough:
        return sqrt(maximum(on_sky2, (speed2 + 4e4) / radius2 * (2 * _ORBITAL_SHARE) ** -2))
    orbital2 = maximum(sqrt(dot(pull, pull) * radius2), speed2) / radius2 * _ORBITAL_SHARE**-2
    # Seen end on, a small error on the sky moves the closest point far along the line of sight.
    orbital2 *= clip(_END_ON_SHARE * speed2 / (abs(speed2 - along * along) + 1e-3), 1.0, _MOST_END_ON)
    height = abs(position[2]) + _DISC_HEIGHT_KPC
    vertical2 = (velocity[2] * velocity[2] + 4.0 * abs(pull[2]) * height) / (height * height)
    return sqrt(maximum(maximum(on_sky2, orbital2), vertical2 * _VERTICAL_SHARE**-2))


@hot_inline
def _write_node(nodes: np.ndarray, node: int, seen: Any, inverse_distance_kpc: Lanes, motion: Any, arc: Lanes) -> None:
    for axis in range(3):
        store(nodes, (node, DIRECTION + axis, 0), seen[axis])
        store(nodes, (node, MOTION + axis, 0), motion[axis])
    store(nodes, (node, INVERSE_DISTANCE, 0), inverse_distance_kpc)
    store(nodes, (node, ARC, 0), arc)


@hot_inline
def node_vector(nodes: np.ndarray, node: int, row: int) -> Any:
    return load(nodes, (node, row, 0)), load(nodes, (node, row + 1, 0)), load(nodes, (node, row + 2, 0))


@hot_inline
def _follow(
    bundle: Bundle, forces: np.ndarray, setup: Setup, start: Any, way: int, length: float, rough: bool
) -> Lanes:
    """Integrate one way, until each lane has run its length or its time, or has left the distance limits."""
    position, velocity, pull = start
    node = MAX_STEPS
    seen, motion = node_vector(bundle.nodes, node, DIRECTION), node_vector(bundle.nodes, node, MOTION)
    inverse_distance_kpc = first_nearness = load(bundle.nodes, (node, INVERSE_DISTANCE, 0))
    arc, time_left, end = spread(0.0), spread(setup.max_time), spread(node)
    running = time_left > 0.0
    step = 0.36 * length if rough else setup.step
    while bits(running) and 0 < node < 2 * MAX_STEPS:
        node += way
        duration = minimum(
            step / _steps_per_time(position, velocity, pull, seen, inverse_distance_kpc, rough), time_left
        )
        dt = where(running, duration * way, 0.0)
        velocity = shifted(velocity, pull, 0.5 * dt)
        position = shifted(position, velocity, dt)
        pull = _acceleration(forces, position, rough)
        velocity = shifted(velocity, pull, 0.5 * dt)

        offset = shifted(position, setup.sun_position, -1.0)
        new_nearness = 1.0 / sqrt(dot(offset, offset))
        new_motion = scaled(shifted(velocity, setup.sun_velocity, -1.0), new_nearness * (1 / K))
        moved = shifted(scaled(offset, new_nearness), seen, -1.0)
        angle = sqrt(dot(moved, moved))
        share = minimum((length - arc) / (angle + 1e-12), 1.0)  # the last step is cut at the length
        seen = shifted(seen, moved, share)
        norm = 1.0 / sqrt(dot(seen, seen))
        seen = scaled(seen, norm)
        inverse_distance_kpc = (inverse_distance_kpc + share * (new_nearness - inverse_distance_kpc)) * norm
        motion = scaled(shifted(motion, shifted(new_motion, motion, -1.0), share), norm)
        arc += share * angle
        time_left -= duration
        _write_node(bundle.nodes, node, seen, inverse_distance_kpc, motion, arc * way)
        end = where(running, node, end)
        in_range = (inverse_distance_kpc < 1 / setup.min_distance) & (inverse_distance_kpc > 1 / setup.max_distance)
        if rough:
            in_range &= (inverse_distance_kpc < _ROUGH_DEPTH * first_nearness) & (
                inverse_distance_kpc * _ROUGH_DEPTH > first_nearness
            )
        running &= (share >= 1.0) & (time_left > 0.0) & in_range
    return end


@hot
def shoot(bundle: Bundle, star: np.ndarray, forces: np.ndarray, setup: Setup, length: float, rough: bool) -> None:
    """Integrate the bundle's trials from the entry `star`, for `length` on the sky each way."""
    seen = scaled(vector_at(star, X), spread(1.0))
    axis_a = vector_at(star, AXIS_X)
    distance = exp((load(bundle.trials, (TRIAL_DM, 0)) - 10.0) * (1 / DM_PER_LN))
    motion = scaled(seen, load(bundle.trials, (TRIAL_RV, 0)) / (K * distance))
    motion = shifted(motion, axis_a, load(bundle.trials, (TRIAL_PM_A, 0)))
    motion = shifted(motion, cross(vector_at(star, X), axis_a), load(bundle.trials, (TRIAL_PM_B, 0)))
    _write_node(bundle.nodes, MAX_STEPS, seen, 1.0 / distance, motion, spread(0.0))
    position = shifted(setup.sun_position, seen, distance)
    start = (position, shifted(setup.sun_velocity, motion, K * distance), _acceleration(forces, position, rough))
    for side in range(2):
        store(bundle.ends, (side, 0), _follow(bundle, forces, setup, start, 2 * side - 1, length, rough))


@hot
def take_path(bundle: Bundle, lane: int, path: np.ndarray) -> int:
    """Copy one lane's nodes, in order of time, to the rows of `path`. Returns how many there are."""
    first, last = int(bundle.ends[0, lane]), int(bundle.ends[1, lane])
    for node in range(first, last + 1):
        for row in range(NODE_ROWS):
            path[node - first, row] = bundle.nodes[node, row, lane]
    for node in range(last - first):
        chord = shifted(vector_at(path[node + 1], DIRECTION), vector_at(path[node], DIRECTION), np.float32(-1))
        for axis in range(3):
            path[node, CHORD + axis] = chord[axis]
        path[node, INVERSE_CHORD2] = np.float32(1) / (dot(chord, chord) + np.float32(1e-20))
    return last - first + 1
