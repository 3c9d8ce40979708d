"""Read the built-in table, and files as the PARSEC and MIST services write them, by column name."""

import gzip
import io
import logging
import re
from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd

from sf_dask.errors import InputError
from sf_dask.populations.isochrone import Isochrone, Stage, from_models
from sf_dask.settings import Config

logger = logging.getLogger(__name__)

Library = dict[tuple[float, float], Isochrone]
"""Isochrones by [M/H] and age in Gyr."""

# The columns of the blue band, the red band and the magnitude, as MIST and PARSEC name them.
PS1_BANDS = [("PS_g", "PS_i", "PS_i"), ("gP1mag", "iP1mag", "iP1mag")]
EDR3_BANDS = [("Gaia_BP_EDR3", "Gaia_RP_EDR3", "Gaia_G_EDR3"), ("G_BPmag", "G_RPmag", "Gmag")]
DR2_BANDS = [("Gaia_BP_DR2Rev", "Gaia_RP_DR2Rev", "Gaia_G_DR2Rev"), ("G_BPftmag", "G_RPmag", "Gmag")]

PARSEC_STAGES = {0: 1, 1: 1, 2: 2, 3: 3, 4: 4, 5: 4, 6: 4, 7: 5}
MIST_STAGES = {0: 1, 2: 2, 3: 4, 4: 5}
MIST_GIANT_EEP = 485  # MIST gives subgiants and giants one phase.
MIST_HORIZONTAL_BRANCH_EEP = 631
HELIUM_FLASH_MASS = 2.3
REMEDY = "Give a PARSEC (CMD 3) or MIST (.iso.cmd) file as the service wrote it."


@cache
def builtin_library() -> Library:
    with files("sf_dask").joinpath("data/parsec_edr3.csv.gz").open("rb") as stream:
        table = pd.read_csv(stream, compression="gzip")
    table = table.rename(columns={"mh": "MH", "initial_mass": "Mini", "int_imf": "int_IMF"})
    table["logAge"] = np.log10(table["age_gyr"]) + 9
    return _split(_parsec_models(table, "the built-in table"), table, ("BP", "RP", "G"), "the built-in table")


def read_library(path: str, config: Config) -> Library:
    """Every isochrone of a file, in the bands that `config` names."""
    comments, table = _read_table(path)
    extinction = re.search(r"\bAv\s*=\s*(\d*\.?\d+)", comments)
    if extinction and float(extinction[1]) > 0:
        raise InputError(
            f"{path} includes extinction (Av = {extinction[1]}), but the stars are dereddened. Download it with Av = 0."
        )
    models = _mist_models(table, path) if "EEP" in table else _parsec_models(table, path)
    return _split(models, table, _choose_bands(table, comments, path, config), path)


def _read_table(path: str) -> tuple[str, pd.DataFrame]:
    try:
        content = Path(path).expanduser().read_bytes()
        text = (gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content).decode(errors="replace")
    except (OSError, EOFError) as error:
        raise InputError(f"Cannot read the isochrones {path}: {error}. {REMEDY}") from None
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    headers = {tuple(line.lstrip("#").split()) for line in lines if re.search(r"\b(Mini|initial_mass)\s", line)}
    headers = {names for names in headers if {"label", "phase"} & set(names)}
    if len(headers) != 1:
        cause = "has tables with different columns" if headers else "has no PARSEC or MIST column names"
        raise InputError(f"{path} {cause}. {REMEDY}")
    names = headers.pop()
    rows = [line for line in lines if not line.startswith(("#", names[0]))]
    try:
        values = np.loadtxt(io.StringIO("\n".join(rows)), ndmin=2) if rows else np.empty((0, 0))
        table = pd.DataFrame(values, columns=list(names))
    except ValueError:
        raise InputError(
            f"{path} is cut short or damaged: each row must hold {len(names)} numbers. Download it again."
        ) from None
    return "\n".join(line for line in lines if line.startswith("#")), table


def _column(table: pd.DataFrame, name: str, path: str) -> np.ndarray:
    if name not in table:
        raise InputError(f"{path} has no column {name}; it has {', '.join(table)}. {REMEDY}")
    if not np.isfinite(table[name]).all():
        raise InputError(f"{path} has values in {name} that are not numbers. Download it again.")
    return table[name].to_numpy()


def _choose_bands(table: pd.DataFrame, comments: str, path: str, config: Config) -> tuple[str, str, str]:
    if config.bands:
        blue, red = config.bands.blue.isochrone_column, config.bands.red.isochrone_column
        choices = [(blue, red, blue if config.bands.magnitude == "blue" else red)]
    elif config.photometry == "ps1":
        choices = PS1_BANDS
    else:
        choices = DR2_BANDS + EDR3_BANDS if config.release == "dr2" else EDR3_BANDS + DR2_BANDS
    bands = next((names for names in choices if set(names) <= set(table)), None)
    if bands is None:
        wanted = " or ".join("(" + ", ".join(dict.fromkeys(names)) + ")" for names in choices)
        raise InputError(
            f"{path} lacks the bands {wanted}; it has {', '.join(table)}. "
            "Choose the matching `photometry`, or name its columns under [bands]."
        )
    if not config.bands and config.photometry == "gaia":
        # PARSEC gives the bands of both releases the same names.
        is_dr2 = bands in DR2_BANDS or bool(re.search("Photometric system:.*DR2", comments))
        if is_dr2 != (config.release == "dr2"):
            passbands = "DR2" if is_dr2 else "EDR3"
            logger.warning("%s has Gaia %s passbands, but the release is %s.", path, passbands, config.release)
    return bands


def _parsec_models(table: pd.DataFrame, path: str) -> pd.DataFrame:
    mh, log_age, mass, cumulative, label = (
        _column(table, name, path) for name in ("MH", "logAge", "Mini", "int_IMF", "label")
    )
    stage = pd.Series(label).map(PARSEC_STAGES)
    # In an old isochrone, label 0 also marks dwarfs that settled on the main sequence long ago.
    settled = pd.Series(label > 0).groupby([mh, log_age]).cummax() | (log_age > 8.99)
    return pd.DataFrame(
        {"mh": mh, "age": 10 ** (log_age - 9), "mass": mass, "count": cumulative, "stage": stage[settled]},
        index=table.index,
    )


def _mist_models(table: pd.DataFrame, path: str) -> pd.DataFrame:
    mh, mass, eep, phase = (_column(table, name, path) for name in ("[Fe/H]_init", "initial_mass", "EEP", "phase"))
    if "log10_isochrone_age_yr" in table:
        age = 10 ** (_column(table, "log10_isochrone_age_yr", path) - 9)
    else:
        age = _column(table, "isochrone_age_yr", path) / 1e9
    stage = pd.Series(phase).map(MIST_STAGES)
    stage[(stage == Stage.SUBGIANT) & (eep > MIST_GIANT_EEP)] = Stage.GIANT
    # MIST follows the helium flash from the giant tip down to the horizontal branch.
    stage[(phase == 3) & (eep < MIST_HORIZONTAL_BRANCH_EEP) & (mass < HELIUM_FLASH_MASS)] = np.nan
    return pd.DataFrame({"mh": mh, "age": age, "mass": mass, "count": kroupa_count(mass), "stage": stage})


def kroupa_count(mass: np.ndarray) -> np.ndarray:
    """Stars from 0.08 solar masses up to `mass`, for each solar mass formed up to 100 (Kroupa 2001)."""

    def moment(upper: np.ndarray | float, power: int) -> np.ndarray:
        shallow, steep = power - 0.3, power - 1.3
        dwarfs = (np.minimum(upper, 0.5) ** shallow - 0.08**shallow) / shallow
        return dwarfs + 0.5 * (np.maximum(upper, 0.5) ** steep - 0.5**steep) / steep

    return moment(mass, 0) / moment(100.0, 1)


def _split(models: pd.DataFrame, table: pd.DataFrame, bands: tuple[str, str, str], path: str) -> Library:
    """One isochrone for each metallicity and age. A model without a stage is one that we drop."""
    blue, red, magnitude = (_column(table, name, path) for name in bands)
    models = models.assign(colour=blue - red, magnitude=magnitude).dropna()
    values = models[["mass", "count", "stage", "colour", "magnitude"]].to_numpy()
    library = {}
    for (mh, age), rows in models.groupby(["mh", "age"]).indices.items():
        key = (round(float(mh), 3) + 0.0, float(f"{age:.4g}"))
        mass, stage = values[rows, 0], values[rows, 2]
        if key in library or (mass[1:] < 0.9 * mass[:-1]).any():
            raise InputError(f"{path} has two isochrones of [M/H] {key[0]:g} and {key[1]:g} Gyr. Keep one.")
        library[key] = from_models(*values[rows[stage == np.maximum.accumulate(stage)]].T)
    if not library or not all(isochrone.number.any() for isochrone in library.values()):
        raise InputError(f"{path} has an isochrone with no stars from main sequence to early AGB. {REMEDY}")
    return library
