"""Clumps of co-moving stars: a cheap scan for where they may be, and a Plummer fit to each."""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from sf_dask.masking.chart import Chart
from sf_dask.masking.counting import BITS, cells_of, centre_of, full_cells, grouped
from sf_dask.masking.rules import CLUMP, SCAN

_CELLS_DEG = SCAN.widest_cell_deg / 2.0 ** np.arange(SCAN.n_cell_sizes)
# Of five grids shifted by fifths along all four axes, one keeps any given point away from every wall.
_SHIFTS = np.arange(5)[:, None] * np.array([1, 2, 3, 4]) % 5 / 5
_NEIGHBOURS = np.array([(x << BITS) + y for x in (-1, 0, 1) for y in (-1, 0, 1) if x or y])
_AROUND = np.array([complex(x, y) / 3 for x in range(-4, 5) for y in range(-4, 5) if max(abs(x), abs(y)) > 1])


# A sunflower of points, even over the unit disc, that measures covered areas.
DISC = np.sqrt((np.arange(600) + 0.5) / 600) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(600))


class Clump(NamedTuple):
    place: complex
    half_radius: float
    motion: complex
    spread: float


def seeds(chart: Chart) -> list[Clump]:
    """Cells of place and motion that are fuller than those around on the sky, the surest first."""
    found: list[tuple[tuple[float, ...], Clump]] = []
    for turn, shift in enumerate(_SHIFTS):
        for width in SCAN.cell_motions:
            motions, edges, places = grouped(cells_of(chart.motion, width, shift[2:]), chart.place)
            for size in _CELLS_DEG:
                for group, cell, count, around in _peaks(cells_of(places, size, shift[:2]), edges).tolist():
                    motion = centre_of(motions[group], width, shift[2:])
                    seed = Clump(centre_of(cell, size, shift[:2]), size / 2, motion, width / 3)
                    # Cells beyond the survey's edge are empty, and say nothing of the field.
                    n_covered = len(_NEIGHBOURS) * chart.is_covered(seed.place + size * _AROUND).mean()
                    chance = betainc(count, around + 1, 1 / (1 + n_covered))
                    if chance < SCAN.seed_chance and count * n_covered > SCAN.seed_contrast * around:
                        found.append(((chance, -count, turn, -size, width, group, cell), seed))
    return [seed for _, seed in sorted(found)]


def _peaks(cells: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A row for each cell that stands out in its group: the group, the cell, its count and the eight neighbours'."""
    rows = full_cells(cells, edges, SCAN.seed_stars, np.append(0, _NEIGHBOURS))
    if not len(rows):
        return rows[:, :4]
    rows = rows[rows[:, 2] >= rows[:, 3:].max(axis=1)]
    count, around = rows[:, 2], np.sort(rows[:, 3:], axis=1)
    # Two neighbours may hold tails. Beating the third keeps edges and slopes out, whatever the emptiest hold.
    third, total = around[:, -3], around.sum(axis=1)
    peak = (count - third > SCAN.seed_sigma * np.sqrt(third)) & (count > SCAN.seed_contrast * third)
    peak[peak] = betainc(count[peak], total[peak] + 1, 1 / 9) < SCAN.seed_chance
    return np.column_stack([rows[:, :3], total])[peak]


def _squared(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def motion_chi2(chart: Chart, rows: np.ndarray, clump: Clump) -> np.ndarray:
    return _squared(chart.motion[rows] - clump.motion) / (chart.variance[rows] + clump.spread**2)


def fit(chart: Chart, clump: Clump, slopes: list[Clump]) -> Clump | None:
    """The nearest maximum of the likelihood of a Plummer sphere on a flat field.

    None if it dissolves, or joins one of the `slopes`: in a steep field, many seeds slide to one place at the edge.
    """
    for _ in range(CLUMP.rounds):
        window = min(CLUMP.window_half_radii * clump.half_radius, SCAN.reach_deg)
        rows = chart.comoving_within(clump.place, window, clump.motion, clump.spread, 3 * CLUMP.comoving_chi2)
        rows = rows[:: 1 + len(rows) // CLUMP.most_stars]
        area = np.pi * window**2 * max(chart.is_covered(clump.place + window * DISC).mean(), 0.05)
        before, fitted = clump, _fit_in_window(chart, rows, clump, window, area)
        if fitted is None or fitted.half_radius > CLUMP.most_half_radius_deg:
            return None
        clump = fitted
        if any(_has_joined(clump, other) for other in slopes):
            return None
        if _has_settled(before, clump, 10 * CLUMP.settled_share):
            break
    return clump


def _has_joined(clump: Clump, other: Clump) -> bool:
    near = abs(clump.place - other.place) < 2 * other.half_radius
    as_wide = abs(np.log(clump.half_radius / other.half_radius)) < CLUMP.joined_width
    as_hot = abs(np.log(clump.spread / other.spread)) < CLUMP.joined_width
    return near and as_wide and as_hot and abs(clump.motion - other.motion) < other.spread


def _has_settled(before: Clump, after: Clump, share: float) -> bool:
    moved = abs(after.place - before.place) + abs(after.half_radius - before.half_radius)
    return moved < share * after.half_radius and abs(after.spread - before.spread) < 5 * share * after.spread


def _fit_in_window(chart: Chart, rows: np.ndarray, clump: Clump, window: float, area: float) -> Clump | None:
    """Expectation and maximisation. The field is flat on the sky, and within each star's co-moving ellipse."""
    place, motion, errors = chart.place[rows], chart.motion[rows], chart.variance[rows]
    members = None
    for _ in range(CLUMP.steps):
        half2, distance2 = clump.half_radius**2, _squared(place - clump.place)
        variance, miss2 = errors + clump.spread**2, _squared(motion - clump.motion)
        comoving = miss2 < CLUMP.comoving_chi2 * variance
        if members is None:
            members = float(np.sum(comoving & (distance2 < half2)))
        field = max(comoving.sum() - members, 1) / area
        fall = 1 / (1 + distance2 / half2)
        central = members * (1 / half2 + 1 / window**2) / np.pi
        density = central * fall**2 * CLUMP.comoving_chi2 / 2 * np.exp(-miss2 / variance / 2)
        weight = density / (density + field)
        members = float(weight.sum())
        if members < SCAN.seed_stars / 2:
            return None
        # A Plummer sphere projects to Student's t with two degrees of freedom, whose weights these are.
        pull, trust = weight * fall, weight / variance
        spread2 = np.sum(trust / variance * (miss2 / 2 - errors)) / np.sum(trust / variance)
        before = clump
        clump = Clump(
            complex(np.sum(pull * place) / pull.sum()),
            max(float(np.sqrt(np.sum(pull * distance2) / pull.sum())), CLUMP.least_half_radius_deg),
            complex(np.sum(trust * motion) / trust.sum()),
            float(np.sqrt(np.clip(spread2, CLUMP.least_spread**2, CLUMP.most_spread**2))),
        )
        if _has_settled(before, clump, CLUMP.settled_share):
            break
    flat = max(comoving.sum(), 1) / area
    gain = np.log((density[comoving] + field) / flat).sum()
    return clump if gain > CLUMP.least_log_likelihood else None
