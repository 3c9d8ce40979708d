"""The `ingest` tasks: parts of files become clean stars, sorted into tiles."""

import json
from collections import Counter
from typing import NamedTuple

import numpy as np

from sf_dask.catalogue.dust import load_dust
from sf_dask.catalogue.sources import Part, read_stars
from sf_dask.errors import InputError
from sf_dask.pipeline.context import Run, shared_array
from sf_dask.pipeline.sky import N_TILES, PIXELS_PER_TILE, TILE_LEVEL, pixels_of
from sf_dask.search.filter import passes_parallax_cut
from sf_dask.search.footprint import find_footprint, surface_density

PARALLAX_CUT, REPEATED = "parallax cut", "repeated"
_SAME_STAR_DEG = 0.1


class Ingested(NamedTuple):
    tiles: list[int]
    counts: dict[str, int]


def labelled(parts: list[Part]) -> dict[str, Part]:
    """Two files may have one fingerprint, and both are read."""
    seen: Counter[str] = Counter()
    labels = {}
    for part in sorted(parts, key=lambda part: part.file.url):
        labels[f"{part.name}-{seen[part.name]}"] = part
        seen[part.name] += 1
    return labels


def split_part(run: Run, label: str, part: Part) -> Ingested:
    name = f"parts/{label}"
    if not run.storage.is_sound(name):
        counts: Counter[str] = Counter()
        seen: set[int] = set()
        with run.storage.saving(name) as add:
            for chunk, (stars, dropped) in enumerate(read_stars(part, run.config, load_dust(run.config.dust))):
                kept = stars[passes_parallax_cut(stars, run.config.cuts)]
                counts.update(dropped)
                counts[PARALLAX_CUT] += len(stars) - len(kept)
                tiles = pixels_of(kept, TILE_LEVEL)
                order = np.argsort(tiles, kind="stable")
                present, starts = np.unique(tiles[order], return_index=True)
                for tile, rows in zip(present.tolist(), np.split(order, starts[1:]), strict=False):
                    add(f"{tile}/{chunk}", kept[rows])
                    seen.add(tile)
            add("summary", json.dumps([sorted(seen), {cause: int(n) for cause, n in counts.items()}]))
    return Ingested(*json.loads(str(run.storage.load_one(name, "summary"))))


def _each_once(stars: np.ndarray) -> np.ndarray:
    """Of rows that share a source_id keep the best measured, whichever file or row came first."""
    stars = stars[np.argsort(stars["source_id"], kind="stable")]
    repeat = np.flatnonzero(np.diff(stars["source_id"]) == 0)
    if not len(repeat):
        return stars
    first, second = stars[repeat], stars[repeat + 1]
    east = ((first["l"] - second["l"] + 180) % 360 - 180) * np.cos(np.radians(first["b"]))
    apart = np.hypot(east, first["b"] - second["b"]) > _SAME_STAR_DEG
    if apart.any():
        raise InputError(
            f"source_id {first['source_id'][apart][0]} belongs to two stars at different places. "
            "Give each star its own source_id, or leave that column out."
        )
    keys = [stars[name] for name in stars.dtype.names or ()]
    stars = stars[np.lexsort([*keys, np.isnan(stars["radial_velocity"]), stars["pm_b_error"], stars["source_id"]])]
    return stars[np.unique(stars["source_id"], return_index=True)[1]]


def pixel_counts(pixels: np.ndarray) -> np.ndarray:
    return np.bincount(pixels % PIXELS_PER_TILE, minlength=PIXELS_PER_TILE)


def gather_tile(run: Run, tile: int, parts: list[str]) -> int:
    """Returns how many rows were repeats."""
    name = f"tiles/{tile}"
    if not run.storage.is_sound(name):
        pieces = [run.storage.load(f"parts/{part}", lambda key: key.startswith(f"{tile}/")) for part in parts]
        rows = np.concatenate([chunk for piece in pieces for chunk in piece.values()])
        stars = _each_once(rows)
        pixels = pixels_of(stars)
        counts = pixel_counts(pixels)
        run.storage.save(
            name, stars=stars[np.argsort(pixels, kind="stable")], counts=counts, repeats=len(rows) - len(stars)
        )
    return int(run.storage.load_one(name, "repeats"))


def map_sky(run: Run, tiles: list[int], name: str) -> None:
    """`name` is "unmasked_sky" or, once the masks are made, "sky"."""
    if run.storage.is_sound(name):
        return
    counts = np.zeros((N_TILES, PIXELS_PER_TILE), np.int32)
    for tile in tiles:
        counts[tile] = run.storage.load_one(f"{'masks' if name == 'sky' else 'tiles'}/{tile}", "counts")
    covered = find_footprint(counts.ravel())
    run.storage.save(name, counts=counts.ravel(), covered=covered, density=surface_density(counts.ravel(), covered))


def unmasked_stars(run: Run, tile: int) -> np.ndarray:
    return shared_array(run, f"tiles/{tile}", "stars")


def tile_stars(run: Run, tile: int, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
    return unmasked_stars(run, tile).take(np.flatnonzero(shared_array(run, f"masks/{tile}", "kept"))[chosen])
