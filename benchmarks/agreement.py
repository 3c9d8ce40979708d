"""Does `fast` reach 95% of the score of `exhaustive`, for the stars that `exhaustive` ranks as stream stars?

The full grid for a whole field takes days. So it is run for the stream's members and, given a number, for that many
other stars near them in position and proper motion. A stream star is one that then outscores 99.9% of the field.
"""

import sys

import numpy as np
from common import PAL5_FIELD, PAL5_SETTINGS, pal5_members
from direct import prepared
from scipy.spatial import KDTree

from sf_dask.dynamics.frames import sky_basis

NEAR_DEG, NEAR_PM = 0.4, 0.25
N_FAR = 3000


def main() -> None:
    n_near = int(sys.argv[1]) if sys.argv[1:] else 0
    for statistic in "ratio", "paper":
        with prepared(PAL5_FIELD, PAL5_SETTINGS | {"statistic": statistic}) as field:
            stars, ids = field.stars, field.stars["source_id"]
            sky = np.degrees(sky_basis(stars["l"], stars["b"])[0]) / NEAR_DEG
            points = np.column_stack([sky, stars["pm_l_cosb"] / NEAR_PM, stars["pm_b"] / NEAR_PM])
            near = KDTree(points[np.isin(ids, pal5_members().index)]).query(points)[0] < 1
            rng, member = np.random.default_rng(0), np.isin(ids, pal5_members().index)
            threshold = field.scores(rng.choice(ids[~near], N_FAR)).quantile(0.999)
            tried = np.append(ids[member], rng.choice(ids[near & ~member], n_near, replace=False))
            full = field.scores(tried, exhaustive=True)
            share = (field.scores(tried) / full)[full > threshold]
            print(
                f"{statistic}: {len(share)} of {len(full)} stars score over {threshold:.1f}; fast reaches 95% for "
                f"{(share >= 0.95).mean():.1%} of them (least {share.min():.2f}, median {share.median():.2f})"
            )


if __name__ == "__main__":
    main()
