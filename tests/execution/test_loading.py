import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from dask.sizeof import sizeof

from sf_dask.execution.preload import Parcel
from sf_dask.execution.versions import code_version
from sf_dask.pipeline.stages.ingest import labelled
from sf_dask.pipeline.stages.search.scoring import as_results
from sf_dask.pipeline.stages.search.window import Window

# A new worker, whose threads take two tasks and receive a result at once.
WORKER = """
import pickle, sys, threading
from concurrent.futures import ThreadPoolExecutor
from sf_dask.execution.versions import run_checked

version, tasks, parcel = pickle.load(sys.stdin.buffer)
importers = set()

class Witness:
    def find_spec(self, name, *_):
        if name.partition(".")[0] in ("astropy", "healpy", "numba", "scipy"):
            importers.add(threading.get_ident())

sys.meta_path.insert(0, Witness())
with ThreadPoolExecutor(3) as threads:
    arriving = threads.submit(pickle.loads, parcel)
    for running in [threads.submit(run_checked, version, "sf_dask.pipeline.order", task) for task in tasks]:
        running.result()
print(len(importers), arriving.result().contents.first_row)
"""


@pytest.mark.slow
def test_one_thread_of_a_new_worker_does_all_the_importing():
    tasks = [pickle.dumps(task) for task in (partial(labelled, []), partial(as_results, {"score": np.ones(1)}))]
    parcel = pickle.dumps(Parcel("sf_dask.pipeline.order", Window(None, None, None, 7, None, None)))
    given = pickle.dumps((code_version(), tasks, parcel))
    worker = subprocess.run([sys.executable, "-c", WORKER], input=given, capture_output=True)
    assert worker.stdout.split() == [b"1", b"7"], worker.stderr.decode()


def test_dask_weighs_a_parcel_by_its_contents():
    assert sizeof(Parcel("numpy", (np.zeros(10**6, np.uint8), np.zeros(10**6, np.uint8)))) > 2 * 10**6
