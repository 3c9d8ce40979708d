"""What a run found, in a few plain lines."""

from sf_dask.catalogue.clean import ROWS_READ
from sf_dask.survey import Survey


def summarise(survey: Survey) -> str:
    counts = survey.attrs["counts"]
    catalogue, by_ssp = dict(counts["catalogue"]), list(counts["by_ssp"].values())
    lines = [f"{catalogue.pop(ROWS_READ):>12,}  rows read"]
    lines += [f"{n:>12,}  dropped: {cause}" for cause, n in catalogue.items() if n]
    for cause in list(by_ssp[0])[:-1]:
        mean = round(sum(tally[cause] for tally in by_ssp) / len(by_ssp))
        lines.append(f"{mean:>12,}  dropped: {cause}" + (f" (mean of {len(by_ssp)} SSPs)" if by_ssp[1:] else ""))
    lines.append(
        f"{survey.stars.sizes['star']:>12,}  stars searched; the highest score is {float(survey.maps.best_score.max()):.1f}"
    )
    return "\n".join(lines)
