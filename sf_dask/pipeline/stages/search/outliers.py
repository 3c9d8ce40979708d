"""The stars that are left out of the scrambled sky. Even scrambled, a rich stream would raise its own bar."""

import numpy as np

from sf_dask.pipeline.context import Run, shared_array
from sf_dask.pipeline.tiles import scores_by_ssp, searched_column
from sf_dask.populations.isochrone import SspKey, ssp_name
from sf_dask.store.products import Arrays, Product
from sf_dask.streams.rules import TAIL
from sf_dask.streams.significance import without_outliers

OUTLIERS = Product("outliers", Arrays)
"""For each SSP, the rows of the plain members of streams."""


def find_outliers(run: Run, tile: int) -> None:
    """List a tile's stars whose scores chance would hardly give."""

    def find() -> Arrays:
        rows, scores = searched_column(run, tile, "row"), scores_by_ssp(run, tile)
        plain = scores > TAIL.plain_member_score
        if run.config.statistic == "paper":  # whose scores have no fixed scale
            plain &= np.isnan(without_outliers(scores))
        return {ssp_name(ssp): rows[column] for ssp, column in zip(run.ssps, plain.T, strict=True)}

    OUTLIERS.ensure(run.storage, find, tile)


def left_out_of_null(run: Run, tile: int, ssp: SspKey, donors: np.ndarray) -> np.ndarray:
    """Which scrambled stars were plain members of streams."""
    return np.isin(donors, shared_array(run, OUTLIERS, ssp_name(ssp), tile))
