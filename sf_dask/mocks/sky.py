"""A mock sky in parts: the field of an area, with the stars of streams hidden in it."""

import math
import time
from collections.abc import Callable, Collection, Iterator

import healpy as hp
import numpy as np
import pandas as pd

from sf_dask.catalogue.identifiers import hashed_identifiers
from sf_dask.dynamics.frames import icrs_to_galactic
from sf_dask.mocks.field import IDS_PER_CELL, NSIDE, expected_draws, mock_cell
from sf_dask.mocks.members import View

DRAWS_PER_LAYER = 1_000_000
SECONDS_BETWEEN_REPORTS = 15


class MockSky:
    """Stream stars are numbered and ordered as field stars are, so that neither betrays them."""

    def __init__(
        self, view: View, density: float, seed: int, say: Callable[[str], None], model: str, extras: Collection[str]
    ) -> None:
        self.view, self.density, self.seed, self.say, self.model, self.extras = view, density, seed, say, model, extras

    def parts(self, members: pd.DataFrame) -> Iterator[pd.DataFrame]:
        """The catalogue, in order of source_id. Each member's source_id is set in `members` as it goes by."""
        view, cells, reported = self.view, self.view.area.cells(), time.monotonic()
        homes = hp.ang2pix(NSIDE, *icrs_to_galactic(members["ra"], members["dec"]), nest=True, lonlat=True)
        lots = np.random.default_rng(self.seed).random(len(members))
        for done, cell in enumerate(cells):
            # A sum of Poisson draws is a Poisson draw, so a crowded cell is made in thin layers.
            layers = max(math.ceil(expected_draws(cell, view.mag_limit, self.density, self.model) / DRAWS_PER_LAYER), 1)
            for layer in range(layers):
                stars = self._field(cell, layer, layers)
                here = (homes == cell) & ((lots * layers).astype(int) == layer)
                if here.any():
                    stars = pd.concat([stars, members.loc[here, stars.columns]], ignore_index=True)
                block = IDS_PER_CELL // layers
                identifiers = cell * IDS_PER_CELL + layer * block + _scattered(stars, block)
                if here.any():
                    members.loc[here, "source_id"] = identifiers[-here.sum() :]
                yield stars.assign(source_id=identifiers).iloc[np.argsort(identifiers)]
                if time.monotonic() - reported > SECONDS_BETWEEN_REPORTS:
                    self.say(f"{done:,} of {len(cells):,} cells are done.")
                    reported = time.monotonic()

    def _field(self, cell: int, layer: int, layers: int) -> pd.DataFrame:
        stars = mock_cell(
            cell,
            mag_limit=self.view.mag_limit,
            release=self.view.release,
            density=self.density / layers,
            dust=self.view.dust,
            seed=self.seed,
            layer=layer,
            model=self.model,
            extras=self.extras,
        )
        return stars[self.view.area.contains(*icrs_to_galactic(stars["ra"], stars["dec"]))]


def _scattered(stars: pd.DataFrame, block: int) -> np.ndarray:
    """Distinct numbers below `block`, hashed from the place: a field star keeps its own when streams are added."""
    numbers = 1 + hashed_identifiers([stars["ra"].to_numpy(), stars["dec"].to_numpy()]) % (block - 2 * DRAWS_PER_LAYER)
    order, rank = np.argsort(numbers, kind="stable"), np.arange(len(numbers))
    numbers[order] = np.maximum.accumulate(numbers[order] - rank) + rank  # the rare repeat moves up by one
    return numbers
