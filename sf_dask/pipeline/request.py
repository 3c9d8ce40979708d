"""Check everything that a run is given, before it starts any work or touches the store."""

import io
import math
import os
import tempfile
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sf_dask.catalogue.dust import load_dust
from sf_dask.catalogue.files import short_name
from sf_dask.catalogue.sources import Part, inspect_catalogue, table_to_parquet
from sf_dask.dynamics.galaxy import Galaxy, load_galaxy
from sf_dask.errors import InputError
from sf_dask.pipeline.context import Run, save_models, ssp_name
from sf_dask.pipeline.manifest import Manifest, digest, new_manifest
from sf_dask.pipeline.storage import WORK, Storage
from sf_dask.populations.grid import SspGrid, load_grid
from sf_dask.settings import Config
from sf_dask.streams.known_tracks import KnownTrack, read_tracks
from sf_dask.streams.objects import read_objects

_TABLE = "table.parquet"


@dataclass(frozen=True)
class Request:
    config: Config  # resolved: with its SSP grid spelled out, and only the name of its potential
    galaxy: Galaxy
    grid: SspGrid | None
    objects: np.ndarray
    tracks: list[KnownTrack]
    parts: list[Part]
    table: bytes | None  # a catalogue that came from Python, as Parquet
    manifest: Manifest

    @property
    def names(self) -> str:
        files = self.manifest["fingerprints"]["catalogue"]
        return "The table" if self.table else files[0]["name"] + (f" and {len(files) - 1} more" if files[1:] else "")


def _paths(catalogue: Any) -> list[str] | None:
    if isinstance(catalogue, str | os.PathLike):
        return [os.fspath(catalogue)]
    if isinstance(catalogue, Sequence) and all(isinstance(path, str | os.PathLike) for path in catalogue):
        return [os.fspath(path) for path in catalogue]
    return None


def _resolve(config: Config) -> tuple[Config, Galaxy, SspGrid | None]:
    if config.photometry == "none" and (config.mh or config.age or config.isochrones or config.bands):
        raise InputError(
            "--photometry none uses no isochrones. Leave out mh, age, isochrones and bands, or give the photometry."
        )
    galaxy = load_galaxy(config.potential, config.sun)
    grid = None if config.photometry == "none" else load_grid(config)
    resolved: dict[str, Any] = {"potential": galaxy.name} | ({"mh": grid.mh, "age": grid.age} if grid else {})
    if config.dust_column:
        if config.dust not in ("sfd", "none"):
            raise InputError("Both a dust map and a dust column are given. Leave one out.")
        resolved["dust"] = "none"
    elif config.dust not in ("sfd", "none") and "://" not in config.dust:
        resolved["dust"] = str(Path(config.dust).expanduser().absolute())
    return config.model_copy(update=resolved), galaxy, grid


def make_request(catalogue: Any, config: Config) -> Request:
    config, galaxy, grid = _resolve(config)
    paths, table = _paths(catalogue), None
    if paths is None:
        buffer = io.BytesIO()
        table_to_parquet(catalogue, config, buffer)
        table = buffer.getvalue()
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, _TABLE).write_bytes(table)
            inspection = inspect_catalogue([str(Path(folder, _TABLE))], config)
    else:
        inspection = inspect_catalogue(paths, config)
    dust, objects, tracks = load_dust(config.dust), read_objects(config.mask), read_tracks(config.known_tracks)
    fingerprints = {
        "catalogue": inspection.fingerprints,
        "potential": digest([galaxy.forces, galaxy.sun_position, galaxy.sun_velocity]),
        "isochrones": {ssp_name(ssp): digest(model) for ssp, model in grid.isochrones.items()} if grid else {},
        "dust": dust.fingerprint if dust else None,
        "mask": digest(np.nan_to_num(objects[name]) for name in ("l", "b", "radius_deg", "pm_b")),
        "known_tracks": digest(np.nan_to_num([track.l, track.b, track.pm_b]) for track in tracks),
    }
    names: dict[str, Any] = {
        name: short_name(path) for name in ("dust", "isochrones") if (path := getattr(config, name))
    }
    names |= {name: tuple(map(short_name, getattr(config, name))) for name in ("mask", "known_tracks")}
    shown = config.model_copy(update=names)
    return Request(
        config,
        galaxy,
        grid,
        objects,
        tracks,
        inspection.parts,
        table,
        new_manifest(shown, fingerprints, inspection.warnings),
    )


def stage(request: Request, storage: Storage) -> tuple[Run, list[Part]]:
    """Put what workers need in the store."""
    save_models(storage, request.galaxy, request.grid)
    storage.save("known_objects", objects=request.objects)
    parts, grid = request.parts, request.grid
    if request.table is not None:
        with storage.writing(f"{WORK}/{_TABLE}") as stream:
            stream.write(request.table)
        parts = [replace(part, file=replace(part.file, url=storage.path(f"{WORK}/{_TABLE}"))) for part in parts]
    axes = (grid.mh, grid.age, tuple(grid.isochrones)) if grid else ((math.nan,), (math.nan,), ((math.nan, math.nan),))
    return Run(storage, uuid.uuid4().hex, request.config, *axes, tuple(request.manifest["searched_alone"])), parts
