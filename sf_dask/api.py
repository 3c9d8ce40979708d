"""`sf_dask.run`."""

import os
from typing import Any

from distributed import Client

from sf_dask.cluster.connect import connected, most_threads
from sf_dask.cluster.watching import observers
from sf_dask.config import ConfigLike, load_config
from sf_dask.errors import InputError
from sf_dask.pipeline.executor import Executor
from sf_dask.pipeline.graph import run_graph
from sf_dask.pipeline.manifest import abandon, differences, finish, read_manifest, write_manifest
from sf_dask.pipeline.progress import say
from sf_dask.pipeline.request import make_request, stage
from sf_dask.pipeline.storage import WORK, Storage
from sf_dask.pipeline.versions import check_workers
from sf_dask.survey import Survey, open_survey


def run(catalogue: Any, out: str | os.PathLike[str], config: ConfigLike = None, client: Client | None = None) -> Survey:
    """Search a catalogue for streams and write the store `out`, or resume doing so.

    `catalogue` is a path, a list of paths, an astropy table or a DataFrame. `config` is a `Config`, a
    dictionary of settings or the path of a TOML file. Without a `client`, the config says where to run.
    Raises `InputError` for bad input or settings, and `RunError` if tasks fail.
    """
    storage = Storage.at(out)
    request = make_request(catalogue, load_config(config))
    existing = read_manifest(storage)
    if existing and (changes := differences(existing, request.manifest)):
        raise InputError(
            f"{storage.url} holds another search: {'; '.join(changes)}. Restore that, or choose another --out."
        )
    if existing and existing["complete"]:
        storage.remove(WORK)
        say(f"{storage.url} is already complete.")
        return open_survey(out)
    for warning in request.manifest["warnings"]:
        say(f"Warning: {warning}")
    try:
        with connected(request.config, client) as client:
            if client.dashboard_link and request.config.cluster.dashboard_address:
                say(f"Dashboard: {client.dashboard_link}")
            write_manifest(storage, request.manifest)
            context, parts = stage(request, storage)
            check_workers(client)
            executor = Executor(client, context.token, most_threads(request.config, client), observers(client, storage))
            results = run_graph(executor, context, parts, request)
    except InputError:
        if not existing:  # so that the mended command is not refused as another search
            abandon(storage)
            storage.remove_if_empty()
        raise
    finish(storage, request.manifest | results)
    storage.remove(WORK)
    for tile in results["calibration"]["crowded_tiles"]:
        say(f"Warning: tile {tile} may hold more streams. Mask what crowds it, or raise streams.max_fits_per_tile.")
    return open_survey(out)
