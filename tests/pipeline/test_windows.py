"""The stars that a worker keeps for the next window are those that it would have read afresh."""

from dataclasses import replace

import numpy as np
import pytest

from sf_dask.pipeline.partition.sky import sky_of
from sf_dask.pipeline.reopening import reopen
from sf_dask.pipeline.stages.field import field_stars
from sf_dask.pipeline.stages.search import window
from sf_dask.search.index.cells import COARSEST_LEVEL


def content(pieces):
    """The bytes of each array, end to end."""
    arrays = [(*piece.part[1:], piece.astrometry, piece.pixels) for piece in pieces]
    return [np.concatenate(each).tobytes() for each in zip(*arrays, strict=True)]


@pytest.mark.parametrize(("share_kept", "stars_a_piece"), [(1, 10**6), (0.6, 10**6), (1, 100)])
def test_kept_stars_equal_fresh_ones_and_spare_the_reading(small_survey, monkeypatch, share_kept, stars_a_piece):
    run = replace(reopen(small_survey[0]), token=f"{share_kept} {stars_a_piece}")
    cells, read = np.array(sky_of(run).occupied(COARSEST_LEVEL)), []
    monkeypatch.setattr(window, "_MOST_KEPT_STARS", int(share_kept * sky_of(run).n_stars))
    monkeypatch.setattr(window, "_STARS_A_PIECE", stars_a_piece)
    for null in False, True:
        for some in cells[::2], cells[1::3], cells:
            fresh = map(window.prepare, window.stars_in(run, some, null))
            assert content(window.prepared_in(run, some, null)) == content(fresh)

    monkeypatch.setattr(window, "field_stars", lambda *given: read.append(len(given[-1])) or field_stars(*given))
    assert sum(len(piece.pixels) for piece in window.prepared_in(run, cells, True)) == sky_of(run).n_stars
    assert 0 < sum(read) < sky_of(run).n_stars if share_kept < 1 else not read
