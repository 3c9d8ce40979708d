"""A task that ends when a test lets it. Workers import it by name."""

import time

from sf_dask.execution.jobs import BestStar


def score_when(gate, score):
    """Waits for the file `gate`, if any. Fails if `score` is None."""
    while gate and not gate.exists():
        time.sleep(0.02)
    return BestStar(float(score), 10.0, 85.0)
