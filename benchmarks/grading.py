"""A search against the truth, in numbers and in a picture."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import star_table
from matplotlib.figure import Figure

import sf_dask
from sf_dask.report.sky import plot_sky

STORES = Path(__file__).parent / ".cache/stores"
IMAGES = Path(__file__).parents[1] / "docs/images"


def grade(survey: sf_dask.Survey, truth: pd.DataFrame) -> dict[str, Any]:
    """Of the row that holds most of `truth`, which is indexed by source_id and has `true_radial_velocity`."""
    stars = star_table(survey)
    rows = stars.stream[stars.index.isin(truth.index) & (stars.stream >= 0)]
    if rows.empty:
        return {"found": False, "best_significance": round(float(stars.significance.reindex(truth.index).max()), 1)}
    members, row = stars[stars.stream == rows.mode()[0]], survey.streams.sel(stream=rows.mode()[0])
    right = members.index.isin(truth.index)
    result = {name: float(row[name]) for name in ("significance", "mh", "distance", "length_deg", "width_pc")}
    result |= {"purity": right.mean(), "completeness": right.sum() / len(truth), "rows": rows.nunique()}
    result["velocity_error"] = (members.stream_radial_velocity - truth.true_radial_velocity).abs().median()
    result["stated_velocity_error"] = members.stream_radial_velocity_error.median()
    return {"name": row["name"].item()} | {name: round(float(value), 2) for name, value in result.items()}


def draw(survey: sf_dask.Survey, name: str, title: str) -> None:
    stars, figure = star_table(survey), Figure(figsize=(9, 4), layout="constrained")
    scores, members = figure.subplots(1, 2, sharex=True, sharey=True)
    l, b = stars.l.to_numpy(), stars.b.to_numpy()
    figure.colorbar(plot_sky(scores, l, b, stars.score.to_numpy()), label="score")
    points = plot_sky(members, l, b)
    x, y = np.asarray(points.get_offsets()).T
    points.remove()
    for number, stream in enumerate(survey.streams["name"].values):
        own = (stars.stream == number).to_numpy()
        members.plot(x[own], y[own], ".", markersize=4, label=stream)
    if survey.streams.sizes["stream"]:
        members.legend(fontsize="small")
    scores.set_title(title)
    members.set_title("Members of the listed streams")
    IMAGES.mkdir(exist_ok=True)
    figure.savefig(IMAGES / f"{name}.jpg", dpi=90)
