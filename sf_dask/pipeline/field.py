"""The `field` task: the density of field stars at each star of a tile."""

import numpy as np

from sf_dask.pipeline.context import Run, SspKey, shared_array, ssp_name
from sf_dask.pipeline.ingest import tile_stars
from sf_dask.pipeline.sky import TILE_LEVEL, centre_of, enough_tiles, pixels_of, sky_of
from sf_dask.search.field import log_field_density
from sf_dask.streams.scramble import scrambled

_UNBOUND_PM = 1e5
_SCRAMBLE_LEVEL = 4  # wide enough to smear a stream, and narrow enough to keep the Galaxy's gradients

# A tile learns from its own stars if it has this many; otherwise from ever wider surroundings.
_ENOUGH_AT_RADIUS = (20_000, 0.0), (2_000, 1.0), (500, 10.0), (0, 25.0)


def teaching_rows(run: Run, tile: int) -> dict[int, np.ndarray]:
    """The tiles that a tile's field model learns from, and their rows."""
    sky = sky_of(run)
    spans = {
        other: sky.rows(TILE_LEVEL, other) for other in enough_tiles(sky.sizes(TILE_LEVEL), tile, _ENOUGH_AT_RADIUS)
    }
    return {other: np.arange(rows.start, rows.stop) for other, rows in spans.items()}


def log_kind(run: Run, tile: int, left_out: np.ndarray) -> np.ndarray:
    """How common each star's motion, colour and magnitude are, among all rows but those left out."""
    teachers = teaching_rows(run, tile).items()
    training = np.concatenate([tile_stars(run, other)[~np.isin(rows, left_out)] for other, rows in teachers])
    centre = centre_of(TILE_LEVEL, tile)
    return log_field_density(training, tile_stars(run, tile), centre, run.config.field, run.has_photometry).astype("f4")


def model_field(run: Run, tile: int) -> None:
    """`paper` does not use it to search, but its streams are fitted against it."""
    name = f"field/{tile}"
    if not run.storage.is_sound(name):
        log_place = sky_of(run).log_density_at(tile_stars(run, tile)).astype("f4")
        run.storage.save(name, log_kind=log_kind(run, tile, np.zeros(0, int)), log_place=log_place)


def field_stars(run: Run, tile: int, null: SspKey | None = None) -> tuple[np.ndarray, np.ndarray]:
    """A tile's stars, or their stream-free copy for the SSP `null`, and the field's log density at each."""
    stars = tile_stars(run, tile)
    log_kind, log_place = (shared_array(run, f"field/{tile}", key) for key in ("log_kind", "log_place"))
    donors: slice | np.ndarray = slice(None)
    if null:
        outliers = run.storage.load_one(f"outliers/{tile}", ssp_name(null)) - sky_of(run).rows(TILE_LEVEL, tile).start
        stars, donors = scrambled(stars, pixels_of(stars, _SCRAMBLE_LEVEL), centre_of(TILE_LEVEL, tile))
        stars["pm_b"][np.isin(donors, outliers)] = _UNBOUND_PM  # the filter drops them, and the rows stay as they are
    return stars, log_kind[donors] + log_place
