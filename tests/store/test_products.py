from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
from galpy.potential import MWPotential2014
from hypothesis import given
from hypothesis import strategies as st

from sf_dask.dynamics.galaxy import Galaxy, load_galaxy
from sf_dask.pipeline.models import as_stored, from_stored
from sf_dask.store.products import Product
from sf_dask.store.storage import DamagedFileError, Storage


class Leaf(NamedTuple):
    values: np.ndarray
    ends: tuple[float, float]


@dataclass
class Tree:
    name: str
    is_sound: bool
    leaves: list[Leaf]
    counts: dict[str, int]


TREES = Product("trees", Tree, compressed=True)
WORDS = st.text(st.characters(codec="utf-8", exclude_categories=["Cc"]), max_size=6)


@given(
    WORDS, st.booleans(), st.integers(0, 12), st.dictionaries(WORDS.filter(bool) | st.just("a/b%2F"), st.integers(0, 9))
)
def test_a_value_comes_back_whole_or_in_parts(tmp_path_factory, name, is_sound, n_leaves, counts):
    storage = Storage.at(tmp_path_factory.getbasetemp() / "products")
    TREES.save(storage, Tree(name, is_sound, [Leaf(np.arange(n), (n, 0.5)) for n in range(n_leaves)], counts), 3)
    tree = TREES.load(storage, 3)
    assert (tree.name, tree.is_sound, tree.counts) == (name, is_sound, counts)
    assert [(leaf.values.tolist(), leaf.ends) for leaf in tree.leaves] == [
        ([*range(n)], (n, 0.5)) for n in range(n_leaves)
    ]
    assert TREES.part(storage, "counts", 3) == counts
    if n_leaves > 1:
        assert TREES.part(storage, "leaves/1", 3).ends == (1, 0.5)


def test_work_is_done_once_unless_its_checkpoint_is_damaged(tmp_path):
    storage, product, calls = Storage.at(tmp_path), Product("empty", dict[str, int]), []
    for _ in range(2):
        product.ensure(storage, lambda: calls.append(1) or {})
    assert len(calls) == 1 and product.load(storage) == {}
    (tmp_path / "work/empty.npz").write_bytes(b"PK")
    product.ensure(storage, lambda: calls.append(1) or {})
    assert len(calls) == 2


def test_nothing_is_unpickled(tmp_path):
    (tmp_path / "work").mkdir()
    np.savez(tmp_path / "work/held.npz", values=np.array([print], object))
    with pytest.raises(DamagedFileError):
        Product("held", dict[str, np.ndarray]).load(Storage.at(tmp_path))


def test_a_potential_is_kept_bit_for_bit():
    built_in = load_galaxy("db98-1")
    lopsided = Galaxy("x", np.roll(built_in.forces, 1, axis=1), -built_in.potential, *[np.ones(3)] * 2)
    for galaxy, is_mirrored in (built_in, True), (load_galaxy(MWPotential2014), True), (lopsided, False):
        stored = as_stored(galaxy)
        assert stored.is_mirrored == is_mirrored
        np.testing.assert_equal(vars(from_stored(stored)), vars(galaxy))
