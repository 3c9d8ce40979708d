"""The `field` task: the density of field stars at each star of a tile."""

import healpy
import numpy as np

from sf_dask.pipeline.context import Run
from sf_dask.pipeline.ingest import tile_stars
from sf_dask.pipeline.sky import TILE_LEVEL, Sky, cells_near, centre_of, sky_of
from sf_dask.search.field import log_field_density

# A tile learns from its own stars if it has this many; otherwise from ever wider surroundings.
_ENOUGH_AT_RADIUS = (20_000, 0.0), (2_000, 1.0), (500, 10.0), (0, 25.0)


def training_tiles(sky: Sky, tile: int) -> list[int]:
    sizes = np.diff(sky.edges(TILE_LEVEL))
    for enough, radius_deg in _ENOUGH_AT_RADIUS:
        tiles = cells_near(TILE_LEVEL, tile, np.radians(radius_deg), TILE_LEVEL) if radius_deg else np.array([tile])
        if sizes[tiles].sum() >= enough:
            break
    return tiles[sizes[tiles] > 0].tolist()


def model_field(run: Run, tile: int) -> None:
    name = f"field/{tile}"
    if run.storage.is_sound(name):
        return
    sky, stars = sky_of(run), tile_stars(run, tile)
    log_field = np.zeros(len(stars))
    if run.config.statistic == "ratio":
        training = np.concatenate([tile_stars(run, other) for other in training_tiles(sky, tile)])
        log_field += log_field_density(
            training, stars, centre_of(TILE_LEVEL, tile), run.config.field, run.has_photometry
        )
        log_field += np.log(healpy.get_interp_val(sky.density, stars["l"], stars["b"], nest=True, lonlat=True))
    run.storage.save(name, log_field=log_field.astype(np.float32))
