"""The stars along any line on the sky, read from the store as a stream's fit asks for them."""

from functools import cache, lru_cache

import healpy
import numpy as np

from sf_dask.catalogue.stars import STAR
from sf_dask.paging import joined, large_copy
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.models import ISOCHRONES, POTENTIAL, galaxy_of, population_of
from sf_dask.pipeline.partition.sky import TILE_LEVEL, sky_of
from sf_dask.pipeline.stages.field import (
    DEPTH,
    FIELD,
    field_stars,
    log_depth,
    log_field_density_of,
    teachers_of,
    teaching_rows,
)
from sf_dask.pipeline.stages.search.outliers import OUTLIERS
from sf_dask.pipeline.tiles import CLEAN_STARS, SEARCHED_STARS, searched_column
from sf_dask.search.field.density import log_velocity_density, training_sample
from sf_dask.store.checkpoints import SKY
from sf_dask.streams.fit.model import NO_ROWS, STARS_A_PIECE, Sources, Spine, Stars, motions_of
from sf_dask.streams.rules import FITTING

FIT_INPUTS = POTENTIAL, ISOCHRONES, CLEAN_STARS, SKY, FIELD, DEPTH, *SEARCHED_STARS
"""What a fit reads. A finished store keeps it all."""

_LEVEL = 6
_CACHED_TILES = 24
_NO_STARS = Stars(np.zeros(0, np.int64), np.zeros(0, STAR), *np.zeros((2, 0), np.float32))


def _real_stars(run: Run, tile: int, members: np.ndarray, is_whole: bool) -> Stars:
    _, all_rows, stars, log_field, _ = field_stars(run, tile)
    is_member = (
        np.isin(np.concatenate(list(teaching_rows(run, tile).values())), members) if len(members) else np.zeros(1)
    )
    share, has_sheet = is_member.mean(), run.config.streams.detection == "stream"
    is_telling = share > FITTING.telling_share or (has_sheet and is_member.sum() >= FITTING.telling_members)
    left_out = members if is_telling and share < FITTING.most_telling_share else NO_ROWS
    if len(left_out):
        log_place = FIELD.part(run.storage, "log_place", tile) + log_depth(run, tile)
        log_field = log_field_density_of(run, tile, left_out) + log_place + np.log1p(-share)
    held = Stars(all_rows, stars, log_field, np.zeros(len(stars), np.float32))
    if not is_whole:
        return held.where(searched_column(run, tile, "row") - all_rows[0])
    if np.isfinite(stars["radial_velocity"]).any():
        held.log_velocity[:] = log_velocity_density(
            training_sample(teachers_of(run, tile, left_out), run.config.field), stars
        )
    return held


def _scrambled_stars(run: Run, tile: int) -> Stars:
    _, rows, stars, log_field, donors = field_stars(run, tile, null=True)
    outliers = np.concatenate(list(OUTLIERS.load(run.storage, tile).values()))
    return Stars(rows, stars, log_field, np.zeros(len(rows), np.float32)).where(
        np.isin(donors, np.setdiff1d(searched_column(run, tile, "row"), outliers))
    )


def sources_of(run: Run, members: np.ndarray = NO_ROWS, null: bool = False, is_whole: bool = False) -> Sources:
    """The survey or its scrambled copy, for a fit. The field is fitted without `members` where they are many.

    The whole survey includes the stars that no SSP of the grid kept, such as a blue horizontal branch.
    """
    sky = sky_of(run)
    edges, sizes = sky.edges(_LEVEL), sky.sizes(_LEVEL)

    @lru_cache(maxsize=_CACHED_TILES)
    def searched(tile: int) -> tuple[Stars, np.ndarray, np.ndarray]:
        """The tile's stars; and, for a quick choice among them, each one's cell and its motion."""
        held = _scrambled_stars(run, tile) if null else _real_stars(run, tile, members, is_whole)
        cells = np.searchsorted(edges, held.rows, side="right") - 1
        return Stars(*map(large_copy, held)), large_copy(cells), large_copy(motions_of(held.stars))

    def stars_near(spine: Spine, radius_deg: float) -> Stars:
        nearest, closeness = np.full(len(sizes), -1), np.full(len(sizes), -1.0)
        for place, point in enumerate(spine.unit_vector):
            cells = healpy.query_disc(2**_LEVEL, point, np.radians(radius_deg), inclusive=True, nest=True)
            cosines = _centres()[cells] @ point
            closer = cells[cosines > closeness[cells]]
            nearest[closer], closeness[closer] = place, cosines[cosines > closeness[cells]]
        pieces = [_NO_STARS]
        for tile in np.unique(np.flatnonzero((nearest >= 0) & (sizes > 0)) >> 2 * (_LEVEL - TILE_LEVEL)).tolist():
            held, cells, motions = searched(tile)
            near = np.flatnonzero(nearest[cells] >= 0)
            piece = held.where(near[spine.may_move_with(motions[near], nearest[cells[near]])])
            pieces.append(Stars(*map(large_copy, piece)) if len(piece.rows) > STARS_A_PIECE else piece)
        is_large = sum(len(piece.rows) for piece in pieces) > STARS_A_PIECE
        return Stars(*((joined if is_large else np.concatenate)(list(column)) for column in zip(*pieces, strict=True)))

    populations = [population_of(run, ssp) for ssp in run.ssps]
    return Sources(galaxy_of(run), run.config, sky.covered, populations, stars_near)


@cache
def _centres() -> np.ndarray:
    return np.column_stack(healpy.pix2vec(2**_LEVEL, np.arange(12 * 4**_LEVEL), nest=True))
