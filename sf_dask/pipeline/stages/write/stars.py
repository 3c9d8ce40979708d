"""The stages that write `stars`: what the search found, its significance, and each star's part in a stream."""

from collections.abc import Iterable

import numpy as np

from sf_dask.catalogue.clean import zero_point_of
from sf_dask.catalogue.extinction import redden
from sf_dask.dynamics.frames import pm_errors_galactic_to_icrs, pm_galactic_to_icrs
from sf_dask.execution.jobs import Job
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.stage import Driver
from sf_dask.pipeline.stages.calibration import TAILS, minus_log_p_of
from sf_dask.pipeline.stages.linking import TAKEN
from sf_dask.pipeline.stages.streams import MEMBERS
from sf_dask.pipeline.stages.write.chunks import Reader, chunk_jobs, chunk_stars, declare_grid, grid_sizes, writer
from sf_dask.pipeline.tiles import SEARCHED_STARS, n_searched, searched_column, searched_columns, searched_ranges
from sf_dask.store.arrays import Receipts, declare
from sf_dask.store.checkpoints import SKY
from sf_dask.store.products import Arrays, Product
from sf_dask.store.publishing import staged
from sf_dask.store.schema import STARS
from sf_dask.streams.significance import sigma_of

_OF_MEMBERS = [
    name for name in STARS if name.startswith(("stream", "membership", "likeliest", "phi", "off_track", "refit"))
]
OF_SEARCH = [name for name in STARS if name not in (*_OF_MEMBERS, "significance", "rejected_fit")]
_NOT_A_MEMBER = {"stream": -1, "membership": 0, "likeliest_stream": -1, "off_track": 0, "rejected_fit": -1}


def _paths(names: Iterable[str]) -> list[str]:
    return [f"stars/{name}" for name in names]


def _as_stored(columns: Arrays) -> Arrays:
    return {f"stars/{name}": values.astype(STARS[name].dtype, copy=False) for name, values in columns.items()}


def _found(run: Run, tile: int) -> Arrays:
    """The measurements, also as the catalogue has them, and the best orbits."""
    stars = searched_columns(run, tile, set(OF_SEARCH) - {"score_by_ssp"})
    place = stars["l"], stars["b"]
    motion = pm_galactic_to_icrs(*place, stars["observed_pm_l_cosb"], stars["observed_pm_b"])
    errors = (stars[f"observed_pm_{name}"] for name in ("l_cosb_error", "b_error", "l_b_corr"))
    stars["observed_pmra"], stars["observed_pmdec"] = motion
    stars["observed_pmra_error"], stars["observed_pmdec_error"], _ = pm_errors_galactic_to_icrs(*place, *errors)
    stars["observed_parallax"] = stars["corrected_parallax"].astype(float) + zero_point_of(run.config)
    stars["observed_magnitude"], stars["observed_colour"] = redden(
        stars["magnitude"], stars["colour"], stars["ebv"], run.config
    )
    return _as_stored(stars)


def _scores_by_ssp(run: Run, tile: int) -> Arrays:
    return _as_stored(searched_columns(run, tile, ["score_by_ssp"]))


def _significance(run: Run, tile: int) -> Arrays:
    return _as_stored({"significance": sigma_of(minus_log_p_of(run, tile))})


def _of_few(product: Product[Arrays], names: list[str], run: Run, tile: int) -> Arrays:
    """Variables that a product gives for some rows only."""
    rows, members = searched_column(run, tile, "row"), product.load(run.storage)
    _, here, there = np.intersect1d(rows, members.pop("row"), assume_unique=True, return_indices=True)
    columns = {name: np.full(len(rows), _NOT_A_MEMBER.get(name, np.nan), STARS[name].dtype) for name in names}
    for name, values in members.items():
        columns[name][here] = values[there]
    return _as_stored(columns)


def _membership(run: Run, tile: int) -> Arrays:
    return _of_few(MEMBERS, _OF_MEMBERS, run, tile)


def _rejection(run: Run, tile: int) -> Arrays:
    return _of_few(TAKEN, ["rejected_fit"], run, tile)


def _jobs(driver: Driver, receipts: Receipts, names: list[str], *readers: Reader) -> list[Job]:
    run = driver.run
    for name in names:
        variable = STARS[name]
        sizes = {"star": n_searched(run)} | (grid_sizes(run) if variable.dimensions else {})
        labels = {"coordinates": "mh_grid age_grid"} if variable.dimensions else {"column": list(STARS).index(name)}
        declare(run.storage, staged(f"stars/{name}"), variable, sizes, {"star": chunk_stars(run)}, **labels)
    return chunk_jobs(driver, receipts, searched_ranges(run), chunk_stars(run), *readers)


def _search_jobs(driver: Driver, receipts: Receipts) -> list[Job]:
    declare_grid(driver.run, "stars/{}_grid", "{}")
    return _jobs(driver, receipts, OF_SEARCH, _found, _scores_by_ssp)


WRITE_SEARCH = writer("stars", _search_jobs, (SKY, *SEARCHED_STARS), _paths([*OF_SEARCH, "mh_grid", "age_grid"]))
STAGES = (
    WRITE_SEARCH,
    writer(
        "significance",
        lambda driver, receipts: _jobs(driver, receipts, ["significance"], _significance),
        (SKY, *SEARCHED_STARS, TAILS),
        _paths(["significance"]),
    ),
    writer(
        "members",
        lambda driver, receipts: _jobs(driver, receipts, _OF_MEMBERS, _membership),
        (SKY, *SEARCHED_STARS, MEMBERS),
        _paths(_OF_MEMBERS),
    ),
    writer(
        "rejections",
        lambda driver, receipts: _jobs(driver, receipts, ["rejected_fit"], _rejection),
        (SKY, *SEARCHED_STARS, TAKEN),
        _paths(["rejected_fit"]),
    ),
)
