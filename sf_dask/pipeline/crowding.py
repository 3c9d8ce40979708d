"""Refuse a budget of memory that the fullest tile would break, before any worker starts.

A glance at each stretch of the files says whether any tile looks too full. Only then are the fullest tiles' stars
counted, where the glances saw them. The count is never too high, so no run that fits is refused. The `ingest` stage
checks again with exact counts, for what a glance cannot see.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np

from sf_dask.catalogue.clean import clean
from sf_dask.catalogue.forms.detect import FORMS
from sf_dask.catalogue.sources import CHUNK_ROWS, Part, in_region
from sf_dask.catalogue.values import Rows, decode, stored_names
from sf_dask.dynamics.frames import icrs_to_galactic
from sf_dask.errors import InputError
from sf_dask.files import blaming
from sf_dask.paging import Budget
from sf_dask.pipeline.partition.sky import N_TILES, TILE_LEVEL, describe, pixels_of
from sf_dask.pipeline.request import Request
from sf_dask.pipeline.tiles import most_tile_stars, tile_task_bytes
from sf_dask.search.filter import passes_parallax_cut

_MOST_GLANCES, _GLANCES_A_PART, _GLANCE_ROWS = 400, 8, 1000
_RIVAL_SHARE = 0.5  # a tile that looks this full beside the fullest may in truth be fuller
_MOST_COUNTED_ROWS = 20_000_000  # the workers read more than that faster than one process can


def _stretches(parts: Sequence[Part]) -> list[Part]:
    """The largest parts of known size, in order, cut up as far as their form and the number of glances allow."""
    largest = sorted((part for part in parts if part.n_rows), key=lambda part: -part.n_rows)[:_MOST_GLANCES]
    stretches = []
    for part in sorted(largest, key=lambda part: (part.file.url, part.span)):
        start, stop = part.span
        count = min(_GLANCES_A_PART, _MOST_GLANCES // len(largest), stop - start) if part.seekable else 1
        edges = [start + (stop - start) * number // count for number in range(count + 1)]
        stretches += [replace(part, span=span, n_rows=part.n_rows / count) for span in pairwise(edges)]
    return stretches


def _rows(part: Part, chunk_rows: int) -> Iterator[Rows]:
    names = stored_names(part.columns)
    with blaming(part.file.url), closing(FORMS[part.form].read(part.file, part.span, names, chunk_rows)) as tables:
        yield from (decode(table, part.columns) for table in tables if len(table))


def _tiles_of_stars(request: Request, part: Part, rows: Rows) -> np.ndarray:
    """The tile of each row that `ingest` would keep."""
    stars = clean(in_region(rows, part.region), request.config, request.inputs.dust).stars
    return pixels_of(stars.compress(passes_parallax_cut(stars, request.config.cuts)), TILE_LEVEL)


def _glance(request: Request, part: Part) -> np.ndarray:
    """The stars that a part would add to each tile, were all of its rows like the first."""
    for rows in _rows(part, _GLANCE_ROWS):
        return np.bincount(_tiles_of_stars(request, part, rows), minlength=N_TILES) * part.n_rows / len(rows)
    return np.zeros(N_TILES)


def _count(request: Request, part: Part, tiles: list[int]) -> np.ndarray:
    """The stars that a part adds to each of these tiles, and 0 for the others, whose rows are not cleaned."""
    counts = np.zeros(N_TILES, np.int64)
    for rows in _rows(part, CHUNK_ROWS):
        l, b = icrs_to_galactic(rows["ra"], rows["dec"])
        is_inside = np.isfinite(l + b)
        is_inside[is_inside] = np.isin(pixels_of({"l": l[is_inside], "b": b[is_inside]}, TILE_LEVEL), tiles)
        if is_inside.any():
            counts += np.bincount(_tiles_of_stars(request, part, rows.where(is_inside)), minlength=N_TILES)
    return counts


def _least_stars(request: Request, most_stars: float) -> np.ndarray:
    """What each tile surely holds. It is 0 unless the tile is among the fullest, and one of those looks too full."""
    stretches = _stretches(request.parts)
    expected = np.array([_glance(request, stretch) for stretch in stretches])
    totals, n_rows = expected.sum(axis=0), np.array([stretch.n_rows for stretch in stretches])
    # In sorted files a tile begins within the stretch before the first that shows it.
    is_near = expected > 0
    is_near[:-1] |= expected[1:] > 0
    tiles, is_read = list[int](), np.zeros(len(stretches), bool)
    for tile in np.argsort(-totals).tolist() if totals.max() > most_stars else ():
        is_wanted = is_read | is_near[:, tile]
        if totals[tile] < _RIVAL_SHARE * totals.max() or n_rows[is_wanted].sum() > _MOST_COUNTED_ROWS:
            break
        tiles, is_read = [*tiles, tile], is_wanted
    return sum((_count(request, each, tiles) for each in compress(stretches, is_read)), np.zeros(N_TILES, np.int64))


def refuse_crowded(request: Request, budget: Budget) -> None:
    """Raise `ClusterError` if a tile is found to hold more stars than the budget allows."""
    n_ssps = len(request.inputs.grid.isochrones) if request.inputs.grid else 1
    most_stars = most_tile_stars(budget, n_ssps)
    if not budget.source or request.table is not None or sum(part.n_rows for part in request.parts) <= most_stars:
        return
    sizes = np.zeros(N_TILES, np.int64)
    with suppress(InputError, OSError):  # the workers try again, and say what is wrong with a file
        sizes = _least_stars(request, most_stars)
    if (n_stars := int(sizes.max())) > most_stars:
        stars = f" for the {n_stars:,} or more stars of tile {describe(TILE_LEVEL, int(sizes.argmax()))}"
        budget.require(tile_task_bytes(n_stars, n_ssps), stars)
