"""What the store says of each fit that was not listed."""

import numpy as np

from sf_dask.dynamics.frames import galactic_to_icrs, pm_galactic_to_icrs, sky_angles, sky_basis
from sf_dask.dynamics.galaxy import Galaxy
from sf_dask.dynamics.sphere import dot
from sf_dask.streams.linking import Candidate, Piece
from sf_dask.streams.model.track import Track
from sf_dask.streams.rules import TOO_FEW
from sf_dask.streams.sample import NO_ROWS


def _middle_distance(piece: Piece, galaxy: Galaxy) -> float:
    extent = piece.model.extent
    return float(Track(galaxy, piece.model.state, *extent).at(np.array([np.mean(extent)])).distance[0])


def describe_rejected(rejected: list[Candidate], galaxy: Galaxy, ssps: np.ndarray) -> dict[str, np.ndarray]:
    """A column for each variable of `rejected`. `ssps` has a row of [M/H] and age for each SSP."""
    pieces = [found.piece for found in rejected]
    middles = np.array([[line[len(line) // 2] for line in (each.unit_vector, each.pm)] for each in pieces]).reshape(
        -1, 2, 3
    )
    l, b = sky_angles(middles[:, 0])
    motion = [dot(middles[:, 1], axis) for axis in sky_basis(l, b)[1:]]
    columns = {
        "reason": np.array([found.reason for found in rejected], str),
        "score": [piece.score for piece in pieces],
        "detection_score": [np.nan if found.reason == TOO_FEW else found.piece.detection_score for found in rejected],
        "n_members": [len(piece.members) for piece in pieces],
        **dict(zip(("ra", "dec", "l", "b"), (*galactic_to_icrs(l, b), l, b), strict=True)),
        **dict(
            zip(("pmra", "pmdec", "pm_l_cosb", "pm_b"), (*pm_galactic_to_icrs(l, b, *motion), *motion), strict=True)
        ),
        "distance": [_middle_distance(piece, galaxy) for piece in pieces],
        "length_deg": [np.ptp(piece.model.extent) for piece in pieces],
        "width_deg": [piece.width_deg for piece in pieces],
        "width_pc": [1000 * piece.model.width_kpc for piece in pieces],
        "dispersion": [piece.model.dispersion_kms for piece in pieces],
        "mh": [ssps[piece.model.ssp, 0] for piece in pieces],
        "age": [ssps[piece.model.ssp, 1] for piece in pieces],
    }
    return {name: np.asarray(values) for name, values in columns.items()}


def taken_rows(rejected: list[Candidate]) -> dict[str, np.ndarray]:
    """The row of each star that any of these fits took out of the search, and the first fit that did."""
    claims = [found.piece.claimed for found in rejected]
    rows, firsts = np.unique(np.concatenate([NO_ROWS, *claims]), return_index=True)
    return {"row": rows, "rejected_fit": np.repeat(np.arange(len(claims)), list(map(len, claims)))[firsts]}
