"""What can be inferred about the files of a store of format 1 or 2, which has no inventory.

Zarr writes no chunk that holds only the fill value, so an absent chunk proves a loss only where there must have been
values. The rules here err towards trust: a whole store is never refused.
"""

import io
import json
import math
import re
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from sf_dask.store.inventory import CUT_SHORT, DERIVED, MISSING, Inventory, array_of
from sf_dask.store.storage import KEPT, ROOT, Storage

_MOTION = "pm_l_cosb|pm_b|pmra|pmdec"
# Arrays of which every chunk holds values; and those of which that is so in a store with photometry.
_ALWAYS = re.compile(
    rf"stars/(source_id|ra|dec|l|b|(observed_)?({_MOTION})(_error)?|observed_pm_l_b_corr|score\w*|n_members|width_pc"
    r"|distance|radial_velocity|energy|l_z|pericentre|apocentre|significance|membership"
    r"|rejected_fit)|maps/cell_ids|cut/source_id"
    r"|streams/(name|potential|significance|false_alarm|(detection_)?score|score_by_ssp|(pole|origin)_\w+|orbit_\w+"
    r"|(draw_)?(distance|length_deg|width_pc|energy|l_z|pericentre|apocentre|dispersion|radial_velocity)"
    rf"|track_(angle|ra|dec|l|b|phi1|phi2|distance|radial_velocity|{_MOTION}))"
    rf"|rejected/(reason|score|ra|dec|l|b|distance|length_deg|width_deg|width_pc|dispersion|{_MOTION})"
    r"|traces/(name|outcome)|completeness/(chance\w*|distance|n_stars|width_pc|trial_(?!is_listed|n_seen)\w+)"
)
_WITH_PHOTOMETRY = re.compile(
    r"stars/((observed_)?(magnitude|colour)|colour_error)|\w+/(grid_)?age(_grid)?|\w+/mh(_grid)?"
)
# Arrays that have values for the same rows, and so have the same chunks.
_TOGETHER = (
    r"stars/(stream_(angle|distance|radial_velocity|pmra|pmdec)|phi1|phi2)",
    r"stars/(observed|corrected)_parallax",
    r"maps/(score|significance|n_stars|best_(score|significance|distance))",
)
_KEPT_WHOLE = "potential", "isochrones", "sky", "n_searched", "peaks", "linked", "taken", "members", "names"
_KEPT_BY_TILE = "field", "unsearched", "tails"
_BLOSC_HEADER_BYTES = 16


@dataclass(frozen=True, eq=False)
class InferredInventory(Inventory):
    """It knows the names of the files, and judges each by its form, as it has no sizes or checksums."""

    nodes: dict[str, Any]
    """The root's copy of the metadata of each group and array."""

    def fault_of_size(self, name: str, size: int | None) -> str | None:
        if size is None:
            return MISSING if name in self.files else None
        return None if size else CUT_SHORT

    def is_right(self, name: str, content: bytes) -> bool:
        try:
            if name.endswith(".npz"):
                with zipfile.ZipFile(io.BytesIO(content)) as archive:
                    return bool(archive.namelist()) and archive.testzip() is None
            if node := self.nodes.get(name.removesuffix(f"/{ROOT}")):
                return _essence(json.loads(content)) == _essence(node)
            return not (node := self.nodes.get(array_of(name) or "")) or _decodes(content, node)
        except Exception:  # each decoder has errors of its own
            return False


def _essence(node: dict[str, Any]) -> list[Any]:
    """What a node's own metadata and the root's copy have in common."""
    names = "node_type", "shape", "data_type", "chunk_grid", "chunk_key_encoding", "fill_value", "codecs"
    return [node.get(name) or None for name in (*names, "attributes", "dimension_names")]


def _chunk_shape(node: dict[str, Any]) -> list[int]:
    return node["chunk_grid"]["configuration"]["chunk_shape"]


def _decodes(content: bytes, node: dict[str, Any]) -> bool:
    from numcodecs import Blosc, Zstd

    if node["codecs"][-1]["name"] != "blosc":
        return node["codecs"][-1]["name"] != "zstd" or bool(Zstd().decode(content))
    # Blosc trusts the lengths in its header, and would read beyond the end of a file that was cut short.
    _, n_bytes, _, n_packed = np.frombuffer(content[:_BLOSC_HEADER_BYTES], "<u4")
    expected = math.prod(_chunk_shape(node)) * np.dtype(node["data_type"]).itemsize
    return (n_bytes, n_packed) == (expected, len(content)) and len(Blosc().decode(content)) == expected


def _chunks_of(path: str, node: dict[str, Any]) -> list[str]:
    counts = (range(-(-size // max(step, 1))) for size, step in zip(node["shape"], _chunk_shape(node), strict=True))
    return ["/".join([path, "c", *map(str, place)]) for place in product(*counts)]


def _has_empty_folder(storage: Storage, path: str) -> bool:
    """Zarr makes the folder `c` only to put a chunk in it, so an empty one shows a loss."""
    folder = Path(storage.path(f"{path}/c"))
    return storage.is_local and folder.is_dir() and not any(map(Path.is_file, folder.rglob("*")))


def _needed_of_owners(
    storage: Storage, chunks: dict[str, list[str]], least: float, held: Collection[str]
) -> Iterator[str]:
    """A star without a stream has -1, so a chunk of these is absent only if all its stars are of stream 0."""
    for path, least_chance in ("stars/stream", least), ("stars/likeliest_stream", 0.0):
        for number, name in enumerate(chunks.get(path, ())):
            if name not in held and not _all_exceed(storage, number, least_chance):
                yield name


def _all_exceed(storage: Storage, chunk: int, chance: float) -> bool:
    import zarr

    try:
        membership: Any = zarr.open_array(storage.path("stars/membership"), mode="r", zarr_format=3)
        return bool((membership.blocks[chunk] > chance).all())
    except Exception:  # it is damaged too
        return False


def _needed_chunks(
    storage: Storage, manifest: dict[str, Any], nodes: dict[str, Any], held: Collection[str]
) -> Iterator[str]:
    chunks = {path: _chunks_of(path, node) for path, node in nodes.items() if node["node_type"] == "array"}
    has_photometry = manifest["config"]["photometry"] != "none"
    for path, names in chunks.items():
        is_full = _ALWAYS.fullmatch(path) or (has_photometry and _WITH_PHOTOMETRY.fullmatch(path))
        if is_full or (len(names) == 1 and _has_empty_folder(storage, path)):
            yield from names
        elif path.startswith("stars/") and path.endswith("_error"):  # there is no error without a value
            yield from (name.replace("_error/c", "/c") for name in names if name in held)
    yield from _needed_of_owners(storage, chunks, manifest["config"]["streams"]["min_membership"], held)
    for pattern in _TOGETHER:
        names = [name for path in chunks if re.fullmatch(pattern, path) for name in chunks[path]]
        numbers = {name.rpartition("/")[2] for name in names if name in held}
        yield from (name for name in names if name.rpartition("/")[2] in numbers)


def _needed_kept(manifest: dict[str, Any], nodes: dict[str, Any], held: Collection[str]) -> Iterator[str]:
    is_refitted = any(each["command"] == "refit" for each in manifest.get(DERIVED, ()))
    fits = (f"fits/{number}" for number in range(nodes["streams/stream"]["shape"][0]))
    yield from (f"{KEPT}/{name}.npz" for name in (*_KEPT_WHOLE, *fits, *["fit_potentials"] * is_refitted))
    by_tile = [*_KEPT_BY_TILE, *["depth"] * (manifest["config"]["field"]["local_depth"] is not False)]
    tiles = {found[2] for name in held if (found := re.fullmatch(rf"{KEPT}/(unsearched|tails)/(\d+)\.npz", name))}
    yield from (f"{KEPT}/{name}/{tile}.npz" for name in by_tile for tile in tiles)


def inferred_inventory(storage: Storage, held: Collection[str]) -> InferredInventory:
    """The files that a store holds, and those that it must have had. A garbled root raises some `Exception`."""
    root = storage.read(ROOT)
    document = json.loads(root or b"")
    manifest, nodes = document["attributes"], document["consolidated_metadata"]["metadata"]
    names = [ROOT, *(f"{path}/{ROOT}" for path in nodes), *_needed_chunks(storage, manifest, nodes, held), *held]
    if manifest["format_version"] > 1:
        names += _needed_kept(manifest, nodes, held)
    return InferredInventory(storage, manifest, {name: [] for name in names}, root, nodes)
