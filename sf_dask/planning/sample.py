"""A bounded sample of the input's clean stars that is fair however the rows are ordered."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple
from urllib.parse import unquote

import healpy
import numpy as np
import pyarrow as pa

from sf_dask.catalogue.clean import ROWS_READ, clean
from sf_dask.catalogue.dust import load_dust
from sf_dask.catalogue.forms.layout import Span
from sf_dask.catalogue.plausibility import Sampler
from sf_dask.catalogue.regions import FINEST_LEVEL, cells_named, unit_vectors
from sf_dask.catalogue.sources import Part, doubts_about, file_warnings, in_region
from sf_dask.catalogue.stars import STAR
from sf_dask.catalogue.values import decode
from sf_dask.dynamics.frames import icrs_to_galactic
from sf_dask.files import blaming
from sf_dask.pipeline.stages.ingest import PARALLAX_CUT
from sf_dask.search.filter import passes_parallax_cut
from sf_dask.settings import Config

_PLACES_A_PARTITION = 1000


class Limits(NamedTuple):
    """What a plan may spend."""

    sites: int = 4  # that are rebuilt, where the input is too large to rebuild whole
    spot_seconds: float = 0.3  # of searching at each spot
    stars: int = 1_000_000  # held at once, in the sample or in a replica
    plain_bytes: int = 300 * 2**20  # of CSV and FITS read
    slices: int = 3000  # in which those bytes are read
    gzipped_bytes: int = 300 * 2**20
    gzipped_files: int = 32  # are read, whatever their size
    partitions: int = 8  # are read of a large remote HATS catalogue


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
    remote = [part for part in parts if part.is_unopened]
    if len(remote) <= limits.partitions:
        return _read_sample(parts, config, limits, rng)
    sample = _sample_of_hats(remote, config, limits, rng)
    if len(remote) == len(parts):
        return sample
    rest = _read_sample([part for part in parts if not part.is_unopened], config, limits, rng)
    return Sample(
        np.concatenate([sample.stars, rest.stars]),
        np.concatenate([sample.weights, rest.weights]),
        np.concatenate([sample.halves, rest.halves]),
        dict(Counter(sample.counts) + Counter(rest.counts)),
        sample.ingest_seconds + rest.ingest_seconds,
        sample.warnings + rest.warnings,
    )


def _places_in(part: Part, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Random places (ra, dec) in the part of a partition that lies in the region, and that part's share of it."""
    level, pixel, _ = cells_named(unquote(part.file.url)) or (0, 0, 0)
    finer = 4 ** (FINEST_LEVEL - level)
    pixels = pixel * finer + rng.integers(finer, size=_PLACES_A_PARTITION)
    places = np.array(healpy.pix2ang(2**FINEST_LEVEL, pixels, nest=True, lonlat=True))
    places = places[:, part.region.contains(*places)] if part.region else places
    return places, places.shape[1] / _PLACES_A_PARTITION


def _sample_of_hats(parts: Sequence[Part], config: Config, limits: Limits, rng: np.random.Generator) -> Sample:
    """Read a few partitions, and fill each of the others with the stars of the nearest that was read.

    HATS splits the sky until its partitions hold similar numbers of rows, so each is taken to hold as many as that one.
    """
    placed = [(part, *_places_in(part, rng)) for part in parts]
    placed = [each for each in placed if each[2]]
    if not placed:  # the region is a sliver, of which little is read
        return _read_sample(parts, config, limits, rng)
    most = max(share for *_, share in placed)
    fullest = [each for each in placed if each[2] >= most / 2]
    count = min(limits.partitions, len(fullest))
    chosen = [fullest[(2 * number + 1) * len(fullest) // (2 * count)] for number in range(count)]
    each_limits = limits._replace(stars=limits.stars // count)
    samples = [_read_sample([part], config, each_limits, rng) for part, *_ in chosen]
    centres = np.array([unit_vectors(*places).mean(axis=0) for _, places, _ in chosen])

    held, weights, scales = [np.zeros(0, STAR)], [np.zeros(0)], np.zeros(count)
    for _, places, share in placed:
        nearest = int(np.argmax(centres @ unit_vectors(*places).mean(axis=0)))
        donors, scale = samples[nearest], share / chosen[nearest][2]
        scales[nearest] += scale
        if len(donors.stars):
            places = places[:, : math.ceil(share * limits.stars / len(placed))]
            stars = donors.stars[rng.integers(len(donors.stars), size=places.shape[1])]
            stars["ra"], stars["dec"] = places
            stars["l"], stars["b"] = icrs_to_galactic(*places)
            held.append(stars)
            weights.append(np.full(len(stars), scale * donors.weights.sum() / len(stars)))
    counts = Counter[str]()
    for scale, sample in zip(scales.tolist(), samples, strict=True):
        counts.update({cause: round(scale * n) for cause, n in sample.counts.items()})
    note = (
        f"Only {count} of the {len(parts):,} remote partitions were read. The others are taken to be like the "
        "nearest of those, so all figures are rough. To plan from every star, `sf-dask fetch --hats` first."
    )
    stars, seconds = np.concatenate(held), float(scales @ [sample.ingest_seconds for sample in samples])
    warnings = [note, *(warning for sample in samples for warning in sample.warnings)]
    return Sample(stars, np.concatenate(weights), rng.random(len(stars)) < 0.5, dict(counts), seconds, warnings)


def _read_sample(parts: Sequence[Part], config: Config, limits: Limits, rng: np.random.Generator) -> Sample:
    reservoir, reading = _Reservoir(config, limits.stars, rng), 0.0
    read, n_rows, doubts = list[Part](), list[float](), list[list[str]]()
    numbered = enumerate(_stretches(parts, limits, rng))
    for part, stretches in groupby(numbered, lambda each: each[1][0]):
        seen, total = Sampler(), 0.0
        for number, (_, span, weight) in stretches:
            with blaming(part.file.url):
                started = time.process_time()
                for table in part.tables(span):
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
