"""Real streams of the STREAMFINDER atlas in strips of mock field, and what an ideal filter gains on each."""

from functools import cache

import healpy
import numpy as np
import pandas as pd
from common import CACHE, SHARED
from scipy.special import logsumexp

from sf_dask.catalogue import error_model
from sf_dask.catalogue.clean import clean
from sf_dask.catalogue.values import Rows
from sf_dask.dynamics.frames import icrs_to_galactic, sky_angles, sky_basis
from sf_dask.dynamics.sphere import as_vectors, dot
from sf_dask.mocks.field import NSIDE, cone_cells, mock_cell
from sf_dask.mocks.observe import MAG_PER_RELATIVE_FLUX
from sf_dask.search.field.density import log_field_density
from sf_dask.settings import Config
from sf_dask.streams.model.likelihood import best_density

MAG_LIMIT, MIN_LATITUDE, FEWEST_MEMBERS = 20, 30, 15
HALF_LENGTH, HALF_WIDTH = 12, 4
FINDABLE_GAIN = 35
CONFIG = Config(dust="none", mag_limit=MAG_LIMIT)


def unit_vectors(rows: pd.DataFrame) -> np.ndarray:
    return sky_basis(*icrs_to_galactic(rows.ra, rows.dec))[0]


def angles(towards: np.ndarray, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Degrees along and across a strip, whose frame has the rows middle, along and pole."""
    x, y, z = frame @ towards.T
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z))


def in_strip(towards: np.ndarray, frame: np.ndarray, margin: float = 0) -> np.ndarray:
    along, across = angles(towards, frame)
    is_high = np.degrees(np.arcsin(abs(towards[:, 2]))) > MIN_LATITUDE - margin
    return (abs(along) < HALF_LENGTH + margin) & (abs(across) < HALF_WIDTH + margin) & is_high


def richest_frame(towards: np.ndarray) -> np.ndarray:
    """Of strips along the members' long axis, centred near any of them, the one that holds most."""
    frames = []
    for centre in towards[:: len(towards) // 150 + 1]:
        near = towards[towards @ centre > np.cos(np.radians(HALF_LENGTH))]
        if len(near) > 2:
            pole = np.linalg.svd(near, full_matrices=False)[2][2]
            for middle in centre, near.mean(axis=0):
                along = np.cross(pole, middle) / np.linalg.norm(np.cross(pole, middle))
                frames.append(np.array([np.cross(along, pole), along, pole]))
    return max(frames, key=lambda frame: in_strip(towards, frame).sum())


def as_catalogue(rows: pd.DataFrame) -> pd.DataFrame:
    """Members of the atlas, with the release's errors and no velocities."""
    g = rows.g0.to_numpy()
    return rows[["ra", "dec", "parallax", "pmra", "pmdec"]].assign(
        source_id=2**62 + np.arange(len(rows)),
        phot_g_mean_mag=g,
        bp_rp=rows.bp_rp0,
        parallax_error=error_model.parallax_error(g, "dr3"),
        pmra_error=error_model.proper_motion_error(g, "dr3"),
        pmdec_error=error_model.proper_motion_error(g, "dr3"),
        phot_bp_mean_flux_over_error=MAG_PER_RELATIVE_FLUX / error_model.bp_error(g, "dr3"),
        phot_rp_mean_flux_over_error=MAG_PER_RELATIVE_FLUX / error_model.rp_error(g, "dr3"),
    )


@cache
def atlas() -> dict[str, tuple[pd.DataFrame, np.ndarray]]:
    """By name: the members in its strip, with the release's errors and no velocities, and the strip's frame."""
    names, strips = pd.read_csv(SHARED / "atlas/streams.csv").set_index("stream").name, {}
    for number, rows in pd.read_csv(SHARED / "atlas/members.csv.gz").query("g0 < @MAG_LIMIT").groupby("stream"):
        rows = rows[abs(icrs_to_galactic(rows.ra, rows.dec)[1]) > MIN_LATITUDE]
        if len(rows) >= FEWEST_MEMBERS:
            frame = richest_frame(unit_vectors(rows))
            rows = rows[in_strip(unit_vectors(rows), frame)]
            strips[names[number]] = as_catalogue(rows), frame
    return {name: strip for name, strip in strips.items() if len(strip[0]) >= FEWEST_MEMBERS}


def field_of(name: str) -> pd.DataFrame:
    """The calibrated mock Galaxy in a stream's strip."""
    if not (path := CACHE / f"atlas/{name}.parquet").exists():
        frame, seed = atlas()[name][1], list(atlas()).index(name)
        cells = np.array(cone_cells(*map(float, sky_angles(frame[0])), HALF_LENGTH + 2))
        cells = cells[in_strip(np.array(healpy.pix2vec(NSIDE, cells, nest=True)).T, frame, margin=1.5)]
        field = pd.concat(mock_cell(cell, mag_limit=MAG_LIMIT, seed=seed) for cell in cells)
        path.parent.mkdir(parents=True, exist_ok=True)
        field[in_strip(unit_vectors(field), frame)].to_parquet(path, index=False)
    return pd.read_parquet(path)


def catalogue_of(name: str) -> pd.DataFrame:
    return pd.concat([field_of(name), atlas()[name][0]], ignore_index=True)


def as_stars(rows: pd.DataFrame, config: Config = CONFIG) -> np.ndarray:
    values = {name: rows[name].to_numpy(float) for name in rows}
    return clean(Rows(rows.source_id.to_numpy(), np.ones(len(rows), bool), values), config, None).stars


def _log_track_density(stars: np.ndarray, is_member: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Gaussians about quadratics in the angle along the strip: across it, in both motions and in parallax."""
    towards, motion = as_vectors(stars["l"], stars["b"], stars["pm_l_cosb"], stars["pm_b"])
    along, across = angles(towards, frame)
    ahead = np.cross(frame[2], towards) / np.cos(np.radians(across))[:, None]
    pm_error, log_density = np.hypot(stars["pm_l_error"], stars["pm_b_error"]) / np.sqrt(2), np.zeros(len(stars))
    observables = (across, 0.01), (dot(motion, ahead), pm_error), (dot(motion, np.cross(towards, ahead)), pm_error)
    for values, error in observables:
        error = np.broadcast_to(error, len(stars))
        weights = 1 / np.hypot(error[is_member], 0.15)
        misses = values - np.polyval(np.polyfit(along[is_member], values[is_member], 2, w=weights), along)
        variances = error[:, None] ** 2 + np.geomspace(0.02, 3, 25) ** 2
        logs = -0.5 * (misses[:, None] ** 2 / variances + np.log(2 * np.pi * variances))
        log_density += logs[:, logs[is_member].sum(axis=0).argmax()]
    error = stars["parallax_error"]
    parallax = np.polyval(np.polyfit(along[is_member], stars["parallax"][is_member], 1, w=1 / error[is_member]), along)
    return log_density - 0.5 * ((stars["parallax"] - parallax) / error) ** 2


def _log_colour_density(stars: np.ndarray, members: np.ndarray) -> np.ndarray:
    """A kernel estimate in colour and magnitude from the members, of whom none counts for itself."""
    widths = np.hypot(members["colour_error"] / 2, 0.04), 0.4
    misses = (
        (stars[name][:, None] - members[name]) / width
        for name, width in zip(("colour", "magnitude"), widths, strict=True)
    )
    logs = -0.5 * sum(miss**2 for miss in misses) - np.log(2 * np.pi * widths[0] * widths[1] * (len(members) - 1))
    return logsumexp(np.where(stars["source_id"][:, None] == members["source_id"], -np.inf, logs), axis=1)


def ideal_gain(name: str) -> float:
    return gain_of(*atlas()[name], catalogue_of(name))


def gain_of(members: pd.DataFrame, frame: np.ndarray, catalogue: pd.DataFrame) -> float:
    """ln L over the field alone, of a filter that is told the members' track, length, spread and colours."""
    stars = as_stars(catalogue)
    is_member = np.isin(stars["source_id"], members.source_id)
    along, logs = angles(sky_basis(stars["l"], stars["b"])[0], frame)[0], _log_track_density(stars, is_member, frame)
    inside = (along >= along[is_member].min()) & (along <= along[is_member].max())
    pixels, ratios = healpy.ang2pix(128, stars["l"], stars["b"], lonlat=True), []
    for third in range(3):
        here = (along + HALF_LENGTH) // (2 * HALF_LENGTH / 3) == third
        if len(near := np.flatnonzero(here & inside & (logs > -15))):
            field, centre = stars[here & ~is_member], tuple(map(float, sky_angles(frame[0])))
            per_square_degree = np.median(np.unique(pixels[here], return_counts=True)[1]) / healpy.nside2pixarea(
                128, True
            )
            log_field = log_field_density(field, stars[near], centre, CONFIG.field, True) + np.log(per_square_degree)
            ratios.append(np.exp(logs[near] + _log_colour_density(stars[near], stars[is_member]) - log_field))
    return best_density(np.concatenate(ratios), float(np.ptp(along[is_member])))[1]
