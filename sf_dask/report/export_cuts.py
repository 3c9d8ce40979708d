"""Which stars and streams an export keeps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray

from sf_dask.errors import InputError

_NAMES_SHOWN = 12


@dataclass(frozen=True)
class Cut:
    """Stars and streams both have a `significance` and a `stream`, so one cut serves for either."""

    min_significance: float | None = None
    streams: tuple[int, ...] | None = None

    def keeps(self, rows: xarray.Dataset) -> np.ndarray:
        kept = np.ones(rows["stream"].size, bool)
        if self.min_significance is not None:
            kept &= rows["significance"].compute(scheduler="synchronous").values >= self.min_significance
        if self.streams is not None:
            kept &= np.isin(rows["stream"].compute(scheduler="synchronous").values, self.streams)
        return kept


UNCUT = Cut()


def make_cut(streams: xarray.Dataset, min_significance: float | None, asked: Sequence[str]) -> Cut:
    if min_significance is not None and math.isnan(min_significance):
        raise InputError("--min-significance is not a number. Give it in sigmas, such as 5.")
    names = dict(zip(streams["stream"].values.tolist(), streams["name"].values.tolist(), strict=True))
    numbers = tuple(number for text in asked for number in _numbers_of(text.strip(), names))
    return Cut(min_significance, numbers if asked else None)


def _numbers_of(text: str, names: dict[int, str]) -> list[int]:
    """A stream may have been found in pieces, which then share its name."""
    found = (
        [number for number in names if str(number) == text]
        or [number for number, name in names.items() if name == text]
        or [number for number, name in names.items() if text.casefold() in (name.casefold(), "all")]
    )
    if found or text.casefold() == "all":
        return found
    if "," in text:
        return [number for piece in text.split(",") for number in _numbers_of(piece.strip(), names)]
    shown = [f"{number} ({name})" for number, name in names.items()][:_NAMES_SHOWN]
    more = f" and {len(names) - len(shown)} more, which --streams F lists" if len(names) > len(shown) else ""
    remedy = f"Give the number or name of one: {', '.join(shown)}{more}." if names else "It has none: leave this out."
    raise InputError(f"--stream {text}: the store has no such stream. {remedy}")
