"""A bounded sample of the input's clean stars that is fair however the rows are ordered."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sf_dask.catalogue.clean import ROWS_READ, clean
from sf_dask.catalogue.dust import load_dust
from sf_dask.catalogue.forms.detect import FORMS
from sf_dask.catalogue.forms.layout import Span
from sf_dask.catalogue.plausibility import Sampler
from sf_dask.catalogue.sources import CHUNK_ROWS, Part, doubts_about, file_warnings, in_region
from sf_dask.catalogue.stars import STAR
from sf_dask.catalogue.values import decode, stored_names
from sf_dask.files import blaming
from sf_dask.pipeline.stages.ingest import PARALLAX_CUT
from sf_dask.search.filter import passes_parallax_cut
from sf_dask.settings import Config


class Limits(NamedTuple):
    """What a plan may spend."""

    sites: int = 4  # that are rebuilt, where the input is too large to rebuild whole
    spot_seconds: float = 0.3  # of searching at each spot
    stars: int = 1_000_000  # held at once, in the sample or in a replica
    plain_bytes: int = 300 * 2**20  # of CSV and FITS read
    slices: int = 3000  # in which those bytes are read
    gzipped_bytes: int = 300 * 2**20
    gzipped_files: int = 32  # are read, whatever their size


@dataclass(frozen=True)
class Sample:
    stars: np.ndarray
    weights: np.ndarray  # how many stars of the input each stands for
    halves: np.ndarray  # splits the stars into two samples that share no stretch of a file
    counts: dict[str, int]  # of the input's rows, and of those dropped for each cause
    ingest_seconds: float  # to read and clean the whole input
    warnings: list[str]

    @property
    def is_whole(self) -> bool:
        return bool((self.weights == 1).all())


def _stretches(parts: Sequence[Part], limits: Limits, rng: np.random.Generator) -> Iterator[tuple[Part, Span, float]]:
    """What to read, and how many times its own length each stretch stands for.

    Parquet can be entered only at a row group, which may be a large patch of sky, but it is quick to scan whole.
    """
    plain = [part for part in parts if part.form != "parquet" and part.seekable]
    gzipped = [part for part in parts if not part.seekable]  # and what else is read only from its start
    yield from ((part, part.span, 1.0) for part in parts if part.form == "parquet")

    size = sum(part.file.size for part in gzipped)
    step = max(min(size // limits.gzipped_bytes, len(gzipped) // limits.gzipped_files), 1)
    chosen = gzipped[step // 2 :: step]
    yield from ((part, part.span, size / sum(each.file.size for each in chosen)) for part in chosen)

    size, parts_in = sum(file.size for file in {part.file for part in plain}), Counter(part.file for part in plain)
    for part in plain:
        if size <= limits.plain_bytes:
            yield part, part.span, 1.0
            continue
        start, stop = part.span
        n_slices = min(math.ceil(limits.slices * part.file.size / parts_in[part.file] / size), stop - start)
        for number in range(n_slices):
            first, last = (start + (stop - start) * edge // n_slices for edge in (number, number + 1))
            length = math.ceil((last - first) * limits.plain_bytes / size)
            first += int(rng.integers(last - first - length + 1))
            yield part, (first, first + length), (stop - start) / n_slices / length


class _Reservoir:
    """Cleans a share of the rows that it is given, and halves that share whenever it holds too many stars."""

    def __init__(self, config: Config, most_stars: int, rng: np.random.Generator) -> None:
        self._config, self._dust, self._most, self._rng = config, load_dust(config.dust), most_stars, rng
        self._share, self._n_held = 1.0, 0
        self.held = [(np.zeros(0, STAR), np.zeros(0), np.zeros(0, bool))]
        self.counts: dict[str, float] = {ROWS_READ: 0}
        self.seconds = 0.0

    def add(self, table: pa.Table, part: Part, weight: float, half: bool | None, seen: Sampler) -> None:
        if self._share < 1:
            table = table.take(np.flatnonzero(self._rng.random(len(table)) < self._share))
        if not len(table):
            return
        started, weight = time.process_time(), weight / self._share
        seen.add(rows := decode(table.combine_chunks(), part.columns))
        cleaned = clean(in_region(rows, part.region), self._config, self._dust)
        stars, counts = cleaned.stars, cleaned.counts
        kept = stars[passes_parallax_cut(stars, self._config.cuts)]
        counts[PARALLAX_CUT] += len(stars) - len(kept)
        self.seconds += weight * (time.process_time() - started)
        for cause, n in counts.items():
            self.counts[cause] = self.counts.get(cause, 0) + weight * n
        halves = self._rng.random(len(kept)) < 0.5 if half is None else np.full(len(kept), half)
        self.held.append((kept, np.full(len(kept), weight), halves))
        self._n_held += len(kept)
        while self._n_held > self._most:
            self._halve()

    def _halve(self) -> None:
        for place, (stars, weights, halves) in enumerate(self.held):
            kept = self._rng.random(len(stars)) < 0.5
            self.held[place] = stars[kept], 2 * weights[kept], halves[kept]
        self._share, self._n_held = self._share / 2, sum(len(stars) for stars, *_ in self.held)


def take_sample(parts: Sequence[Part], config: Config, limits: Limits, rng: np.random.Generator) -> Sample:
    reservoir, reading = _Reservoir(config, limits.stars, rng), 0.0
    read, n_rows, doubts = list[Part](), list[float](), list[list[str]]()
    numbered = enumerate(_stretches(parts, limits, rng))
    for part, stretches in groupby(numbered, lambda each: each[1][0]):
        seen, total = Sampler(), 0.0
        for number, (_, span, weight) in stretches:
            with blaming(part.file.url):
                started = time.process_time()
                for table in FORMS[part.form].read(part.file, span, stored_names(part.columns), CHUNK_ROWS):
                    reading += weight * (time.process_time() - started)
                    reservoir.add(table, part, weight, None if weight == 1 else bool(number % 2), seen)
                    # A file that is read whole may stand for others too.
                    started, total = time.process_time(), total + len(table) * (weight if part.seekable else 1)
        read.append(part)
        n_rows.append(total)
        doubts.append(doubts_about(part.file.url, seen, config, total / max(seen.n_rows, 1)))
    stars, weights, halves = map(np.concatenate, zip(*reservoir.held, strict=True))
    counts = {cause: round(n) for cause, n in reservoir.counts.items()}
    return Sample(stars, weights, halves, counts, reading + reservoir.seconds, file_warnings(read, n_rows, doubts))
