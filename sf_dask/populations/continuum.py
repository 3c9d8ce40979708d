"""Isochrones of any metallicity and age, as far as a library allows. A stream's posterior ranges over them."""

from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from sf_dask.errors import InputError
from sf_dask.populations.grid import isochrone_at
from sf_dask.populations.horizontal_branch import with_observed_branch
from sf_dask.populations.isochrone import Isochrone, SspKey, subdivide
from sf_dask.populations.readers import Library, builtin_library

COLOUR_STEP, MAG_STEP = 0.01, 0.05
MH_RANGE, AGE_RANGE = (-2.5, -0.3), (8.0, 13.5)
"""Of old streams. A search beyond these widens them."""

_MH_STEP, _N_AGES = 0.135, 4
_LEAST_MH_SPAN = 0.5


class Continuum:
    """Nodes in [M/H] and age that are close enough to stand for a continuous range."""

    def __init__(self, library: Library, searched: SspKey, has_observed_branch: bool) -> None:
        self._library, self._has_observed_branch = library, has_observed_branch
        held = np.array(list(library))
        wanted = (
            (min(MH_RANGE[0], searched[0]), max(MH_RANGE[1], searched[0] + 0.3)),
            (AGE_RANGE[0] if searched[1] >= AGE_RANGE[0] else 0.6 * searched[1], max(AGE_RANGE[1], searched[1])),
        )
        self.limits = np.clip(wanted, held.min(axis=0)[:, None], held.max(axis=0)[:, None])
        (poorest, richest), (youngest, oldest) = self.limits
        mhs = np.linspace(poorest, richest, 1 + round((richest - poorest) / _MH_STEP))
        ages = np.unique(np.linspace(youngest, oldest, _N_AGES))
        self.isochrones: dict[SspKey, Isochrone] = {}
        for node in product(mhs.tolist(), ages.tolist()):
            with suppress(InputError):  # the user's file may have holes and gaps
                self.isochrones[node] = self._made(*node)
        if len(self.isochrones) < len(mhs) * len(ages) / 2:
            inside = ((held >= self.limits[:, 0]) & (held <= self.limits[:, 1])).all(axis=1)
            for mh, age in held[inside].tolist() if inside.any() else [searched]:
                self.isochrones[mh, age] = self._made(mh, age)
        self.nodes = np.array(list(self.isochrones))

    def _made(self, mh: float, age: float) -> Isochrone:
        isochrone = isochrone_at(self._library, mh, age, "")
        return with_observed_branch(isochrone, mh, age) if self._has_observed_branch else isochrone

    @property
    def is_fixed(self) -> bool:
        """Whether metallicity cannot vary enough for its effect on a distance to be seen."""
        return bool(np.ptp(self.nodes[:, 0]) < _LEAST_MH_SPAN)

    @cached_property
    def steps(self) -> np.ndarray:
        """The usual spacing of the nodes on both axes; NaN for an axis with one value."""
        gaps = (np.diff(np.unique(axis)) for axis in self.nodes.T)
        return np.array([np.median(each) if len(each) else np.nan for each in gaps])

    @cached_property
    def pieces(self) -> list[Isochrone]:
        """Each node's stars, in pieces much smaller than a bin of a colour-magnitude diagram."""
        return [subdivide(each, COLOUR_STEP / 2, MAG_STEP / 3) for each in self.isochrones.values()]


@lru_cache(maxsize=4)
def _builtin(mh: float, age: float) -> Continuum:
    return Continuum(builtin_library(), (mh, age), has_observed_branch=True)


def builtin_continuum(searched: SspKey) -> Continuum:
    """That of the built-in table, which is the same for all usual streams."""
    return _builtin(max(searched[0], MH_RANGE[1] - 0.3), searched[1] if searched[1] < AGE_RANGE[0] else 12.0)
