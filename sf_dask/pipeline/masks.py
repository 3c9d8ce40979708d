"""The `ingest` tasks that leave out star clusters and dwarf galaxies: those listed, and those that they find."""

from typing import Any

import numpy as np

from sf_dask.pipeline.context import Run, shared_array
from sf_dask.pipeline.ingest import pixel_counts, unmasked_stars
from sf_dask.pipeline.sky import TILE_LEVEL, cells_near, pixels_of, sky_of
from sf_dask.streams.compact import find_compact
from sf_dask.streams.objects import OBJECT, is_masked

MASKED = "in a cluster or dwarf galaxy"

_MARGIN = np.radians(3.0)
_MARGIN_LEVEL = 6


def _tiles_around(run: Run, tile: int) -> list[int]:
    tiles = cells_near(TILE_LEVEL, tile, _MARGIN, TILE_LEVEL)
    return tiles[sky_of(run, "unmasked_sky").sizes(TILE_LEVEL)[tiles] > 0].tolist()


def find_objects(run: Run, tile: int) -> list[dict[str, Any]]:
    """Returns the places and radii of the objects that are centred in the tile."""
    name = f"objects/{tile}"
    if not run.storage.is_sound(name):
        objects = np.zeros(0, OBJECT)
        if run.config.streams.find_compact_objects:
            sky, cells, nearby = sky_of(run, "unmasked_sky"), cells_near(TILE_LEVEL, tile, _MARGIN, _MARGIN_LEVEL), []
            for other in _tiles_around(run, tile):
                own = np.arange(4 ** (_MARGIN_LEVEL - TILE_LEVEL)) + (other << 2 * (_MARGIN_LEVEL - TILE_LEVEL))
                nearby.append(unmasked_stars(run, other)[np.repeat(np.isin(own, cells), sky.sizes(_MARGIN_LEVEL)[own])])
            stars = np.concatenate(nearby)
            objects = find_compact(stars, pixels_of(stars, TILE_LEVEL) == tile, sky.covered)
        run.storage.save(name, objects=objects)
    found = run.storage.load_one(name, "objects")
    return [{key: round(float(each[key]), 3) for key in ("l", "b", "radius_deg")} for each in found]


def mask_tile(run: Run, tile: int) -> int:
    """Returns how many stars it masked."""
    name = f"masks/{tile}"
    if not run.storage.is_sound(name):
        sources = "known_objects", *(f"objects/{other}" for other in _tiles_around(run, tile))
        stars = unmasked_stars(run, tile)
        kept = ~is_masked(stars, np.concatenate([shared_array(run, source, "objects") for source in sources]))
        run.storage.save(name, kept=kept, counts=pixel_counts(pixels_of(stars)[kept]))
    return int((~run.storage.load_one(name, "kept")).sum())
