"""The `filter`, `orbit` and `score` tasks of a family of SSPs.

Each star's best orbit is found once, and scored in every SSP. That score stands unless it shows promise in any of
them; then each SSP searches the star for itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sf_dask.errors import RunError
from sf_dask.paging import large_copy, large_zeros
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.models import population_of, setup_of
from sf_dask.pipeline.partition.batches import Batch, Search
from sf_dask.pipeline.stages.search.outliers import left_out_of_null
from sf_dask.pipeline.stages.search.scoring import SCREENED_ORBITS, as_results, wanted_seeds
from sf_dask.pipeline.stages.search.window import (
    MOST_STARS,
    TOO_MANY,
    Piece,
    Window,
    assemble,
    extent_of,
    finest_pixels,
    scene_of,
    stars_in,
)
from sf_dask.populations.isochrone import SspKey, ssp_name
from sf_dask.search.family.slots import Family, Slots, filter_together, join_slots
from sf_dask.search.index.cells import Index, build_index
from sf_dask.search.orbits import BestOrbits, find_orbits, judge_in_family, observed_orbits
from sf_dask.store.checkpoints import SCREENED, key_of


@dataclass(frozen=True)
class FamilyWindow:
    lead: Window  # for the search
    index: Index  # of the family's slots, for the scores
    family: Family

    def __sizeof__(self) -> int:
        return self.lead.__sizeof__() + sum(array.nbytes for array in (*self.index, *self.family))


def filter_family(run: Run, search: Search, window: tuple[int, int] | None) -> FamilyWindow:
    cells, own = extent_of(run, window)
    populations = [population for ssp in search.family if (population := population_of(run, ssp))]
    slots: list[Slots] = []
    pixels = []

    def pieces() -> Iterator[Piece]:
        for part in stars_in(run, cells, search.null):
            absent = np.zeros((len(populations), len(part.stars)), bool)
            if search.null:
                absent[:] = [left_out_of_null(run, part.tile, ssp, part.donors) for ssp in search.family]
            lead, found = filter_together(part.stars, part.log_field, populations, run.config, setup_of(run), absent)
            slots.append(Slots(*map(large_copy, found)))
            pixels.append(large_copy(np.repeat(finest_pixels(part.stars), found.counts)))
            yield part, lead

    lead = assemble(pieces(), own, setup_of(run), numbers_all=True)
    entries, family = join_slots(slots, [population.luminosity for population in populations], large_zeros)
    if len(family.solutions) > MOST_STARS:
        raise RunError(TOO_MANY)
    return FamilyWindow(lead, build_index([(entries.pop(0), each) for each in pixels], large_zeros), family)


def shared_orbits(run: Run, lead: SspKey, window: FamilyWindow, seeds: np.ndarray) -> BestOrbits:
    scene = scene_of(run, lead, window.lead)
    unpolished = scene._replace(setup=scene.setup._replace(polish_above=np.inf))  # such stars are searched again
    return find_orbits(unpolished, seeds, False)


def search_family(run: Run, batch: Batch, window: FamilyWindow) -> BestOrbits:
    return shared_orbits(run, batch.search.ssp, window, wanted_seeds(run, batch, window.lead))


def verdicts_of(run: Run, lead: SspKey, window: FamilyWindow, orbits: BestOrbits) -> dict[str, np.ndarray]:
    return judge_in_family(scene_of(run, lead, window.lead)._replace(index=window.index), window.family, orbits)


def score_family(run: Run, batch: Batch, window: FamilyWindow, orbits: BestOrbits) -> None:
    verdicts = verdicts_of(run, batch.search.ssp, window, orbits)
    settled = ~(verdicts["kinematics"] > run.config.trials.search_each_above).any(axis=1)
    rows = window.lead.rows_of(orbits.seeds)
    observed = observed_orbits(orbits, *window.lead.positions[rows - window.lead.first_row].T)
    arrays = {"rows": rows, SCREENED_ORBITS: as_results(observed)}
    for lane, ssp in enumerate(batch.search.family):
        arrays[ssp_name(ssp)] = as_results({name: values[:, lane] for name, values in verdicts.items()})
    SCREENED.save(
        run.storage, {name: values[settled] for name, values in arrays.items()}, key_of(batch.search.name, batch.rows)
    )
