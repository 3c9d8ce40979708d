"""Does `fast` reach 95% of the score of `exhaustive`, for the stars that `exhaustive` ranks as stream stars?

The full grid for a whole field takes a day. So it is run for every star that could rank: those near the
stream in position and proper motion. A stream star is one that outscores a random sample of the rest.
"""

import numpy as np
from common import PAL5_FIELD, PAL5_SETTINGS, pal5_members
from direct import prepared
from scipy.spatial import KDTree

from sf_dask.dynamics.frames import sky_basis

NEAR_DEG, NEAR_PM = 0.4, 0.25
SAMPLE = 200


def main() -> None:
    for statistic in "ratio", "paper":
        with prepared(PAL5_FIELD, PAL5_SETTINGS | {"statistic": statistic}) as field:
            stars, ids = field.stars, field.stars["source_id"]
            sky = np.degrees(sky_basis(stars["l"], stars["b"])[0]) / NEAR_DEG
            points = np.column_stack([sky, stars["pm_l_cosb"] / NEAR_PM, stars["pm_b"] / NEAR_PM])
            near = KDTree(points[np.isin(ids, pal5_members().index)]).query(points)[0] < 1
            threshold = field.scores(np.random.default_rng(0).choice(ids[~near], SAMPLE), exhaustive=True).max()
            full = field.scores(ids[near], exhaustive=True)
            share = (field.scores(ids[near]) / full)[full > threshold]
            print(
                f"{statistic}: {len(share)} of {len(full)} stars score over {threshold:.1f}; fast reaches 95% for "
                f"{(share >= 0.95).mean():.1%} of them (least {share.min():.2f}, median {share.median():.2f})"
            )


if __name__ == "__main__":
    main()
