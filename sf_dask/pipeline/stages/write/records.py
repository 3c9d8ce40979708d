"""The stages that write the two groups of records: why each row was cut, and the scores of the scrambled sky."""

import numpy as np

from sf_dask.catalogue.repeats import REPEATED
from sf_dask.execution.jobs import Job
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.partition.null_sample import is_scrambled, null_ranges
from sf_dask.pipeline.partition.sky import TILE_LEVEL, ranges_of, sky_of
from sf_dask.pipeline.stage import Driver
from sf_dask.pipeline.stages.calibration import NULL_SAMPLES
from sf_dask.pipeline.stages.ingest import N_REPEATED, PART_SUMMARIES, PARTS, as_dropped, ingest_causes
from sf_dask.pipeline.stages.masks import MASKED, UNMASKED_SKY, unmasked_tiles
from sf_dask.pipeline.stages.write.chunks import CHUNK_VALUES, chunk_jobs, chunk_stars, grid_sizes, writer
from sf_dask.pipeline.tiles import MASKS, N_SEARCHED, TILES, UNSEARCHED
from sf_dask.search.filter import SSP_CUTS
from sf_dask.store.arrays import Receipts, declare
from sf_dask.store.checkpoints import SKY
from sf_dask.store.products import Arrays
from sf_dask.store.publishing import staged
from sf_dask.store.schema import CUT, CUT_GROUP, NULL_GROUP, NULL_SCORE, NULL_SCORES_PATH

CHUNK_CUT_ROWS = CHUNK_VALUES // 8


def _causes(run: Run) -> list[str]:
    return [*ingest_causes(run.config), REPEATED, MASKED, *SSP_CUTS]


def _cut_from_tile(run: Run, tile: int) -> list[np.ndarray]:
    (stars, _, repeated), place_of = TILES.load(run.storage, tile), _causes(run).index
    is_kept = MASKS.part(run.storage, "kept", tile)
    records = [as_dropped(repeated, place_of(REPEATED)), as_dropped(stars["source_id"][~is_kept], place_of(MASKED))]
    if is_kept.any():
        _, unsearched, reached = UNSEARCHED.load(run.storage, tile)
        records.append(as_dropped(unsearched["source_id"], place_of(SSP_CUTS[0]) + reached.astype(int)))
    return records


def _cut_rows(run: Run, piece: str | int) -> Arrays:
    """Those that a part lost as it was read, or a tile afterwards."""
    is_part = isinstance(piece, str)
    records = np.concatenate(PARTS.part(run.storage, "dropped", piece) if is_part else _cut_from_tile(run, int(piece)))
    return {f"{CUT_GROUP}/{name}": records[name] for name in CUT}


def _cut_jobs(driver: Driver, receipts: Receipts) -> list[Job]:
    run, summaries = driver.run, PART_SUMMARIES.load(driver.run.storage)
    sizes: dict[str | int, int] = {label: int(summary.n_dropped.sum()) for label, summary in summaries.items()}
    lost = sky_of(run, UNMASKED_SKY).sizes(TILE_LEVEL) - N_SEARCHED.load(run.storage) + N_REPEATED.load(run.storage)
    sizes |= {tile: int(lost[tile]) for tile in unmasked_tiles(run)}
    for name, variable in CUT.items():
        labels = {"causes": _causes(run)} if name == "cause" else {}
        rows = {"row": sum(sizes.values())}
        declare(run.storage, staged(f"{CUT_GROUP}/{name}"), variable, rows, {"row": CHUNK_CUT_ROWS}, **labels)
    return chunk_jobs(driver, receipts, ranges_of(sizes), CHUNK_CUT_ROWS, _cut_rows)


def _null_scores(run: Run, tile: int) -> Arrays:
    scores = NULL_SAMPLES.load(run.storage, tile).scores
    on_grid = np.full((len(scores), len(run.mh), len(run.age)), np.nan, np.float32)
    on_grid[:, *run.places] = scores
    return {NULL_SCORES_PATH: on_grid}


def _null_jobs(driver: Driver, receipts: Receipts) -> list[Job]:
    run = driver.run
    if not is_scrambled(run.config):
        return []
    held = null_ranges(sky_of(run), run.config)
    sizes = {"null_star": sum(map(len, held.values()))} | grid_sizes(run)
    declare(run.storage, staged(NULL_SCORES_PATH), NULL_SCORE, sizes, {"null_star": chunk_stars(run)})
    return chunk_jobs(driver, receipts, held, chunk_stars(run), _null_scores)


STAGES = (
    writer(
        "cut",
        _cut_jobs,
        (PARTS, PART_SUMMARIES, TILES, N_REPEATED, UNMASKED_SKY, MASKS, UNSEARCHED, N_SEARCHED),
        [CUT_GROUP],
    ),
    writer("null", _null_jobs, (SKY, NULL_SAMPLES), [NULL_GROUP]),
)
