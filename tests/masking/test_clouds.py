import numpy as np
import pytest
from streams.surveys import as_stars

from sf_dask.masking.clouds import masked_clouds
from sf_dask.masking.objects import is_masked
from sf_dask.mocks.bodies import CLOUD_CENTRE, cloud
from sf_dask.mocks.field import mock_field
from sf_dask.settings import Config


@pytest.mark.parametrize(
    ("preset", "setting", "count"), [("atlas", None, 2), ("atlas", False, 0), (None, None, 0), (None, True, 2)]
)
def test_only_the_preset_masks_the_clouds_unless_the_setting_is_given(preset, setting, count):
    assert len(masked_clouds(Config(preset=preset, streams={"mask_clouds": setting}))) == count


def test_the_mask_takes_the_stars_of_the_lmc_and_leaves_most_of_those_in_front():
    def masked_and_left(**options):
        stars = as_stars(mock_field(CLOUD_CENTRE[0], CLOUD_CENTRE[1] - 8, 1.0, density=0.3, **options))
        masked = is_masked(stars, masked_clouds(Config(preset="atlas")))
        return np.array([masked.sum(), (~masked).sum()])

    field = masked_and_left()
    body = masked_and_left(bodies=[cloud]) - field
    assert body[0] > 500 and abs(body[1]) < 0.1 * body[0] and field[0] < 0.2 * field[1]
