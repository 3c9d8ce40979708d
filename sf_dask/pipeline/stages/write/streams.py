"""The stages that write `streams`, a row for each final fit, and `rejected`, a row for each other fit."""

import numpy as np

from sf_dask.pipeline.context import Run
from sf_dask.pipeline.models import ISOCHRONES, isochrone_of
from sf_dask.pipeline.stages.streams import FITS, LINKED, MEMBERS, NAMES, REJECTED, stream_numbers
from sf_dask.pipeline.stages.write.chunks import declare_grid, writer
from sf_dask.pipeline.tiles import N_SEARCHED, n_searched
from sf_dask.populations.isochrone import as_line
from sf_dask.store import schema
from sf_dask.store.arrays import declare
from sf_dask.store.checkpoints import SKY
from sf_dask.store.products import Arrays
from sf_dask.store.publishing import staged
from sf_dask.store.schema import STREAMS, Variable
from sf_dask.streams.fit.describe import N_POINTS
from sf_dask.streams.significance import false_alarm, sigma_of


def _table(run: Run) -> Arrays:
    fits = [FITS.load(run.storage, stream) for stream in stream_numbers(run)]
    lines = [as_line(isochrone_of(run, run.ssps[fit.model.ssp])) for fit in fits if run.has_photometry]
    sizes = {"point": N_POINTS, "mh_grid": len(run.mh), "age_grid": len(run.age)}
    sizes["vertex"] = max((len(colour) for colour, _ in lines), default=1)
    table = {
        name: np.full([len(fits), *map(sizes.__getitem__, each.dimensions)], np.nan) for name, each in STREAMS.items()
    }
    for number, (_, score_by_ssp, description) in enumerate(fits):
        for name, value in description.values.items():
            table[name][number] = value
        for name, values in description.track.items():
            table[f"track_{name}"][number] = values
        table["score_by_ssp"][number, *run.places] = score_by_ssp
    for number, line in enumerate(lines):
        table["isochrone_colour"][number, : len(line[0])], table["isochrone_magnitude"][number, : len(line[0])] = line
    minus_log_p, owners = LINKED.part(run.storage, "minus_log_p"), MEMBERS.part(run.storage, "stream")
    return table | {
        "stream": np.arange(len(fits)),
        "name": NAMES.load(run.storage),
        "significance": sigma_of(minus_log_p),
        "detection_score": LINKED.part(run.storage, "detection_scores"),
        "false_alarm": false_alarm(minus_log_p, n_searched(run)),
        "n_members": np.bincount(owners[owners >= 0], minlength=len(fits)),
    }


def _write_whole(run: Run, group: str, dimension: str, variables: dict[str, Variable], table: Arrays) -> None:
    """These groups are small, so a resumed run writes them again."""
    run.storage.check_claim()
    run.storage.remove(staged(group))
    for column, (name, variable) in enumerate(variables.items()):
        sizes = dict(zip((dimension, *variable.dimensions), table[name].shape, strict=True))
        declare(run.storage, staged(f"{group}/{name}"), variable, sizes, {}, column=column)[...] = table[name]


def write_streams(run: Run) -> None:
    """Write the group `streams`."""
    _write_whole(run, "streams", "stream", STREAMS, _table(run))
    declare_grid(run, "streams/{}_grid", "{}_grid")


def write_rejected(run: Run) -> None:
    """Write the group `rejected`."""
    _write_whole(run, schema.REJECTED_GROUP, "fit", schema.REJECTED, REJECTED.load(run.storage))


STAGES = (
    writer(
        "streams",
        lambda driver, _: driver.once("stitch", write_streams),
        (SKY, N_SEARCHED, ISOCHRONES, LINKED, FITS, MEMBERS, NAMES),
        ["streams"],
    ),
    writer("rejected", lambda driver, _: driver.once("stitch", write_rejected), (REJECTED,), [schema.REJECTED_GROUP]),
)
