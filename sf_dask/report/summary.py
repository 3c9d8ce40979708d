"""What a run found, in a few plain lines."""

import textwrap
from collections import Counter

import numpy as np
import xarray

from sf_dask.catalogue.clean import ROWS_READ
from sf_dask.report.labels import USUAL_WIDTH_PC, false_alarm_text, where_measurement_ends
from sf_dask.store.manifest import GIVEN
from sf_dask.survey import Survey

_MOST_SHOWN, _LINE_WIDTH = 20, 100
_SHOWN = {
    "name": "{}",
    "significance": "{:.1f}",
    "false_alarm": "{:.1e}",
    "n_members": "{}",
    "distance": "{:.1f}",
    "distance_error": "{:.1f}",
    "length_deg": "{:.1f}",
    "mh": "{:.2f}",
    "flags": "{}",
}
_OF_TRACES = {
    "name": "{}",
    "outcome": "{}",
    "stream": "{}",
    "false_alarm": "{:.1e}",
    "covered_deg": "{:.1f}",
    "n_stars_limit": "{:.0f}",
    "surface_brightness_limit": "{:.1f}",
}


def _of_given(survey: Survey) -> list[str]:
    """What became of the stars and groups that `fit-members` was given."""
    streams, rejected = survey.streams, survey.rejected
    n_members, n_rejected = int(streams["n_members"].sum()), int(rejected["n_given"].sum())
    counts = {
        "stars in rejected groups": n_rejected,
        "likely interlopers": survey.stars.sizes["star"] - n_members - n_rejected,
        "members": n_members,
        "groups rejected": rejected.sizes["fit"],
        "streams": streams.sizes["stream"],
    }
    lines = [f"{n:>12,}  {what}" for what, n in counts.items() if n or "rejected" not in what]
    return lines + (["", describe_streams(survey)] if streams.sizes["stream"] else [])


def summarise(survey: Survey) -> str:
    counts = survey.attrs["counts"]
    catalogue, by_ssp = dict(counts["catalogue"]), list(counts["by_ssp"].values())
    lines = [f"{catalogue.pop(ROWS_READ):>12,}  rows read"]
    lines += [f"{n:>12,}  dropped: {cause}" for cause, n in catalogue.items() if n]
    if GIVEN in survey.attrs:
        return "\n".join(lines + _of_given(survey))
    for cause in list(by_ssp[0])[:-1]:
        mean = round(sum(tally[cause] for tally in by_ssp) / len(by_ssp))
        lines.append(f"{mean:>12,}  dropped: {cause}" + (f" (mean of {len(by_ssp)} SSPs)" if by_ssp[1:] else ""))
    streams = survey.streams
    lines += [f"{survey.stars.sizes['star']:>12,}  stars searched", f"{streams.sizes['stream']:>12,}  streams"]
    if streams.sizes["stream"]:
        lines += ["", describe_streams(survey), "", textwrap.fill(where_measurement_ends(survey.attrs), _LINE_WIDTH)]
    return "\n".join(lines)


def _as_lines(rows: xarray.Dataset, forms: dict[str, str], most: int | None = None) -> str:
    table = rows[[name for name in forms if name in rows]].reset_coords(drop=True).to_pandas()
    formats = {name: false_alarm_text if name == "false_alarm" else forms[name].format for name in table}
    return table.head(most).reset_index().to_string(index=False, formatters=formats, na_rep="")


def describe_streams(survey: Survey) -> str:
    """The most significant streams, and what is doubtful about them."""
    if GIVEN in survey.attrs:  # these have no significance, and so none matters less than the others
        return _as_lines(survey.streams.drop_vars(["significance", "false_alarm"]), _SHOWN)
    return _as_lines(survey.streams, _SHOWN, _MOST_SHOWN)


def describe_traces(survey: Survey) -> str:
    """Each target that could be looked at, and the streams that were found."""
    is_tried = np.isfinite(survey.traces["false_alarm"].values)
    lines = [f"{n:,} targets: {why}" for why, n in Counter(survey.traces["outcome"].values[~is_tried].tolist()).items()]
    if is_tried.any():
        lines.append(
            _as_lines(survey.traces.assign_coords(target=np.arange(len(is_tried))).isel(target=is_tried), _OF_TRACES)
        )
    return "\n\n".join(lines + ([describe_streams(survey)] if survey.streams.sizes["stream"] else []))


def describe_completeness(survey: Survey) -> str:
    """The chance by distance and richness, averaged over the survey's cells, for a usual width."""
    maps = survey.completeness
    chance = (
        maps["chance"].sel(width_pc=USUAL_WIDTH_PC).mean("cell").to_pandas().rename_axis(index="kpc", columns="stars")
    )
    return (
        f"Of {maps.sizes['trial']:,} injected streams, {int(maps['trial_is_listed'].sum()):,} would be listed. "
        f"The chance for one {float(maps['trial_length_deg'][0]):g} degrees long and {USUAL_WIDTH_PC:g} pc wide:\n\n"
        + chance.astype(float).round(2).to_string()
    )
