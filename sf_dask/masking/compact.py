"""Find globular clusters and dwarf galaxies without a list: round, isolated clumps of co-moving stars."""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc, ndtri

from sf_dask.masking.chart import Chart
from sf_dask.masking.clumps import DISC, Clump, fit, motion_chi2, seeds
from sf_dask.masking.objects import OBJECT
from sf_dask.masking.rules import BODY, CLUMP, SCAN

_DIRECTIONS = np.exp(2j * np.pi * np.arange(24) / 24)


class _Count(NamedTuple):
    stars: float
    area: float

    @property
    def density(self) -> float:
        return self.stars / max(self.area, 1e-12)


def find_compact(stars: np.ndarray, own: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """OBJECT records of the bodies whose central star is one of `own`. `covered` is a NESTED footprint."""
    if not own.any():
        return np.empty(0, OBJECT)
    chart = Chart(stars, own, covered)
    bodies: list[tuple[Clump, float]] = []
    tried: list[Clump] = []
    slopes: list[Clump] = []
    for seed in seeds(chart):
        if any(_is_part(seed, *body) for body in bodies) or any(_is_like(seed, other) for other in tried):
            continue
        tried.append(seed)
        if not own[chart.within(seed.place, 3 * seed.half_radius)].any():
            continue
        clump = fit(chart, seed, slopes)
        if clump is None or any(_is_part(clump, *body) for body in bodies):
            continue
        if _is_body(chart, clump):
            bodies.append((clump, _radius(chart, clump)))
        elif clump.half_radius > BODY.slope_half_radius_deg:
            slopes.append(clump)
    records = []
    for clump, radius in bodies:
        if own[chart.nearest(clump.place)]:
            l, b, *rest = chart.on_sky(clump.place, radius, clump.motion)
            records.append((f"compact {l:.2f}{b:+.2f}", l, b, *rest, clump.spread))
    return np.sort(np.array(records, OBJECT), order=["l", "b"])


def _is_part(clump: Clump, body: Clump, radius: float) -> bool:
    near = abs(clump.place - body.place) < radius
    return near and abs(clump.motion - body.motion) < 3 * (body.spread + clump.spread)


def _is_like(seed: Clump, other: Clump) -> bool:
    """The shifted grids see one clump several times."""
    near = seed.half_radius == other.half_radius and abs(seed.place - other.place) < 1.5 * seed.half_radius
    return near and abs(seed.motion - other.motion) < 2 * min(seed.spread, other.spread)


def _sigma(inner: _Count, outer: _Count) -> float:
    """How surely the first is the denser, allowing for the noise of both counts."""
    if not (inner.stars and inner.area and outer.area):
        return 0.0
    return float(-ndtri(betainc(inner.stars, outer.stars + 1, inner.area / (inner.area + outer.area))))


def _quadrupole(offsets: np.ndarray) -> complex:
    return complex(np.exp(2j * np.angle(offsets)).sum())


def _ring(chart: Chart, centre: complex, offsets: np.ndarray, inner: float, outer: float, tails: complex = 0) -> _Count:
    """Stars and covered area of a ring, less two opposite sectors of 60 deg along the quadrupole `tails`."""
    outer = min(outer, SCAN.reach_deg)
    if outer <= inner:
        return _Count(0, 0)

    def clear(z: np.ndarray) -> np.ndarray:
        return (z**2 * np.conj(tails)).real <= 0.5 * np.abs(z) ** 2 * abs(tails)

    points = DISC / np.abs(DISC) * np.sqrt(inner**2 + np.abs(DISC) ** 2 * (outer**2 - inner**2))
    share = np.mean(clear(points) & chart.is_covered(centre + points))
    return _Count(int(clear(_between(offsets, inner, outer)).sum()), float(share * np.pi * (outer**2 - inner**2)))


def _between(offsets: np.ndarray, inner: float, outer: float) -> np.ndarray:
    distance = np.abs(offsets)
    return offsets[(distance >= inner) & (distance < outer)]


def _is_body(chart: Chart, clump: Clump) -> bool:
    size = min(BODY.core_half_radii * clump.half_radius, BODY.most_core_deg)
    inner, outer = (radii * size for radii in BODY.field_radii)
    rows = chart.within(clump.place, min(outer, SCAN.reach_deg))
    offsets, comoving = chart.place[rows] - clump.place, motion_chi2(chart, rows, clump) < CLUMP.comoving_chi2

    def core_and_field(chosen: np.ndarray) -> tuple[_Count, _Count]:
        tails = _quadrupole(_between(chosen, inner, outer))
        return _ring(chart, clump.place, chosen, 0, size), _ring(chart, clump.place, chosen, inner, outer, tails)

    core, field = core_and_field(offsets[comoving])
    excess = core.stars - field.density * core.area
    if excess < BODY.least_stars or _sigma(core, field) < BODY.field_sigma:
        return False

    # A deeper patch of the survey, or a gap in the dust, is as rich in stars of every other motion.
    others, their_field = core_and_field(offsets[~comoving])
    if others.stars - their_field.density * others.area - 3 * np.sqrt(others.stars) > excess:
        return False

    body = _between(offsets[comoving], 0, 1.5 * size)
    body_excess = max(len(body) - field.density * core.area * 1.5**2, excess)
    shape = _quadrupole(body)
    ends = clump.place + 2 * size * np.exp(0.5j * np.angle(shape)) * np.array([-1, 1])
    most = BODY.most_elongation if chart.is_covered(ends).all() else BODY.edge_elongation
    if abs(shape) - np.sqrt(len(body) / 2) > most * body_excess:
        return False

    arm = _fullest_arm(chart, clump.place, offsets[comoving], size, field.density)
    if _sigma(core, _as_core(arm, core, field, size)) < BODY.arm_sigma or _rivals(arm, core, field, size):
        return False

    # A stream's motion changes along it, so its arms may show only in a wider range of motions.
    change = (BODY.stream_gradient[0] + BODY.stream_gradient[1] * abs(clump.motion)) * BODY.arm_radii[1] * size
    loose = offsets[
        motion_chi2(chart, rows, clump._replace(spread=np.hypot(clump.spread, change / 2))) < CLUMP.comoving_chi2
    ]
    core, field = core_and_field(loose)
    return not _rivals(_fullest_arm(chart, clump.place, loose, size, field.density), core, field, size)


def _fullest_arm(chart: Chart, centre: complex, offsets: np.ndarray, size: float, field: float) -> _Count:
    """Of the strips as wide as the core that lead away from it, the one with most stars above the field."""
    start, end = BODY.arm_radii[0] * size, min(BODY.arm_radii[1] * size, SCAN.reach_deg - 0.2 * size)
    turned = _between(offsets, start, np.inf) / _DIRECTIONS[:, None]
    stars = np.sum((turned.real > start) & (turned.real < end) & (np.abs(turned.imag) < size), axis=1)
    points = (start + (end - start) * (np.arange(8)[:, None] + 0.5) / 8 + 1j * size * np.linspace(-0.8, 0.8, 5)).ravel()
    share = chart.is_covered(centre + _DIRECTIONS[:, None] * points).mean(axis=1)
    areas = share * 2 * size * (end - start)
    best = np.argmax(
        np.where(
            share > BODY.least_arm_coverage,
            (stars - field * areas) / np.maximum(share, BODY.least_arm_coverage),
            -np.inf,
        )
    )
    return _Count(int(stars[best]), float(areas[best]))


def _if_stream(arm: _Count, field: _Count, size: float) -> float:
    """The core's stars above the field, were it just another stretch of a thin stream along the arm."""
    return max(arm.density - field.density, 0) * (2 * size) ** 2


def _as_core(arm: _Count, core: _Count, field: _Count, size: float) -> _Count:
    """The arm, with the area at which it would hold its stars at the density that it predicts for the core."""
    predicted = min(field.density, arm.density) * core.area + _if_stream(arm, field, size)
    return _Count(arm.stars, core.area * arm.stars / predicted if predicted else arm.area)


def _rivals(arm: _Count, core: _Count, field: _Count, size: float) -> bool:
    """Real streams are lumpy, so a body must outdo a real arm by a factor, and not just significantly."""
    # The clump was picked for being full, so chance has helped it: take the least excess that it may truly have.
    excess = core.stars - 2 * np.sqrt(core.stars) - field.density * core.area
    return _sigma(arm, field) > BODY.arm_sigma and excess < BODY.arm_contrast * _if_stream(arm, field, size)


def _radius(chart: Chart, clump: Clump) -> float:
    """Where a ring, tails apart, is no longer denser than the sky beyond it."""
    rows = chart.comoving_within(clump.place, SCAN.reach_deg, clump.motion, clump.spread, CLUMP.comoving_chi2)
    offsets = chart.place[rows] - clump.place
    radius = BODY.least_half_radii * clump.half_radius
    while radius * BODY.ring_ratio < SCAN.reach_deg:
        tails = _quadrupole(_between(offsets, radius, 3 * radius))
        ring = _ring(chart, clump.place, offsets, radius, BODY.ring_ratio * radius, tails)
        beyond = _ring(chart, clump.place, offsets, BODY.ring_ratio * radius, 3 * radius, tails)
        if _sigma(ring, beyond) < BODY.ring_sigma or ring.density < (1 + BODY.ring_excess) * beyond.density:
            break
        radius *= np.sqrt(BODY.ring_ratio)
    # Half of the last ring is taken in: it may hold an excess too small to measure.
    return float(min(radius * np.sqrt(BODY.ring_ratio), SCAN.reach_deg))
