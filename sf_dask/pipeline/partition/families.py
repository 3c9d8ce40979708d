"""Which SSPs of a grid are so alike that a trial orbit of one serves the others."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from sf_dask.pipeline.context import Run
from sf_dask.pipeline.partition.batches import Search
from sf_dask.populations.isochrone import SspKey, ssp_name
from sf_dask.search.simd.lanes import WIDTH

_MH_SPAN = 0.4
_AGE_RATIO = 1.3
_MOST_AGES = 3
_FEWEST = 4  # screening costs about a search, and each SSP's filter twice
_LARGEST_PLAIN_GRID = 16


def _runs(values: Sequence[float], scale: np.ndarray, span: float, most: int) -> list[list[float]]:
    """The fewest runs of sorted values that span no more than `span` on `scale`; of even size, if that allows."""
    starts = [0]
    for place in range(len(values)):
        if scale[place] - scale[starts[-1]] > span + 1e-6 or place - starts[-1] == most:
            starts.append(place)
    places = np.arange(len(values))
    even = np.array_split(places, len(starts))
    runs = even if all(np.ptp(scale[run]) <= span + 1e-6 for run in even) else np.split(places, starts[1:])
    return [[values[place] for place in run] for run in runs]


def _from_the_middle(members: list[SspKey]) -> tuple[SspKey, ...]:
    mh, age = np.array(members).T
    offsets = np.hypot((mh - mh.mean()) / _MH_SPAN, 0.5 * np.log(age / age.mean()) / np.log(_AGE_RATIO))
    return tuple(members[place] for place in np.argsort(offsets.round(6), kind="stable"))


def families_of(run: Run) -> list[tuple[SspKey, ...]]:
    """Each family begins with the SSP at its middle. An SSP in no family is searched alone."""
    config = run.config
    if not (config.trials.share_orbits and config.statistic == "ratio" and config.search == "fast"):
        return []
    if len(run.ssps) <= _LARGEST_PLAIN_GRID:
        return []
    free, families = {ssp for ssp in run.ssps if ssp_name(ssp) not in run.searched_alone}, []
    for ages in _runs(run.age, np.log(run.age), np.log(_AGE_RATIO), _MOST_AGES):
        for mhs in _runs(run.mh, np.array(run.mh), _MH_SPAN, WIDTH // len(ages)):
            if len(members := [ssp for ssp in product(mhs, ages) if ssp in free]) >= _FEWEST:
                families.append(_from_the_middle(members))
    return families


def searches_of(run: Run, null: bool) -> list[Search]:
    family_of = {ssp: family for family in families_of(run) for ssp in family}
    return [Search(ssp, null, family_of.get(ssp, ())) for ssp in run.ssps]
