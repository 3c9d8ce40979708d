"""Find stars in a finished store by their identifiers."""

from typing import Any

import numpy as np

from sf_dask.store.arrays import open_array
from sf_dask.store.checking import shared_inventory
from sf_dask.store.storage import Storage


def places_of(storage: Storage, group: str, source_ids: np.ndarray) -> dict[int, int]:
    """The first place of each identifier that `stars` or `cut` holds. It reads a chunk at a time."""
    if not shared_inventory(storage).holds(group):
        return {}
    array: Any = open_array(storage, f"{group}/source_id")
    places: dict[int, int] = {}
    for start in range(0, array.shape[0], array.chunks[0]):
        held = array[start : start + array.chunks[0]]
        for place in np.flatnonzero(np.isin(held, source_ids)).tolist():
            places.setdefault(int(held[place]), start + place)
    return places
