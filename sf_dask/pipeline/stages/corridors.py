"""The searched stars along any line on the sky, read from the store as a stream's fit asks for them."""

from functools import lru_cache, partial

import healpy
import numpy as np

from sf_dask.catalogue.stars import STAR
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.models import ISOCHRONES, POTENTIAL, galaxy_of, population_of
from sf_dask.pipeline.partition.sky import TILE_LEVEL, sky_of
from sf_dask.pipeline.stages.field import FIELD, field_stars, log_field_density_of, teaching_rows
from sf_dask.pipeline.tiles import CLEAN_STARS, SEARCHED_STARS, searched_column
from sf_dask.store.checkpoints import SKY
from sf_dask.streams.fit.model import Sources, Stars
from sf_dask.streams.rules import FITTING

FIT_INPUTS = POTENTIAL, ISOCHRONES, CLEAN_STARS, SKY, FIELD, *SEARCHED_STARS
"""What a fit reads. A finished store keeps it all."""

_LEVEL = 6
_CACHED_TILES = 24
_NO_STARS = Stars(np.zeros(0, np.int64), np.zeros(0, STAR), np.zeros(0, np.float32))


def sources_of(run: Run, members: np.ndarray = _NO_STARS.rows) -> Sources:
    """The survey, for a fit. Where `members` are a telling share of the stars, the field is fitted without them."""
    sky = sky_of(run)
    edges, sizes = sky.edges(_LEVEL), sky.sizes(_LEVEL)

    @lru_cache(maxsize=_CACHED_TILES)
    def searched(tile: int) -> tuple[Stars, np.ndarray]:
        rows, (_, _, stars, log_field, _) = searched_column(run, tile, "row"), field_stars(run, tile)
        share = np.isin(np.concatenate(list(teaching_rows(run, tile).values())), members).mean() if len(members) else 0
        if FITTING.telling_share < share < FITTING.most_telling_share:
            log_place = FIELD.part(run.storage, "log_place", tile)
            log_field = log_field_density_of(run, tile, members) + log_place + np.log1p(-share)
        local = rows - sky.rows(TILE_LEVEL, tile).start
        return Stars(rows, stars[local], log_field[local]), np.searchsorted(edges, rows, side="right") - 1

    def stars_near(unit_vectors: np.ndarray, radius_deg: float) -> Stars:
        wanted = np.zeros(len(sizes), bool)
        for point in unit_vectors:
            wanted[healpy.query_disc(2**_LEVEL, point, np.radians(radius_deg), inclusive=True, nest=True)] = True
        tiles = np.unique(np.flatnonzero(wanted & (sizes > 0)) >> 2 * (_LEVEL - TILE_LEVEL)).tolist()
        pieces = [stars.where(wanted[cells]) for stars, cells in map(searched, tiles)]
        return Stars(*map(np.concatenate, zip(_NO_STARS, *pieces, strict=True)))

    return Sources(
        galaxy_of(run),
        run.config,
        sky.covered,
        [population_of(run, ssp) for ssp in run.ssps],
        stars_near,
        partial(sources_of, run),
    )
