"""What a run makes of the store that it finds: begin it, resume it, grow it, or refuse."""

from sf_dask.errors import InputError
from sf_dask.pipeline.differences import differences, grid_flags, is_growth
from sf_dask.pipeline.growth import Earlier
from sf_dask.pipeline.manifest import GROWING, Manifest, read_growing, read_manifest, write_manifest
from sf_dask.pipeline.storage import WORK, Storage

_OVER_THE_GRID = "stitched", "outliers", "null", "calibrated", "candidates", "streams.npz", "members.npz", "written"


def accepted(storage: Storage, wanted: Manifest) -> Manifest | None:
    """What the store holds, if the wanted run may go on from it."""
    existing = read_manifest(storage)
    if existing is None or is_growth(existing, wanted) or not (changes := differences(existing, wanted)):
        return existing
    remedy = "Restore that, or choose another --out."
    if flags := grid_flags(existing, wanted):
        remedy += f" To add SSPs, give the whole grid: {flags}"
    raise InputError(f"{storage.url} holds another search: {'; '.join(changes)}. {remedy}")


def inherited(existing: Manifest | None) -> Manifest:
    """sf_dask 0.1 searched each SSP alone. What calibrates an SSP's scores has to be searched as they were."""
    return (
        {"searched_alone": existing.get("searched_alone", list(existing["fingerprints"]["isochrones"]))}
        if existing
        else {}
    )


def begin(storage: Storage, existing: Manifest | None, wanted: Manifest) -> Earlier | None:
    """A store that grows stays as it is, finished and readable, until its new arrays are due."""
    if existing is None or not existing["complete"]:
        write_manifest(storage, wanted)
        return None
    if (begun := read_growing(storage)) is None or differences(begun, wanted):
        for name in _OVER_THE_GRID:
            storage.remove(f"{WORK}/{name}")
        storage.write_json(GROWING, wanted)
    return Earlier(existing["config"]["mh"], existing["config"]["age"], list(existing["fingerprints"]["isochrones"]))


def clear_work(storage: Storage, finished: Manifest) -> None:
    """Drop the intermediate parts, unless they belong to a larger grid that is yet to be finished."""
    if (begun := read_growing(storage)) is None or not is_growth(finished, begun):
        storage.remove(WORK)
        storage.remove_partial_files()
