"""Read GalPot's .Tpot files: a count of discs, five numbers each, a count of spheroids, six numbers each."""

import math
from pathlib import Path

from sf_dask.dynamics.components import Disc, MassModel, Spheroid
from sf_dask.errors import InputError

LAYOUT = (
    "A .Tpot file holds the number of discs, then Sigma_0 R_d z_d R_hole ripple for each, then the number "
    "of spheroids, then rho_0 flattening inner_slope outer_slope r_0 r_cut for each."
)
MIN_FLATTENING, MAX_FLATTENING = 0.1, 10.0


class _Malformed(Exception):
    """The cause, to which `read_tpot` adds the file and the remedy."""


def read_tpot(path: Path) -> MassModel:
    try:
        numbers = _numbers(path.read_text(encoding="utf-8-sig"))
        discs = tuple(Disc(*row) for row in _take_rows(numbers, "discs", len(Disc._fields)))
        spheroids = tuple(Spheroid(*row) for row in _take_rows(numbers, "spheroids", len(Spheroid._fields)))
        if numbers:
            raise _Malformed(f"{len(numbers)} number(s) follow the last spheroid")
        model = MassModel(discs, spheroids)
        _check(model)
    except OSError as error:
        raise InputError(f"Cannot read the potential {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"The potential {path} is not a text file. {LAYOUT}") from None
    except _Malformed as cause:
        raise InputError(f"In the potential {path}, {cause}. {LAYOUT}") from None
    return model


def _numbers(text: str) -> list[float]:
    numbers = []
    for line_number, line in enumerate(text.splitlines(), start=1):
        for word in line.partition("#")[0].split():
            try:
                number = float(word)
            except ValueError:
                number = math.nan
            if not math.isfinite(number):
                raise _Malformed(f"{word[:30]!r} on line {line_number} is not a finite number")
            numbers.append(number)
    return numbers


def _take_rows(numbers: list[float], kind: str, width: int) -> list[list[float]]:
    """Remove a count and that many rows from the front of `numbers`."""
    if not numbers:
        raise _Malformed(f"the number of {kind} is missing")
    count = numbers.pop(0)
    if count < 0 or not count.is_integer():
        raise _Malformed(f"the number of {kind}, {count:g}, is not a count")
    if count * width > len(numbers):
        raise _Malformed(f"{count:g} {kind} need {count * width:g} numbers, but {len(numbers)} follow")
    return [[numbers.pop(0) for _ in range(width)] for _ in range(int(count))]


def _check(model: MassModel) -> None:
    if not any(part[0] > 0 for part in (*model.discs, *model.spheroids)):
        raise _Malformed("no component has a positive density")
    for index, disc in enumerate(model.discs, start=1):
        _require(
            f"disc {index}",
            {
                "a positive R_d": disc.scale_length > 0,
                "an R_hole of zero or more": disc.hole_radius >= 0,
            },
        )
    for index, spheroid in enumerate(model.spheroids, start=1):
        _require(
            f"spheroid {index}",
            {
                f"a flattening from {MIN_FLATTENING:g} to {MAX_FLATTENING:g}": (
                    MIN_FLATTENING <= spheroid.flattening <= MAX_FLATTENING
                ),
                "an inner slope below 3, or its mass is infinite": spheroid.inner_slope < 3,
                "a positive r_0": spheroid.scale_radius > 0,
                "an r_cut of zero or more": spheroid.cut_radius >= 0,
                "an r_cut, or an outer slope of 1 or more": (spheroid.cut_radius > 0 or spheroid.outer_slope >= 1),
            },
        )


def _require(component: str, conditions: dict[str, bool]) -> None:
    for need, met in conditions.items():
        if not met:
            raise _Malformed(f"{component} needs {need}")
