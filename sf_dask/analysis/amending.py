"""Run further stages on a finished store, or on a new copy of it."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from distributed import Client

from sf_dask.cluster.budget import planned_budget
from sf_dask.cluster.connect import connected, most_threads
from sf_dask.cluster.uninterrupted import uninterrupted
from sf_dask.config import load_config
from sf_dask.errors import InputError
from sf_dask.execution.executor import Executor
from sf_dask.execution.inline import Inline
from sf_dask.execution.versions import check_workers
from sf_dask.pipeline import order
from sf_dask.pipeline.context import Run
from sf_dask.pipeline.request import Request
from sf_dask.pipeline.resuming import clear_work, finish
from sf_dask.pipeline.stage import Driver, Stage
from sf_dask.store.lock import locked
from sf_dask.store.manifest import DERIVED, ROOT, Manifest, finished_manifest, read_manifest, write_manifest
from sf_dask.store.storage import LOCKS, WORK, Storage, plain_storage_errors

AFTER_FITS = [stage for stage in order.STAGES if stage.name in ("members", "write members", "write streams")]
"""What must follow new final fits."""

_MOST_INLINE_JOBS = 4


@contextmanager
def executor_for(run: Run, n_jobs: int, client: Client | None, workers: int | None) -> Iterator[Executor]:
    """The caller's client; or else this process for a few jobs, and a local cluster for more."""
    config = load_config({"cluster": {"dashboard_address": ""}}, workers=workers)
    if client is None and (n_jobs <= _MOST_INLINE_JOBS or workers == 1):
        yield Inline()
        return
    budget = planned_budget(config, client is not None)
    with connected(config, client) as client:
        check_workers(client)
        yield Executor(client, run.token, most_threads(config), preload=order.__name__, budget=budget)


def amend(run: Run, claimed: Storage, manifest: Manifest, stages: list[Stage], executor: Executor) -> None:
    """Run some stages on a locked store, reading all else as it keeps it, and publish what they make."""
    made = {product.name for stage in stages for product in stage.products}
    run = replace(run, storage=replace(claimed, reused=order.reused_products([]) - made))
    # Only the stages that read the user's files look at the request.
    order.run_stages(Driver(executor, run, cast(Request, None)), stages)
    uninterrupted(lambda: finish(claimed, manifest, stages))
    clear_work(claimed)


def _link_or_copy(source: Path, target: Path) -> None:
    """No file of a store is ever changed in place, so two stores can share one."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def _copy(source: Storage, target: Storage) -> None:
    for name in sorted(set(source.names()) - {ROOT, WORK, LOCKS}):
        if source.is_local and target.is_local:
            if Path(source.path(name)).is_dir():
                for path in filter(Path.is_file, Path(source.path(name)).rglob("*")):
                    (copy := Path(target.url, path.relative_to(source.url))).parent.mkdir(parents=True, exist_ok=True)
                    _link_or_copy(path, copy)
            continue
        root = source.filesystem.info(source.path(name))["name"].rstrip("/")
        for path in source.filesystem.find(root):
            with target.writing(name + path.removeprefix(root)) as stream:
                stream.write(source.filesystem.cat_file(path))


def _empty(storage: Storage) -> None:
    for name in sorted(set(storage.names()) - {LOCKS}, key=ROOT.__eq__):
        storage.remove(name)


def check_new(source: Run, out: str | os.PathLike[str]) -> Storage:
    """The place for a derived store. What an interrupted command left there will be replaced."""
    target = Storage.at(out)
    urls = [Path(each.url).resolve().as_posix() if each.is_local else each.url for each in (source.storage, target)]
    if f"{urls[1]}/".startswith(f"{urls[0]}/"):
        raise InputError(f"{out} is the store that is read, or lies in it. Give --out a new store.")
    if (held := read_manifest(target)) and (held["complete"] or DERIVED not in held):
        raise InputError(f"{out} already holds a store. Give --out a new one, or delete that.")
    return target


def derive(source: Run, target: Storage, record: dict[str, Any], stages: list[Stage], executor: Executor) -> None:
    """Make a copy of a store in which some stages are redone. It appears whole or not at all."""
    manifest, was_there = finished_manifest(source.storage), target.exists()
    manifest |= {DERIVED: [*manifest.get(DERIVED, []), record], "complete": False}
    try:
        with plain_storage_errors(target), locked(target) as claimed:
            check_new(source, target.url)
            try:
                _empty(claimed)
                write_manifest(claimed, manifest)
                _copy(source.storage, claimed)
                amend(source, claimed, manifest, stages, executor)
            except BaseException:
                if not (read_manifest(claimed) or {}).get("complete"):
                    _empty(claimed)
                raise
    finally:
        if not was_there:
            target.remove_if_empty()
