"""The `field` task: the density of field stars at each star of a tile."""

import numpy as np

from sf_dask.pipeline.context import Run, SspKey, ssp_name
from sf_dask.pipeline.ingest import tile_stars
from sf_dask.pipeline.sky import TILE_LEVEL, centre_of, enough_tiles, pixels_of, sky_of
from sf_dask.search.field import log_field_density
from sf_dask.streams.scramble import scrambled

_UNBOUND_PM = 1e5
_SCRAMBLE_LEVEL = 4  # wide enough to smear a stream, and narrow enough to keep the Galaxy's gradients

# A tile learns from its own stars if it has this many; otherwise from ever wider surroundings.
_ENOUGH_AT_RADIUS = (20_000, 0.0), (2_000, 1.0), (500, 10.0), (0, 25.0)


def model_field(run: Run, tile: int) -> None:
    """`paper` does not use it to search, but its streams are fitted against it."""
    name = f"field/{tile}"
    if run.storage.is_sound(name):
        return
    sky, stars = sky_of(run), tile_stars(run, tile)
    teachers = enough_tiles(sky.sizes(TILE_LEVEL), tile, _ENOUGH_AT_RADIUS)
    training = np.concatenate([tile_stars(run, other) for other in teachers])
    log_kind = log_field_density(training, stars, centre_of(TILE_LEVEL, tile), run.config.field, run.has_photometry)
    run.storage.save(name, log_kind=log_kind.astype(np.float32), log_place=sky.log_density_at(stars).astype(np.float32))


def field_stars(run: Run, tile: int, null: SspKey | None = None) -> tuple[np.ndarray, np.ndarray]:
    """A tile's stars, or their stream-free copy for the SSP `null`, and the field's log density at each."""
    stars, field = tile_stars(run, tile), run.storage.load(f"field/{tile}")
    donors: slice | np.ndarray = slice(None)
    if null:
        outliers = run.storage.load_one(f"outliers/{tile}", ssp_name(null)) - sky_of(run).rows(TILE_LEVEL, tile).start
        stars, donors = scrambled(stars, pixels_of(stars, _SCRAMBLE_LEVEL), centre_of(TILE_LEVEL, tile))
        stars["pm_b"][np.isin(donors, outliers)] = _UNBOUND_PM  # the filter drops them, and the rows stay as they are
    return stars, field["log_kind"][donors] + field["log_place"]
