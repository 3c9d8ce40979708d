"""The tubes of rich and wide streams, and the sample of stars that try them."""

import numpy as np
import pandas as pd
import pytest
from fields import star_table, stream_at

import sf_dask
from sf_dask.mocks.field import mock_field
from sf_dask.search.layout import CEILING, SEED_DM, SEED_ROWS
from sf_dask.search.templates import TEMPLATES


@pytest.mark.parametrize("template", TEMPLATES)
def test_a_sample_has_its_share_and_depends_on_no_other_star(template):
    seeds, rows = np.zeros((200_000, SEED_ROWS), np.float32), np.arange(200_000)
    seeds[:, SEED_DM] = 15.5
    sample = template.samples(seeds, rows, 0, 1.0)
    assert sample.mean() == pytest.approx(template.share, rel=0.05)
    assert (template.samples(seeds[::7], rows[::7], 0, 1.0) == sample[::7]).all()
    assert template.samples(seeds, rows, 0, 2.0)[sample].all() and not template.samples(seeds, rows, 0, 0.0).any()
    assert template.samples(seeds, rows, 1, 1.0)[sample].mean() < 2 * template.share

    seeds[:, CEILING] = -10
    assert not template.samples(seeds, rows, 0, 100.0).any()


def test_a_rich_stream_of_disc_like_stars_is_listed_and_does_not_hide_a_faint_one(client, tmp_path):
    place, deep = (100, 42), {"mag_limit": 20, "length_deg": 9}
    rich = stream_at(*place, (2.5, -9.0, 1.0, -50.0), n_stars=1500, width_pc=25, mh=-0.9, **deep)
    faint = stream_at(*place, (14.0, 1.0, 2.5, 30.0), n_stars=40, mh=-0.9, seed=1, **deep)
    catalogue = pd.concat([mock_field(*place, 4, mag_limit=20, density=0.15), rich, faint])
    settings = {"preset": "atlas", "mh": -0.9, "age": 10, "dust": "none", "streams": {"null_stars": 5000}}
    survey = sf_dask.run(catalogue, tmp_path, settings, client)
    numbers = star_table(survey).stream
    assert survey.streams.sizes["stream"] == 2
    for number, stream in enumerate([rich, faint]):
        assert stream.source_id.isin(numbers.index[numbers == number]).mean() > 0.7
    assert survey.attrs["calibration"]["streams"]["highest_null_score"] < 25
