"""What the writers share: the size of their chunks, and the jobs that fill each from the tiles that overlap it."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from sf_dask.execution.jobs import Job
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.stage import Driver, Stage
from sf_dask.store.arrays import Receipts, declare, fill
from sf_dask.store.products import Arrays, Product
from sf_dask.store.publishing import staged
from sf_dask.store.schema import GRID

CHUNK_VALUES = 2**25  # of the widest variable, which bounds a writer's memory

_MOST_CHUNK_STARS = 2**20

Reader = Callable[[Run, Any], Arrays]
"""Gives the values that one tile or part adds to each of some arrays, by their paths."""


def chunk_stars(run: Run) -> int:
    """The rows of a chunk."""
    return int(np.clip(CHUNK_VALUES // (len(run.mh) * len(run.age)), 1, _MOST_CHUNK_STARS))


def grid_sizes(run: Run) -> dict[str, int]:
    """The lengths of the SSP grid's axes."""
    return {"mh": len(run.mh), "age": len(run.age)}


def declare_grid(run: Run, path: str, dimension: str) -> None:
    """Write both axes of the SSP grid. In the path and the dimension, `{}` stands for the axis."""
    for axis, size in grid_sizes(run).items():
        array = declare(run.storage, staged(path.format(axis)), GRID[axis], {dimension.format(axis): size}, {})
        array[:] = np.array(getattr(run, axis))


def write_chunk(run: Run, receipts: Receipts, readers: Iterable[Reader], rows: range, pieces: dict[Any, range]) -> None:
    """Fill one chunk of the arrays of each reader in turn, from the pieces whose own rows overlap it."""

    def columns() -> Iterable[tuple[str, np.ndarray]]:
        for read in readers:
            parts: dict[str, list[np.ndarray]] = {}
            for piece, held in pieces.items():
                for path, values in read(run, piece).items():
                    parts.setdefault(path, []).append(values[max(rows.start - held.start, 0) : rows.stop - held.start])
            for path in list(parts):
                yield staged(path), np.concatenate(parts.pop(path))

    fill(run.storage, receipts, rows.start, slice(rows.start, rows.stop), columns)


def chunk_jobs(driver: Driver, receipts: Receipts, held: dict[Any, range], step: int, *readers: Reader) -> list[Job]:
    """A job for each chunk of `step` rows. `held` are the rows that each piece gives."""
    jobs, n_rows = [], sum(map(len, held.values()))
    for start in range(0, n_rows, step):
        rows = range(start, min(start + step, n_rows))
        pieces = {piece: own for piece, own in held.items() if own and own.start < rows.stop and own.stop > rows.start}
        label = f"the chunk from row {start} of {receipts.name.removeprefix('written_')}"
        jobs.append(driver.executor.job("stitch", label, write_chunk, driver.run, receipts, readers, rows, pieces))
    return jobs


def writer(
    what: str,
    jobs: Callable[[Driver, Receipts], list[Job]],
    inputs: tuple[Product[Any], ...],
    arrays: Iterable[str],
    settings: tuple[str, ...] = (),
) -> Stage:
    """The stage that writes some arrays. Its product is a receipt for each chunk."""
    receipts = Product(f"written_{what}", dict[str, int])
    return Stage(
        f"write {what}",
        lambda driver: jobs(driver, receipts),
        inputs=inputs,
        settings=settings,
        products=(receipts,),
        arrays=tuple(arrays),
        shown_as="write",
    )
