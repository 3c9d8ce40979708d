"""The stages that put the potential and the isochrones in the store."""

import math
import uuid

import numpy as np

from sf_dask.pipeline.context import Run
from sf_dask.pipeline.models import ISOCHRONES, LIBRARY, POTENTIAL, StoredLibrary, as_stored
from sf_dask.pipeline.request import Request
from sf_dask.pipeline.stage import Stage
from sf_dask.populations.isochrone import ssp_name
from sf_dask.store.changes import GRID
from sf_dask.store.storage import Storage


def start_run(request: Request, storage: Storage) -> Run:
    """The context of a run's tasks. Both stages' work is done here, so that a worker can compile at once."""
    galaxy, grid = request.inputs.galaxy, request.inputs.grid
    if not POTENTIAL.is_reused(storage):
        POTENTIAL.save(storage, as_stored(galaxy))
    if not ISOCHRONES.is_reused(storage):
        ISOCHRONES.save(storage, {ssp_name(ssp): model for ssp, model in grid.isochrones.items()} if grid else {})
        if grid and grid.library and grid.library.keys() != grid.isochrones.keys():
            LIBRARY.save(storage, StoredLibrary(np.array(list(grid.library)), list(grid.library.values())))
    axes = (grid.mh, grid.age, tuple(grid.isochrones)) if grid else ((math.nan,), (math.nan,), ((math.nan, math.nan),))
    return Run(storage, uuid.uuid4().hex, request.config, *axes, tuple(request.manifest["searched_alone"]))


STAGES = (
    Stage("potential", settings=("sun",), files=("potential",), products=(POTENTIAL,)),
    Stage("isochrones", settings=(*GRID, "photometry", "bands"), files=("isochrones",), products=(ISOCHRONES, LIBRARY)),
)
