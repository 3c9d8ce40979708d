"""No field of any input escapes its fingerprint, and a processor's last bits do not count."""

from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sf_dask.catalogue.dust import load_dust
from sf_dask.dynamics.galaxy import load_galaxy
from sf_dask.masking.objects import OBJECT
from sf_dask.populations.grid import load_grid
from sf_dask.settings import Config
from sf_dask.store.fingerprints import Inputs, digest, fingerprints_of
from sf_dask.streams.known.tracks import KnownTrack


@pytest.fixture(scope="module")
def inputs():
    objects = np.array([("M1", 10, 40, 0.5, 2, -3, 0.2), ("M2", 20, -50, 0.2, np.nan, np.nan, 0.3)], OBJECT)
    track = KnownTrack("A", "a", *np.arange(1.0, 13).reshape(4, 3))
    return Inputs(load_galaxy("db98-1"), load_grid(Config()), load_dust("sfd"), objects, [track])


def changed(inputs, **others):
    before, now = fingerprints_of(inputs), fingerprints_of(inputs._replace(**others))
    return [name for name in before if before[name] != now[name]]


def variants(value):
    """With another first item, with the other sign, and in the other order."""
    value = np.asarray(value)
    if value.dtype.kind == "U":
        return [np.char.add(value, "x")]
    nudged = value.copy()
    nudged.flat[0] += 1 if value.dtype.kind == "i" else 1e-4 * max(abs(value.flat[0]), 1e-2)
    return [nudged, -value, value[::-1]]


@pytest.mark.parametrize("field", OBJECT.names)
def test_every_field_of_a_mask_counts(inputs, field):
    for values in variants(inputs.objects[field]):
        objects = inputs.objects.copy()
        objects[field] = values
        assert changed(inputs, objects=objects) == ["mask"]


@pytest.mark.parametrize("field", [field.name for field in fields(KnownTrack)])
def test_every_field_of_a_track_counts(inputs, field):
    for values in variants(getattr(inputs.tracks[0], field)):
        assert changed(inputs, tracks=[replace(inputs.tracks[0], **{field: values})]) == ["known_tracks"]


def test_every_column_of_an_isochrone_counts(inputs):
    ((ssp, isochrone),) = inputs.grid.isochrones.items()
    for name, column in isochrone._asdict().items():
        for values in variants(column):
            grid = inputs.grid._replace(isochrones={ssp: isochrone._replace(**{name: values})})
            assert changed(inputs, grid=grid) == ["isochrones"]


@pytest.mark.parametrize("field", ["forces", "potential", "sun_position", "sun_velocity"])
@pytest.mark.parametrize("factor", [-1, 1.00001])
def test_every_part_of_a_potential_counts(inputs, field, factor):
    assert changed(inputs, galaxy=replace(inputs.galaxy, **{field: factor * getattr(inputs.galaxy, field)})) == [
        "potential"
    ]


def test_a_pixel_of_dust_counts_even_where_the_file_s_hash_misses_it(inputs):
    pixels = inputs.dust.pixels.copy()
    pixels[1234] += 0.001
    assert changed(inputs, dust=replace(inputs.dust, pixels=pixels)) == ["dust"]


@given(st.integers(0, 1000))
def test_last_bits_do_not_count_but_a_missing_value_does(seed):
    values = np.random.default_rng(seed).normal(0, 100, 300)
    assert digest([values]) == digest([np.nextafter(values, np.inf)])
    assert len({digest([np.append(values, last)]) for last in (0, np.nan, np.inf)} | {digest([values, [0.0]])}) == 4
