"""A field in one line, by which a user can tell that it is the one they meant."""

import healpy
import numpy as np

from sf_dask.dynamics.frames import galactic_to_icrs
from sf_dask.pipeline.partition.sky import PIXEL_LEVEL, Sky

_COMPACT = 0.7  # the least length of the stars' mean direction for which a middle says much


def describe_field(sky: Sky, faintest: float) -> str:
    """Where the stars lie, and their area, depth and density."""
    pixels = np.flatnonzero(sky.counts)
    mean = np.array(healpy.pix2vec(2**PIXEL_LEVEL, pixels, nest=True)) @ sky.counts[pixels] / sky.n_stars
    if np.linalg.norm(mean) > _COMPACT:
        (l,), (b,) = healpy.vec2ang(mean, lonlat=True)
        ra, dec = galactic_to_icrs(l, b)
        place = f"about (l, b) = ({l:.1f}, {b:.1f}), or (ra, dec) = ({ra:.1f}, {dec:.1f})"
    else:
        latitudes = abs(healpy.pix2ang(2**PIXEL_LEVEL, pixels, nest=True, lonlat=True)[1])
        place = f"at |b| from {latitudes.min():.0f} to {latitudes.max():.0f}"
    area = max(np.count_nonzero(sky.covered), len(pixels)) * healpy.nside2pixarea(2**PIXEL_LEVEL, degrees=True)
    depth = f", to magnitude {faintest:.1f}" if np.isfinite(faintest) else ""
    area_text, density = (f"{float(f'{value:.3g}'):,.10g}" for value in (area, sky.n_stars / area))
    return f"{area_text} square degrees {place}{depth}; {density} stars a square degree after the cuts"
