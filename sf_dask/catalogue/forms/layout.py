"""What every form of file tells about itself."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import pyarrow as pa

from sf_dask.catalogue.files import File

PART_ROWS = 1_000_000

Span = tuple[int, int]
"""The start and stop of a part of a file, in the form's own measure: bytes, rows or row groups."""

Tables = Generator[pa.Table, None, None]


@dataclass(frozen=True)
class Layout:
    names: list[str]
    units: dict[str, str]
    """By column, as the file spells them."""
    spans: list[Span]
    """About PART_ROWS rows each."""


class Form(Protocol):
    def describe(self, file: File) -> Layout: ...

    def read(self, file: File, span: Span, names: Sequence[str], chunk_rows: int) -> Tables:
        """The named columns, about `chunk_rows` rows at a time. What the file marks as missing is null."""


def even_spans(start: int, stop: int, rows: float) -> list[Span]:
    count = max(1, round(rows / PART_ROWS))
    edges = [start + (stop - start) * index // count for index in range(count + 1)]
    return list(pairwise(edges))
