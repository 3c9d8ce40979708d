"""The stages that turn each tile's scores into significances."""

from statistics import median
from typing import NamedTuple

import numpy as np

from sf_dask.pipeline.context import Run, shared_array
from sf_dask.pipeline.partition.batches import Search
from sf_dask.pipeline.partition.null_sample import calibrating_tiles, in_null_sample, is_scrambled
from sf_dask.pipeline.partition.sky import TILE_LEVEL, sky_of
from sf_dask.pipeline.stage import Attributes, Driver, Stage
from sf_dask.pipeline.stages.search.scoring import load_results
from sf_dask.pipeline.tiles import SEARCHED_STARS, n_searched, scores_by_ssp, searched_column, searched_columns
from sf_dask.store.checkpoints import NULL_SCORES, SKY
from sf_dask.store.products import Kept, Product
from sf_dask.store.schema import ORBIT
from sf_dask.streams.significance import Calibration, calibrate, false_alarm, sigma_of, without_outliers


class NullSample(NamedTuple):
    scores: np.ndarray  # (star, SSP)


class Peak(NamedTuple):
    """A tile's most significant star."""

    row: int
    minus_log_p: float
    orbit: np.ndarray  # the values of ORBIT


NULL_SAMPLES = Product("null", NullSample)
TAILS = Product("tails", np.ndarray, Kept.AS_FILES)
"""A tile's `Calibration`."""
PEAKS = Product("peaks", dict[str, Peak], Kept.AS_FILES, compressed=True)
"""By tile, for those that hold a searched star."""


def gather_null(run: Run, tile: int) -> None:
    """Collect the scores of a tile's stream-free sample."""
    sky = sky_of(run)

    def gather() -> NullSample:
        if not is_scrambled(run.config):
            return NullSample(
                scores_by_ssp(run, tile)[in_null_sample(sky, run.config, searched_column(run, tile, "row"))]
            )
        rows = sky.rows(TILE_LEVEL, tile)
        chosen = in_null_sample(sky, run.config, np.arange(rows.start, rows.stop))
        columns = [load_results(run, Search(ssp, null=True), rows)[0]["score"][chosen] for ssp in run.ssps]
        return NullSample(np.column_stack(columns))

    NULL_SAMPLES.ensure(run.storage, gather, tile)


def calibration_of(run: Run, tile: int) -> Calibration:
    """The tails of the field's scores around a tile."""
    return Calibration.from_array(TAILS.load(run.storage, tile))


def minus_log_p_of(run: Run, tile: int) -> np.ndarray:
    """For each of a tile's searched stars, -ln of the chance that a field star nearby scores as much."""
    return calibration_of(run, tile).minus_log_p(scores_by_ssp(run, tile))


def is_listed(run: Run, minus_log_p: np.ndarray | float) -> np.ndarray:
    """Whether a star is significant enough for its stream to be listed."""
    return false_alarm(minus_log_p, n_searched(run)) < run.config.streams.max_false_alarm


def calibrate_tile(run: Run, tile: int) -> tuple[float, Peak | None]:
    """Fit a tile's tails. Returns the sigmas beyond which they are extrapolated, and its most significant star."""

    def fit() -> np.ndarray:
        others = calibrating_tiles(sky_of(run), run.config, tile)
        null = np.concatenate([shared_array(run, NULL_SAMPLES, "scores", other) for other in others])
        return calibrate(null if is_scrambled(run.config) else without_outliers(null)).to_array()

    TAILS.ensure(run.storage, fit, tile)
    calibration, stars = calibration_of(run, tile), searched_columns(run, tile, {"row", "score_by_ssp", *ORBIT})
    measured = round(float(sigma_of(calibration.measured_minus_log_p)), 2)
    if not len(minus_log_p := calibration.minus_log_p(stars["score_by_ssp"][:, *run.places])):
        return measured, None
    best = minus_log_p.argmax()
    return measured, Peak(
        int(stars["row"][best]), float(minus_log_p[best]), np.array([stars[name][best] for name in ORBIT])
    )


def _list_peaks(driver: Driver, results: list[tuple[float, Peak | None]]) -> Attributes:
    measured, peaks = zip(*results, strict=True)
    PEAKS.save(driver.run.storage, {str(tile): peak for tile, peak in zip(driver.tiles, peaks, strict=True) if peak})
    return {"calibration": {"measured_to_sigma": {"least": min(measured), "median": median(measured)}}}


STAGES = (
    Stage(
        "null sample",
        lambda driver: driver.each_tile("streams", gather_null),
        inputs=(SKY, *SEARCHED_STARS, NULL_SCORES),
        products=(NULL_SAMPLES,),
    ),
    Stage(
        "calibrate",
        lambda driver: driver.each_tile("streams", calibrate_tile),
        _list_peaks,
        inputs=(SKY, *SEARCHED_STARS, NULL_SAMPLES),
        products=(TAILS, PEAKS),
    ),
)
