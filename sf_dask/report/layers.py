"""The maps of the report's canvas: one byte a HEALPix cell, deflated, and as fine as a budget allows."""

import base64
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import healpy
import numpy as np
from matplotlib.colors import to_hex

from sf_dask.report import labels
from sf_dask.store.manifest import GIVEN
from sf_dask.survey import Survey

SIGMA_STEP = 0.25
_OVERALL_BYTES, _BY_SSP_BYTES = 2_000_000, 7_000_000
_MOST_CODES = 2**26  # held at once


def _codes(values: np.ndarray, step: float) -> np.ndarray:
    """0 where nothing was searched, and else 1 + whole steps. The first and last codes are open-ended."""
    return np.nan_to_num(np.clip(np.floor(values / step), 0, 254) + 1).astype(np.uint8)


def _deflated(codes: np.ndarray) -> str:
    packer = zlib.compressobj(strategy=zlib.Z_RLE)  # on noise, both smaller and faster than a search for repeats
    return base64.b64encode(packer.compress(codes.tobytes()) + packer.flush()).decode()


def _merged(cells: np.ndarray, codes: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The highest code in each cell of a coarser level. `codes` has a column for each of the sorted `cells`."""
    parents, starts = np.unique(cells >> 2 * levels, return_index=True)
    return parents, np.maximum.reduceat(codes, starts, axis=1)


def _packed(pieces: Iterable[tuple[np.ndarray, np.ndarray]], level: int, budget: int) -> dict[str, Any]:
    cells, codes = (np.concatenate(parts, axis=-1) for parts in zip(*pieces, strict=True))
    cells, codes = _merged(cells, codes, 0)  # a coarse cell may span pieces
    while True:
        sky, maps, size = np.zeros(12 * 4**level, np.uint8), [], 0
        for row in codes:
            sky[cells] = row
            maps.append(_deflated(sky))
            if (size := size + len(maps[-1])) > budget and level:
                break
        else:
            return {"level": level, "maps": maps}
        (cells, codes), level = _merged(cells, codes, 1), level - 1


def _scale(label: str, step: float, limits: tuple[float, float]) -> dict[str, Any]:
    return {"label": label, "step": step, "low": limits[0], "high": limits[1], "isLog": label != labels.SCORE}


def _sigma_scale(survey: Survey) -> dict[str, Any]:
    limits = labels.significance_range(survey.maps["best_significance"].values)
    return _scale(labels.SIGNIFICANCE, SIGMA_STEP * float(np.ceil(limits[1] / (254 * SIGMA_STEP))), limits)


def _overall(survey: Survey, level: int) -> dict[str, Any]:
    values = survey.maps["best_significance"].values
    cells = np.flatnonzero(np.isfinite(values))
    scale = _sigma_scale(survey)
    return _packed([(cells, _codes(values[None, cells], scale["step"]))], level, _OVERALL_BYTES) | scale


def _by_ssp(survey: Survey, level: int) -> dict[str, Any]:
    maps = survey.maps
    if "significance" in maps:
        name, scale = "significance", _sigma_scale(survey)
    else:
        name, limits = "score", labels.score_range(maps["best_score"].values)
        scale = _scale(labels.SCORE, float(np.ceil(limits[1] / 254)), limits)
    searched, n_ssps = np.isfinite(maps["best_score"].values), maps.sizes["mh"] * maps.sizes["age"]
    coarser = next(
        (up for up in range(level) if n_ssps * searched.reshape(-1, 4**up).any(axis=1).sum() <= _MOST_CODES), level
    )

    def pieces() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        step = maps[name].chunksizes["cell"][0]
        for start in range(0, len(searched), step):
            if len(cells := np.flatnonzero(searched[start : start + step])):
                chunk = maps[name].variable[..., start : start + step].values.reshape(n_ssps, -1)
                yield _merged(start + cells, _codes(chunk.take(cells, axis=1), scale["step"]), coarser)

    return _packed(pieces(), level - coarser, _BY_SSP_BYTES) | scale


def map_layers(survey: Survey) -> dict[str, Any]:
    """The map over the whole grid and, if there are several SSPs, one for each, with age changing fastest."""
    level = healpy.npix2order(survey.maps.sizes["cell"])
    several = GIVEN not in survey.attrs and survey.maps.sizes["mh"] * survey.maps.sizes["age"] > 1
    return {
        "overall": _overall(survey, level),
        "bySsp": _by_ssp(survey, level) if several else None,
        "colours": [to_hex(labels.HEAT(index)) for index in range(labels.HEAT.N)],
    }
