"""`sf-dask mock`: from its options to a catalogue and its truth on disk."""

import os
import shlex
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from sf_dask.catalogue.dust import load_dust
from sf_dask.dynamics.galaxy import load_galaxy
from sf_dask.errors import InputError
from sf_dask.mocks.areas import AllSky, Area, Cone
from sf_dask.mocks.field import DEFAULT_MODEL, EXTRAS, check_density, check_sky
from sf_dask.mocks.inject import Host
from sf_dask.mocks.members import View
from sf_dask.mocks.observe import check_survey, observe_ssp
from sf_dask.mocks.output import staging, truth_path, write_catalogue
from sf_dask.mocks.patterns import striped_errors
from sf_dask.mocks.recipes import parse_recipe
from sf_dask.mocks.sky import MockSky
from sf_dask.mocks.streams import make_streams
from sf_dask.settings import Config
from sf_dask.text import say

TRUTH = ["source_id", "stream", "kind", "true_distance", "true_radial_velocity", "mh", "age"]
RUN = Config()
"""A mock takes the search's defaults, so that the two agree when neither is given a flag."""


def write_mock(
    out: str | os.PathLike[str],
    *,
    l: float | None = None,
    b: float | None = None,
    radius: float | None = None,
    all_sky: bool = False,
    min_latitude: float | None = None,
    density: float | None = None,
    model: str | None = None,
    extra: Sequence[str] = (),
    inject: Sequence[str] = (),
    stream: Sequence[str] = (),
    random_streams: int = 0,
    release: str = RUN.release,
    mag_limit: float = RUN.mag_limit,
    dust: str = RUN.dust,
    potential: str = RUN.potential,
    seed: int = 0,
    overwrite: bool = False,
) -> str:
    """The keywords are the command's options. Returns a summary for the user."""
    check_survey(mag_limit, release, seed)
    load_dust(dust)
    recipes = [parse_recipe(text) for text in stream]
    if random_streams < 0:
        raise InputError(f"--random-streams cannot be {random_streams}. Give 0 or more.")
    if "://" in os.fspath(out):
        raise InputError(f"--out {out}: a mock cannot be written to a URL. Write it to a local path, then copy it.")
    target = Path(out).expanduser().resolve()
    if inject:
        _refuse_beside("--inject", l=l, b=b, radius=radius, all_sky=all_sky or None)
        _refuse_beside("--inject", min_latitude=min_latitude, density=density, model=model, extra=extra or None)
        _check_injection(inject, target, len(recipes) + random_streams)
    else:
        area, density = _area(l, b, radius, all_sky, min_latitude), 1.0 if density is None else density
        check_density(density)
        extras = {name for text in extra for word in text.split(",") for name in (EXTRAS if word == "all" else [word])}
        check_sky(model := model or DEFAULT_MODEL, sorted(extras))
        errors = striped_errors(release, seed) if "stripes" in extras else None
        sky = MockSky(View(area, mag_limit, release, dust, errors, velocities=True), density, seed, say, model, extras)
    galaxy = load_galaxy(potential)

    with staging(target, overwrite) as staged:
        field = Host(inject, mag_limit, release, dust, seed) if inject else sky
        streams = make_streams(galaxy, recipes, random_streams, field.view, seed, say)
        members = pd.concat(streams or [observe_ssp(galaxy, np.empty((0, 6)))], ignore_index=True)
        n_stars = write_catalogue(field.parts(members), staged)
        members.reindex(columns=TRUTH).to_csv(truth_path(staged), index=False)

    settings = {"release": release, "mag_limit": mag_limit, "dust": dust, "potential": potential}
    flags = [
        f" {_flag(name)} {shlex.quote(str(value))}" for name, value in settings.items() if value != dict(RUN)[name]
    ]
    files = shlex.quote(os.fspath(out).rstrip("/")) + ("" if target.suffix else "/*.parquet")
    return (
        f"Wrote {n_stars:,} stars to {out}. The {len(members):,} in streams are listed in {truth_path(target)}.\n"
        f"Search it with: sf-dask run {files} --out STORE{''.join(flags)}"
    )


def _area(l: float | None, b: float | None, radius: float | None, all_sky: bool, min_latitude: float | None) -> Area:
    if all_sky:
        _refuse_beside("--all-sky", l=l, b=b, radius=radius)
        return AllSky(min_latitude or 0.0)
    if min_latitude is not None:
        raise InputError("--min-latitude cuts only the whole sky. Add --all-sky, or leave it out.")
    if (l is None) != (b is None):
        raise InputError("Only one of --l and --b is given. Give both, or neither.")
    return Cone(**{name: value for name, value in (("l", l), ("b", b), ("radius", radius)) if value is not None})


def _check_injection(paths: Sequence[str], target: Path, n_streams: int) -> None:
    if not n_streams:
        raise InputError("--inject has no stream to add. Give --stream or --random-streams.")
    for path in paths:
        if Path(path).expanduser().resolve().is_relative_to(target):
            raise InputError(f"--out would replace {path}, which --inject reads. Choose another --out.")


def _refuse_beside(option: str, **others: object) -> None:
    for name, value in others.items():
        if value is not None:
            raise InputError(f"{_flag(name)} has no meaning with {option}. Leave one of them out.")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
