"""`sf_dask.run`."""

import os
from dataclasses import replace
from typing import Any

from distributed import Client

from sf_dask.cluster.connect import connected, most_threads
from sf_dask.cluster.watching import dashboard_link, observers
from sf_dask.config import ConfigLike, load_config
from sf_dask.errors import ClusterError, InputError
from sf_dask.pipeline.differences import is_growth
from sf_dask.pipeline.executor import Executor
from sf_dask.pipeline.graph import run_graph
from sf_dask.pipeline.lock import locked
from sf_dask.pipeline.manifest import Manifest, abandon, finish
from sf_dask.pipeline.progress import say
from sf_dask.pipeline.request import Request, make_request, stage
from sf_dask.pipeline.resuming import accepted, begin, clear_work, inherited
from sf_dask.pipeline.storage import WORK, Storage, plain_storage_errors
from sf_dask.pipeline.versions import check_workers
from sf_dask.survey import Survey, open_survey


def run(catalogue: Any, out: str | os.PathLike[str], config: ConfigLike = None, client: Client | None = None) -> Survey:
    """Search a catalogue for streams and write the store `out`, resume doing so, or add SSPs to it.

    `catalogue` is a path, a list of paths, an astropy table or a DataFrame. `config` is a `Config`, a
    dictionary of settings or the path of a TOML file. Without a `client`, the config says where to run.
    Raises `InputError` for bad input or settings, and `RunError` if tasks fail.
    """
    storage = Storage.at(out)
    request = make_request(catalogue, load_config(config))
    existing, was_there = accepted(storage, request.manifest), storage.exists()
    if _is_done(existing, request) and not storage.exists(WORK):  # without a lock, as it may be read-only
        say(f"{storage.url} is already complete.")
        return open_survey(out)
    try:
        with plain_storage_errors(storage), locked(storage) as claimed:
            existing = accepted(claimed, request.manifest)
            if existing and _is_done(existing, request):
                say(f"{storage.url} is already complete.")
            else:
                existing = _search(request, claimed, existing, client)
            clear_work(claimed, existing)
    finally:
        if not was_there:
            storage.remove_if_empty()
    return open_survey(out)


def _is_done(existing: Manifest | None, request: Request) -> bool:
    return existing is not None and existing["complete"] and not is_growth(existing, request.manifest)


def _search(request: Request, storage: Storage, existing: Manifest | None, client: Client | None) -> Manifest:
    request = replace(request, manifest=request.manifest | inherited(existing))
    for warning in request.manifest["warnings"]:
        say(f"Warning: {warning}")
    with connected(request.config, client) as client:
        check_workers(client)
        if request.config.cluster.dashboard_address and (link := dashboard_link(client)):
            say(f"Dashboard: {link}")
        earlier = begin(storage, existing, request.manifest)
        context, parts = stage(request, storage)
        executor = Executor(client, context.token, most_threads(request.config), observers(client, storage))
        try:
            results = run_graph(executor, context, parts, request, earlier)
        except InputError as error:
            if not existing and not isinstance(error, ClusterError):  # or the mended command would be another search
                abandon(storage)
            raise
    manifest = finish(storage, request.manifest | results)
    for tile in results["calibration"]["crowded_tiles"]:
        say(f"Warning: tile {tile} may hold more streams. Mask what crowds it, or raise streams.max_fits_per_tile.")
    return manifest
