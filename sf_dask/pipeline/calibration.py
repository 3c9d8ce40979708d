"""The `streams` tasks that turn each tile's scores into significances."""

from typing import NamedTuple

import numpy as np

from sf_dask.pipeline.batches import Search
from sf_dask.pipeline.context import Run, shared_array, ssp_name
from sf_dask.pipeline.null import calibrating_tiles, in_null_sample
from sf_dask.pipeline.scoring import load_results
from sf_dask.pipeline.sky import TILE_LEVEL, sky_of
from sf_dask.streams.significance import Calibration, calibrate, false_alarm, sigma_of, without_outliers

_PLAIN_SCORE = 25.0  # of `ratio`: chance seldom gives as much


class Calibrated(NamedTuple):
    measured_sigma: float  # beyond this the tail is extrapolated
    n_seeds: int  # stars significant enough to start a stream


def _by_ssp(run: Run, tile: int) -> np.ndarray:
    mh, age = np.array([run.place_of(ssp) for ssp in run.ssps]).T
    return run.storage.load_one(f"stitched/{tile}", "score_by_ssp")[:, mh, age]


def find_outliers(run: Run, tile: int) -> None:
    """The plain members of streams. Even scrambled, a rich stream would raise the scores that it is judged by."""
    name = f"outliers/{tile}"
    if not run.storage.is_sound(name):
        rows, scores = run.storage.load_one(f"stitched/{tile}", "row"), _by_ssp(run, tile)
        plain = scores > _PLAIN_SCORE
        if run.config.statistic == "paper":  # whose scores have no fixed scale
            plain &= np.isnan(without_outliers(scores))
        run.storage.save(name, **{ssp_name(ssp): rows[column] for ssp, column in zip(run.ssps, plain.T, strict=True)})


def gather_null(run: Run, tile: int) -> None:
    name, sky = f"null/{tile}", sky_of(run)
    if run.storage.is_sound(name):
        return
    if run.config.streams.calibration == "scrambled":
        rows = sky.rows(TILE_LEVEL, tile)
        chosen = in_null_sample(sky, run.config, np.arange(rows.start, rows.stop))
        scores = np.column_stack(
            [load_results(run, Search(ssp, null=True), rows)[0]["score"][chosen] for ssp in run.ssps]
        )
    else:
        scores = _by_ssp(run, tile)[in_null_sample(sky, run.config, run.storage.load_one(f"stitched/{tile}", "row"))]
    run.storage.save(name, scores=scores)


def is_listed(run: Run, surprise: np.ndarray | float, n_stars: int) -> np.ndarray:
    return false_alarm(surprise, n_stars) < run.config.streams.max_false_alarm


def calibrate_tile(run: Run, tile: int, n_stars: int) -> Calibrated:
    name = f"calibrated/{tile}"
    if not run.storage.is_sound(name):
        others = calibrating_tiles(sky_of(run), run.config, tile)
        null = np.concatenate([shared_array(run, f"null/{other}", "scores") for other in others])
        calibration = calibrate(null if run.config.streams.calibration == "scrambled" else without_outliers(null))
        surprise = calibration.surprise(_by_ssp(run, tile))
        run.storage.save(
            name, tails=calibration.to_array(), surprise=surprise, significance=sigma_of(surprise).astype(np.float32)
        )
    n_seeds = is_listed(run, run.storage.load_one(name, "surprise"), n_stars).sum()
    return Calibrated(round(float(sigma_of(calibration_of(run, tile).measured_surprise)), 2), int(n_seeds))


def calibration_of(run: Run, tile: int) -> Calibration:
    return Calibration.from_array(run.storage.load_one(f"calibrated/{tile}", "tails"))
