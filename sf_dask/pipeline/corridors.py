"""The searched stars along any line on the sky, read from the store as a stream's fit asks for them."""

from functools import lru_cache, partial

import healpy
import numpy as np

from sf_dask.catalogue.stars import STAR
from sf_dask.pipeline.context import Run, galaxy_of, population_of
from sf_dask.pipeline.field import field_stars, log_kind, teaching_rows
from sf_dask.pipeline.sky import TILE_LEVEL, sky_of
from sf_dask.streams.model import Sources, Stars

_LEVEL = 6
_TELLING_SHARE = 0.03  # below this, leaving members out only makes them look rarer than they are
_CACHED_TILES = 24
_NO_STARS = Stars(np.zeros(0, np.int64), np.zeros(0, STAR), np.zeros(0, np.float32))


def sources_of(run: Run, members: np.ndarray = _NO_STARS.rows) -> Sources:
    """Where `members` are a telling share of the stars, the field is modelled afresh without them."""
    sky = sky_of(run)
    edges, sizes = sky.edges(_LEVEL), sky.sizes(_LEVEL)

    @lru_cache(maxsize=_CACHED_TILES)
    def searched(tile: int) -> tuple[Stars, np.ndarray]:
        rows, (_, _, stars, log_field, _) = run.storage.load_one(f"stitched/{tile}", "row"), field_stars(run, tile)
        share = np.isin(np.concatenate(list(teaching_rows(run, tile).values())), members).mean() if len(members) else 0
        if _TELLING_SHARE < share < 0.9:
            log_field = (
                log_kind(run, tile, members) + run.storage.load_one(f"field/{tile}", "log_place") + np.log1p(-share)
            )
        local = rows - sky.rows(TILE_LEVEL, tile).start
        return Stars(rows, stars[local], log_field[local]), np.searchsorted(edges, rows, side="right") - 1

    def stars_near(seen: np.ndarray, radius_deg: float) -> Stars:
        wanted = np.zeros(len(sizes), bool)
        for point in seen:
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
