"""Fill a Galaxy's tables from any axisymmetric field."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from sf_dask.dynamics.frames import Array
from sf_dask.dynamics.table import MID_PLANE, N_R, N_Z, Forces, node_kpc
from sf_dask.errors import InputError

Field = Callable[[Array, Array], Array]
"""From flat arrays of R > 0 and z in kpc to the potential, F_R and F_z, stacked."""

AXIS_KPC = 1e-4
"""Stands in for R = 0, where F_R/R is 0/0 and a cusp is infinite."""

# Some of galpy's potentials take milliseconds a point. Splines fill in the nodes between these.
SAMPLED_STEPS = np.r_[0:24, 24:228:4, 228:N_R]


def tabulate(field: Field, name: str, mirrored: bool) -> tuple[Forces, Array]:
    """The tables of force and potential. A `mirrored` field is the same on both sides of the plane."""
    columns = SAMPLED_STEPS if mirrored else np.r_[-SAMPLED_STEPS[:0:-1], SAMPLED_STEPS]
    radius, z = np.meshgrid(np.maximum(node_kpc(SAMPLED_STEPS), AXIS_KPC), node_kpc(columns), indexing="ij")
    with np.errstate(all="ignore"):
        potential, force_r, force_z = field(radius.ravel(), z.ravel()).reshape(3, *radius.shape)
        s = radius**2 + z**2 + 1
        samples = np.stack([force_r / radius * s, force_z * np.sqrt(s), potential], axis=-1)
        bad = ~np.isfinite(samples.astype(np.float32)).all(axis=-1)
    if bad.any():
        raise InputError(
            f"The potential {name} is not finite at R = {radius[bad][0]:.4g}, z = {z[bad][0]:.4g} kpc. "
            f"Give one that is defined out to {radius.max():.0f} kpc in R and z."
        )
    if mirrored:
        samples[:, 0, 1] = 0.0
    rows = CubicSpline(SAMPLED_STEPS, samples, axis=0)(np.arange(N_R))
    table = CubicSpline(columns, rows, axis=1)(np.arange(columns[0], N_Z - MID_PLANE))
    if mirrored:
        table = np.concatenate([table[:, :0:-1] * [1, -1, 1], table], axis=1)
    return np.ascontiguousarray(table[..., :2], dtype=np.float32), np.ascontiguousarray(table[..., 2])
