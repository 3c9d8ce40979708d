"""Inspect catalogues in the client; read their parts on the workers."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from sf_dask.catalogue.clean import clean
from sf_dask.catalogue.columns import Column, match_columns, stand_ins
from sf_dask.catalogue.dust import DustMap, load_dust
from sf_dask.catalogue.files import HASH_WHOLE_BYTES, File, blaming, checksum, find_file, fingerprint, short_name
from sf_dask.catalogue.forms.detect import FORMS, detect_form
from sf_dask.catalogue.forms.layout import Span
from sf_dask.catalogue.identifiers import refuse_rounded
from sf_dask.catalogue.memory import table_to_parquet
from sf_dask.catalogue.values import decode, stored_names
from sf_dask.errors import InputError
from sf_dask.settings import Config

__all__ = ["Inspection", "Part", "inspect_catalogue", "read_stars", "table_to_parquet"]

CHUNK_ROWS = 100_000
SAMPLE_ROWS = 1000
CHECKSUM_BYTES = 4 * 2**30  # of all files; more would keep a run from starting


@dataclass(frozen=True)
class Part:
    """A piece of a file that a worker can read on its own."""

    file: File
    form: str
    span: Span
    columns: tuple[Column, ...]
    content: str
    """The file's hash. With the span, it names the part wherever and in whatever order the files are given."""

    @property
    def name(self) -> str:
        return f"{self.content[:20]}-{self.span[0]}-{self.span[1]}"


@dataclass(frozen=True)
class Inspection:
    parts: list[Part]
    warnings: list[str]
    fingerprints: list[dict[str, Any]]
    """One for each file, in the order given."""


def inspect_catalogue(paths: Sequence[str], config: Config) -> Inspection:
    """Check each file's header and first rows, and the dust map, before any work starts."""
    if not paths:
        raise InputError("No catalogue was given. Name at least one file.")
    parts, fingerprints, files = [], [], []
    files_by_lack = defaultdict(list)
    for path in map(os.fspath, paths):
        with blaming(path):
            file = find_file(path)
            files.append(file)
            fingerprints.append(fingerprint(file))
            parts += _split(file, fingerprints[-1]["hash"], config)
        for lack in stand_ins(parts[-1].columns, config):
            files_by_lack[lack].append(short_name(path))
    if sum(file.size for file in files) <= CHECKSUM_BYTES:
        for file, known in zip(files, fingerprints, strict=True):
            known |= {"checksum": checksum(file)} if file.size > HASH_WHOLE_BYTES else {}
    warnings = [f"{_some_of(names)} {lack}" for lack, names in files_by_lack.items()]
    if dust := load_dust(config.dust):
        warnings += dust.warnings
    return Inspection(parts, warnings, fingerprints)


def read_stars(part: Part, config: Config, dust: DustMap | None) -> Iterator[tuple[np.ndarray, Counter[str]]]:
    """Chunks of STAR records, each with its count of "rows read" and of the rows dropped for each cause."""
    with blaming(part.file.url):
        if find_file(part.file.url) != part.file:
            raise InputError("the file has changed since the run began. Start the run again.")
        for table in FORMS[part.form].read(part.file, part.span, stored_names(part.columns), CHUNK_ROWS):
            yield clean(decode(table, part.columns), config, dust)


def _split(file: File, content: str, config: Config) -> list[Part]:
    form = detect_form(file)
    layout = FORMS[form].describe(file)
    columns = match_columns(layout.names, layout.units, config)
    parts = [Part(file, form, span, columns, content) for span in layout.spans]
    if not any(_check_first_rows(part) for part in parts):
        raise InputError("it has column names but no rows. Check the query that made it, or leave it out.")
    return parts


def _check_first_rows(part: Part) -> bool:
    """Raise for values that cannot be read. False if there are no rows."""
    with closing(FORMS[part.form].read(part.file, part.span, stored_names(part.columns), SAMPLE_ROWS)) as tables:
        table = next(tables, None)
    if table is not None:
        refuse_rounded(decode(table, part.columns).source_id)
    return table is not None


def _some_of(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"Each of {len(names)} files ({names[0]}, ...)"
