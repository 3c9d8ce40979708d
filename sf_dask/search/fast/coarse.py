"""The coarse grid of `fast`: a few directions on the sky, each a rough bundle with a velocity to a lane.

A star's errors in distance and proper motion mostly turn its track on the sky. So one axis, the direction,
stands for both, and each direction takes their most probable values.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sf_dask.dynamics.frames import K
from sf_dask.jit import hot, hot_inline
from sf_dask.search.field.footprint import is_covered
from sf_dask.search.index.envelope import ALONG, POLE, TOWARDS, Envelope, enclose, open_envelope, proper_motion
from sf_dask.search.layout import AXIS_X, DEGREES, DM_PER_LN, SEED_HIGH, SEED_LOW, SEED_SIGMA, TRIAL_RV, Setup, X
from sf_dask.search.scene import Scene, Workspace
from sf_dask.search.score import MIN_LENGTH_DEG, set_trial
from sf_dask.search.simd.lanes import WIDTH, aligned_zeros
from sf_dask.search.simd.operations import (
    bits,
    counting_from,
    cross,
    dot,
    greatest,
    least,
    load,
    log,
    maximum,
    scaled,
    shifted,
    spread,
    store,
    where,
)
from sf_dask.search.tracks import DIRECTION, INVERSE_DISTANCE, MAX_STEPS, MOTION, Bundle, node_vector, shoot, vector_at
from sf_dask.search.trials import central_trial, has_velocity, radial_speed_limit, sun_velocity
from sf_dask.search.tube import own_variances

MAX_TURNS = 7  # each way from the measured direction
MAX_DIRECTIONS = 2 * MAX_TURNS + 1
KNOTS = 5  # each way from the star
WIDTH_SHARE = 0.8  # most streams are narrower than the full tube
UNREACHED = 1e3

# The rows of a knot: the track at a set distance along its direction.
OFFSET, PM_ALONG, PM_ACROSS, MODULUS, VELOCITY = range(5)

_MAX_LENGTH = 10 / DEGREES  # a longer track would need a finer grid; refinement takes the rest
_DIRECTION_SPAN = 2.2  # in errors of the direction
_DIRECTION_STEP = 2.2  # in tube widths, at 0.6 of the length
_ENCLOSED_LANES = 0b1000010000100001


class Grid(NamedTuple):
    trials: np.ndarray  # (direction, column, lane)
    knots: np.ndarray  # (direction, knot, row, lane)
    lengths: np.ndarray  # (direction, lane): degrees in the footprint
    turns: np.ndarray  # (direction, 3): cosine and sine of the turn, and the star's own chi-squared
    lines: np.ndarray  # (direction, 3): its line of spread, along and across itself
    frame: np.ndarray


class Spacing(NamedTuple):
    """The size of a seed's grid, and the variances that it steps over."""

    n_directions: int
    length: float
    turn_step: float
    velocity_step: float
    along: tuple[float, float]  # the direction of motion, on the axes of the star's error ellipse
    var_along: float
    var_across: float
    var_dm: float


def empty_grid() -> Grid:
    shapes = (4, WIDTH), (2 * KNOTS + 1, 5, WIDTH), (WIDTH,), (3,), (3,)
    trials, knots, lengths, turns, lines = (aligned_zeros((MAX_DIRECTIONS, *shape)) for shape in shapes)
    return Grid(trials, knots, lengths, turns, lines, np.zeros(9, np.float32))


@hot_inline
def _observe(frame: np.ndarray, nodes: np.ndarray, node: int) -> Any:
    """A node's position along the frame, and the rows of a knot."""
    along, pole = vector_at(frame, ALONG), vector_at(frame, POLE)
    seen, pm = node_vector(nodes, node, DIRECTION), proper_motion(nodes, node)
    inverse_distance_kpc = load(nodes, (node, INVERSE_DISTANCE, 0))
    dm, velocity = (
        10.0 - DM_PER_LN * log(inverse_distance_kpc),
        K * dot(node_vector(nodes, node, MOTION), seen) / inverse_distance_kpc,
    )
    return dot(seen, along), (dot(seen, pole), dot(pm, along), dot(pm, pole), dm, velocity)


@hot
def _resample(bundle: Bundle, frame: np.ndarray, spacing: float, knots: np.ndarray) -> None:
    """Put every lane on the same knots. A lane that ends or turns back is UNREACHED from there on."""
    _, centre = _observe(frame, bundle.nodes, MAX_STEPS)
    for knot in range(2 * KNOTS + 1):
        for row in range(5):
            store(knots, (knot, row, 0), spread(UNREACHED) if row == OFFSET and knot != KNOTS else centre[row])
    for side in range(2):
        way, node, x, here = 2 * side - 1, MAX_STEPS, spread(0.0), centre
        steps_left = (load(bundle.ends, (side, 0)) - MAX_STEPS) * way
        while bits(steps_left > 0.0):
            node += way
            next_x, there = _observe(frame, bundle.nodes, node)
            next_x = next_x * (way / spacing)
            onward = (steps_left > 0.0) & (next_x > x)
            limit = where(steps_left > 1.0, next_x, next_x + 0.7)  # the last segment reaches a little further
            first, last = least(where(onward, x, 1e3)), greatest(where(onward, limit, 0.0))
            for knot in range(int(first) + 1, int(min(last, KNOTS)) + 1):
                inside, share = onward & (x < knot) & (limit >= knot), (knot - x) / (next_x - x)
                for row in range(5):
                    place = KNOTS + way * knot, row, 0
                    store(knots, place, where(inside, here[row] + share * (there[row] - here[row]), load(knots, place)))
            x, here, steps_left = next_x, there, where(onward, steps_left - 1.0, 0.0)


@hot_inline
def _covered_lengths(footprint: np.ndarray, frame: np.ndarray, spacing: float, knots: np.ndarray) -> Any:
    towards, along = vector_at(frame, TOWARDS), vector_at(frame, ALONG)
    early = bits(is_covered(footprint, shifted(towards, along, counting_from(0.25 - KNOTS) * spacing)))
    late = bits(is_covered(footprint, shifted(towards, along, counting_from(0.75 - KNOTS) * spacing)))
    length = spread(0.0)
    for interval in range(2 * KNOTS):
        reached = maximum(load(knots, (interval, OFFSET, 0)), load(knots, (interval + 1, OFFSET, 0))) < 1.0
        length += where(reached, ((early >> interval & 1) + (late >> interval & 1)) * 0.5 * spacing * DEGREES, 0.0)
    return maximum(length, MIN_LENGTH_DEG)


@hot_inline
def _set_velocities(trials: np.ndarray, seed: np.ndarray, trial: Any, setup: Setup) -> float:
    """Spread the lanes over the allowed radial velocities. Returns the step."""
    half = max(radial_speed_limit(seed, trial[0], trial[1], trial[2], setup), 0.0)
    if has_velocity(seed):
        half = min(setup.span * math.sqrt(own_variances(seed, trial[0], setup, 1.0)[3]), setup.escape_speed)
    set_trial(trials, 0, trial)
    store(trials, (TRIAL_RV, 0), trial[3] + counting_from(0.5 - WIDTH / 2) * (2 * half / WIDTH))
    return 2 * half / WIDTH


@hot_inline
def turned(vector: Any, cos: Any, sin: Any) -> Any:
    """A vector in a plane, on axes that are turned by an angle."""
    return vector[0] * cos + vector[1] * sin, vector[1] * cos - vector[0] * sin


@hot_inline
def _line_of_spread(trial: Any, sun: Any, first_axis: Any) -> Any:
    """The direction in which the proper motion grows as an orbit comes nearer, and the slope of an envelope.

    At a fixed angular momentum about the Sun, the star's share goes as 1 / distance^2, and the Sun's as 1 / distance.
    """
    pm_per_speed = math.exp((10 - trial[0]) / DM_PER_LN) / K
    growth = 2 * trial[1] + sun[0] * pm_per_speed + 1e-6, 2 * trial[2] + sun[1] * pm_per_speed
    a, b = turned(growth, first_axis[0], first_axis[1])
    size = math.sqrt(a * a + b * b)
    return a / size, b / size, -DM_PER_LN / max(size, 1.0)


@hot_inline
def _open_along(envelope: Envelope, seed: np.ndarray, along: Any, line: Any, length: float) -> None:
    """Both directions are on the axes of the star's error ellipse."""
    seen, axis_a = vector_at(seed, X), vector_at(seed, AXIS_X)
    axis_b = cross(seen, axis_a)
    on_sky = shifted(scaled(axis_a, along[0]), axis_b, along[1]), shifted(scaled(axis_a, line[0]), axis_b, line[1])
    open_envelope(envelope, seen, on_sky[0], on_sky[1], line[2], -length, length)


@hot
def _keep_direction(
    scene: Scene, work: Workspace, grid: Grid, direction: int, trial: Any, sun: Any, middle: Any, spacing: float
) -> None:
    """Put the bundle in the grid, in a frame along its own motion. `middle` is the direction of the envelope."""
    frame, pm_per_speed = work.envelope.frame, math.exp((10 - trial[0]) / DM_PER_LN) / K
    a, b = trial[1] + sun[0] * pm_per_speed + 1e-9, trial[2] + sun[1] * pm_per_speed
    speed = math.sqrt(a * a + b * b)
    a, b = a / speed, b / speed
    cos, sin = turned((a, b), middle[0], middle[1])
    grid.turns[direction, 0], grid.turns[direction, 1] = cos, sin
    for column, value in enumerate(_line_of_spread(trial, sun, (a, b))):
        grid.lines[direction, column] = value
    for axis in range(3):
        grid.frame[TOWARDS + axis] = frame[TOWARDS + axis]
        grid.frame[ALONG + axis], grid.frame[POLE + axis] = turned((frame[ALONG + axis], frame[POLE + axis]), cos, sin)
    for column in range(4):
        store(grid.trials, (direction, column, 0), load(work.bundle.trials, (column, 0)))
    _resample(work.bundle, grid.frame, spacing, grid.knots[direction])
    store(grid.lengths, (direction, 0), _covered_lengths(scene.footprint, grid.frame, spacing, grid.knots[direction]))


@hot
def lay_grid(scene: Scene, work: Workspace, grid: Grid, seed: np.ndarray) -> Spacing:
    """Integrate a seed's coarse grid, and wrap it in `work.envelope`."""
    setup, bundle = scene.setup, work.bundle
    centre, sun = central_trial(seed, setup), sun_velocity(seed, setup)
    _, var_a, var_b, _ = own_variances(seed, centre[0], setup, 1.0)
    var_dm, inverse_distance_kpc = seed[SEED_SIGMA] ** 2, math.exp((10 - centre[0]) / DM_PER_LN)
    a, b = centre[1] + sun[0] * inverse_distance_kpc / K + 1e-9, centre[2] + sun[1] * inverse_distance_kpc / K
    speed = math.hypot(a, b)
    a, b = a / speed, b / speed
    turn_by_dm = (sun[0] * b - sun[1] * a) * inverse_distance_kpc / (K * DM_PER_LN)
    var_across = var_a * b * b + var_b * a * a
    error = math.sqrt(var_across + var_dm * turn_by_dm**2)  # of the motion across the track

    length = min(setup.half_length, _MAX_LENGTH)
    widest = math.atan(_DIRECTION_SPAN * error / speed)
    step = max(
        _DIRECTION_STEP * WIDTH_SHARE * setup.width * inverse_distance_kpc / (0.6 * length), widest / (MAX_TURNS + 0.49)
    )
    n_turns = int(widest / step + 0.5)
    velocity_step = _set_velocities(bundle.trials, seed, centre, setup)
    _open_along(work.envelope, seed, (a, b), _line_of_spread(centre, sun, (1.0, 0.0)), length)
    for direction in range(2 * n_turns + 1):
        angle = min(max((direction - n_turns) * step, -widest), widest)
        shift = speed * math.tan(angle) / error**2
        dm = min(max(centre[0] + shift * var_dm * turn_by_dm, seed[SEED_LOW]), seed[SEED_HIGH])
        trial = dm, centre[1] - shift * var_a * b, centre[2] + shift * var_b * a, centre[3]
        _set_velocities(bundle.trials, seed, trial, setup)
        shoot(bundle, seed, scene.forces, setup, length, True)
        if direction % 3 == 0 or direction == 2 * n_turns:
            enclose(work.envelope, bundle, _ENCLOSED_LANES, 0, 2 * MAX_STEPS, False, setup)
        _keep_direction(scene, work, grid, direction, trial, sun, (a, b), length / KNOTS)
        grid.turns[direction, 2] = (shift * error) ** 2

    settled = 1 - min((step * speed / error) ** 2 / 12, 1.0)  # the share of the error that the turns explore
    return Spacing(
        2 * n_turns + 1,
        length,
        min(step, 1.6 * widest),
        velocity_step,
        (a, b),
        var_a * a * a + var_b * b * b,
        var_across * (1 - settled * var_across / error**2),
        var_dm * (1 - settled * var_dm * turn_by_dm**2 / error**2),
    )
