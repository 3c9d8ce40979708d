"""Tubes for rich, thin or wide streams, which the search of every star cannot see.

That search supposes one member a degree, in a tube of one width. A member of a rich stream may look just like a field
star, and only hundreds together stand out. But such a stream needs just one of its members to be tried with the right
tube, so a small sample of the stars will do.
"""

from typing import NamedTuple

import numpy as np

from sf_dask.search.field.density import mixed
from sf_dask.search.filter import modulus
from sf_dask.search.layout import CEILING, DEGREES, SEED_DM, Setup

LOWEST_TERM = -5.5
"""The index must hold the entries whose term can exceed this. Others add little, even to a rich stream."""

_LOWEST_LOG_ODDS = -3.0  # a star that is less likely to be a member does not count
_CEILINGS = -3.0, 4.0  # under the first, no star is tried; over the second, none is likelier to find a stream
_PREFERENCE = 0.25  # the chance that a member finds its stream rises about so fast with its ceiling, in the logarithm
_NEVER = 1e9


class Template(NamedTuple):
    """A kind of stream, and the share of the stars of ceiling 0 that try it in each SSP."""

    width_pc: float
    dispersion_kms: float
    stars_per_deg: float
    half_length_deg: float
    reach_deg: float
    distances_kpc: tuple[float, float]
    share: float

    def setup(self, of_run: Setup) -> Setup:
        """The search's settings for this tube. It is also tried at a half and a quarter of its width."""
        log_density = float(np.log(self.stars_per_deg))
        return of_run._replace(
            width=self.width_pc / 1000,
            dispersion=self.dispersion_kms,
            scales=(1.0, 0.5, 0.25, 1.0),
            n_scales=3,
            half_length=self.half_length_deg / DEGREES,
            max_reach=self.reach_deg / DEGREES,
            log_search_density=log_density,
            lowest_term=_LOWEST_LOG_ODDS - log_density,
            search_above=_CEILINGS[0],
            refine_votes_above=-_NEVER,
            polish_above=_NEVER,  # a fit of the whole stream follows
            luminosity_test=False,
            continuity_test=False,
        )

    def suits(self, seeds: np.ndarray) -> np.ndarray:
        """Which seeds could try this tube."""
        nearest, furthest = modulus(np.array(self.distances_kpc))
        return (seeds[:, CEILING] > _CEILINGS[0]) & (seeds[:, SEED_DM] >= nearest) & (seeds[:, SEED_DM] < furthest)

    def samples(self, seeds: np.ndarray, rows: np.ndarray, salt: int, effort: float) -> np.ndarray:
        """Which seeds do. The draw depends only on each one's row and on the salt."""
        chance = effort * self.share * np.exp(_PREFERENCE * np.minimum(seeds[:, CEILING], _CEILINGS[1]))
        return self.suits(seeds) & (mixed(rows, salt) < chance * 2.0**64)


TEMPLATES = (
    Template(45.0, 4.0, 20.0, 6.0, 3.0, (0.1, 20.0), 0.07),
    Template(160.0, 6.0, 20.0, 8.0, 3.0, (0.1, 500.0), 0.02),
    Template(650.0, 11.0, 10.0, 9.0, 4.0, (9.0, 500.0), 0.04),
)
"""A thin stream nearby, a usual one, and a wide one far away. The first is the hardest to hit, so more stars try it."""
