"""From a sample to the whole input: how many stars each pixel holds, and look-alikes to fill any part of the sky."""

import healpy
import numpy as np

from sf_dask.pipeline.partition.sky import PIXEL_LEVEL, TILE_LEVEL, Sky, pixels_of
from sf_dask.planning.sample import Sample
from sf_dask.search.field.footprint import find_footprint, surface_density
from sf_dask.settings import Config

N_PIXELS = 12 * 4**PIXEL_LEVEL
_MOST_DISAGREEMENT = 0.25  # chance gives this where a cell has ten stars
_PLACE_LEVEL = 20
_MAGNITUDE_JITTER = 0.15


def summed(counts: np.ndarray, level: int) -> np.ndarray:
    return counts.reshape(12 * 4**level, -1).sum(axis=1)


def whole_numbers(counts: np.ndarray) -> np.ndarray:
    """Rounded so that every run of pixels keeps its total."""
    return np.diff(np.round(np.cumsum(counts)), prepend=0).astype(np.int64)


def _trusted_level(sample: Sample, pixels: np.ndarray) -> int:
    """The finest at which the sample's halves agree. Slices of a file that is sorted on the sky are small patches."""
    excess = np.bincount(pixels, np.where(sample.halves, 1, -1) * sample.weights, N_PIXELS)
    most = _MOST_DISAGREEMENT * sample.weights.sum()
    return next((level for level in range(PIXEL_LEVEL, 0, -1) if np.abs(summed(excess, level)).sum() <= most), 0)


class Census:
    def __init__(self, sample: Sample, config: Config, rng: np.random.Generator) -> None:
        pixels = pixels_of(sample.stars)
        order = np.argsort(pixels, kind="stable")
        self.stars, self._pixels, self._config, self._rng = sample.stars[order], pixels[order], config, rng
        self.is_exact = sample.is_whole
        self.level = PIXEL_LEVEL if self.is_exact else _trusted_level(sample, pixels)
        spread = 4 ** (PIXEL_LEVEL - self.level)
        cells = summed(np.bincount(pixels, sample.weights, N_PIXELS), self.level)
        counts = whole_numbers(np.repeat(cells / spread, spread))
        covered = find_footprint(counts)
        self.sky = Sky(counts, covered, surface_density(counts, covered))

    def stars_of(self, cells: np.ndarray, level: int, share: float) -> np.ndarray:
        """A share of the stars in some cells: the real ones if all were read, and otherwise look-alikes."""
        wanted = np.repeat(np.isin(np.arange(12 * 4**level), cells), 4 ** (PIXEL_LEVEL - level))
        if self.is_exact:
            return self.stars[wanted[self._pixels] & (self._rng.random(len(self.stars)) < share)]
        pixels = np.repeat(np.arange(N_PIXELS), whole_numbers(self.sky.counts * wanted * share))
        shift = 2 * (PIXEL_LEVEL - min(self.level, TILE_LEVEL))
        first, last = (np.searchsorted(self._pixels >> shift, pixels >> shift, side) for side in ("left", "right"))
        return self.look_alikes(self._rng.integers(first, last), pixels)

    def look_alikes(self, donors: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Copies of sampled stars, anywhere in their new pixels.

        Exact copies would move as one, like a stream. So each is blurred by what the field model cannot resolve.
        """
        stars, rng, config = self.stars[donors], self._rng, self._config
        n, finer = len(stars), 4 ** (_PLACE_LEVEL - PIXEL_LEVEL)
        places = pixels * finer + rng.integers(finer, size=n)
        stars["l"], stars["b"] = healpy.pix2ang(2**_PLACE_LEVEL, places, nest=True, lonlat=True)
        stars["source_id"] = rng.integers(2**62, size=n)
        for name in "pm_l_cosb", "pm_b":
            stars[name] += rng.normal(0, config.field.min_pm_width, n)
        stars["colour"] += rng.normal(0, config.population.colour_scatter_mag, n)
        faintest = np.fmax.reduce(self.stars["magnitude"])
        stars["magnitude"] = faintest - np.abs(faintest - stars["magnitude"] + rng.normal(0, _MAGNITUDE_JITTER, n))
        return stars
