"""What a run found, in a few plain lines."""

from sf_dask.catalogue.clean import ROWS_READ
from sf_dask.survey import Survey

_MOST_SHOWN = 20
_SHOWN = {
    "name": "{}",
    "significance": "{:.1f}",
    "false_alarm": "{:.1e}",
    "n_members": "{}",
    "distance": "{:.1f}",
    "length_deg": "{:.1f}",
    "mh": "{:.2f}",
}


def summarise(survey: Survey) -> str:
    counts = survey.attrs["counts"]
    catalogue, by_ssp = dict(counts["catalogue"]), list(counts["by_ssp"].values())
    lines = [f"{catalogue.pop(ROWS_READ):>12,}  rows read"]
    lines += [f"{n:>12,}  dropped: {cause}" for cause, n in catalogue.items() if n]
    for cause in list(by_ssp[0])[:-1]:
        mean = round(sum(tally[cause] for tally in by_ssp) / len(by_ssp))
        lines.append(f"{mean:>12,}  dropped: {cause}" + (f" (mean of {len(by_ssp)} SSPs)" if by_ssp[1:] else ""))
    streams = survey.streams
    lines += [f"{survey.stars.sizes['star']:>12,}  stars searched", f"{streams.sizes['stream']:>12,}  streams"]
    if streams.sizes["stream"]:
        table = streams[list(_SHOWN)].reset_coords(drop=True).to_pandas()
        formats = {name: form.format for name, form in _SHOWN.items()}
        lines += ["", table.head(_MOST_SHOWN).reset_index().to_string(index=False, formatters=formats)]
    return "\n".join(lines)
