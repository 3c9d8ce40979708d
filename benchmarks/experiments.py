"""Every experiment of the paper at the paper's size, and tests on stream-free and real skies.

    python benchmarks/experiments.py [--jobs N] [PATTERN ...]

Each prints one line of results, and some draw a picture in docs/images. Searches are kept in benchmarks/.cache:
delete that folder after a change to the code.
"""

import argparse
import json
import os
import re
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import paper_experiments as paper
import sky_experiments as sky

STATISTICS = "ratio", "paper"
OF_THE_PAPER = paper.smeared_orbit, paper.nbody_pal5, paper.three_streams, paper.limit, paper.wrong_potential
EXPERIMENTS = {
    **{f"{run.__name__}-{statistic}": partial(run, statistic) for statistic in STATISTICS for run in OF_THE_PAPER},
    **{
        f"{run.__name__}-{statistic}": partial(run, statistic)
        for statistic in STATISTICS
        for run in (sky.gd1, sky.ngc1841)
    },
    **{f"smeared_orbit-draw-{seed}": partial(paper.smeared_orbit, "ratio", seed) for seed in (1, 2)},
    **{f"stream_free-{number}": partial(sky.stream_free, number) for number in range(len(sky.EMPTY_FIELDS))},
    **{f"real-{name}": partial(sky.real_stream, name) for name in sky.REAL_STREAMS},
}


def report(name: str) -> None:
    try:
        print(name, json.dumps(EXPERIMENTS[name](), default=float), flush=True)
    except Exception:
        traceback.print_exc()  # at once: the pool would hold it back until every experiment has ended
        raise


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=[""], help=f"to choose among: {', '.join(EXPERIMENTS)}")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    names = dict.fromkeys(name for pattern in options.patterns for name in EXPERIMENTS if re.search(pattern, name))
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        list(pool.map(report, names))


if __name__ == "__main__":
    main()
