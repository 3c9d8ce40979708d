"""Field stars: a Poisson draw from a smooth Galaxy, made one fixed HEALPix cell at a time."""

import healpy as hp
import numpy as np
import pandas as pd

from sf_dask.dynamics.frames import icrs_to_galactic, sky_basis, to_observed
from sf_dask.errors import InputError
from sf_dask.mocks.milky_way import COMPONENTS, SUN, Component, draw_velocities, star_pool
from sf_dask.mocks.observe import check_direction, check_survey, distance_modulus, observe

NSIDE = 32
"""Of the cells, which are Galactic and NESTED."""
N_CELLS = hp.nside2npix(NSIDE)
FINEST_NSIDE = 2**29
IDS_PER_CELL = 2**48
MAX_STARS_PER_DRAW = 50_000_000
SHELL_EDGES_KPC = np.geomspace(0.01, 200, 216)
COLOUR_SCATTER_MAG = 0.02
"""Fills the gaps between a component's isochrones."""


def mock_field(
    l_deg: float,
    b_deg: float,
    radius_deg: float,
    *,
    mag_limit: float = 19,
    release: str = "dr3",
    density: float = 1.0,
    dust: str = "none",
    seed: int = 0,
) -> pd.DataFrame:
    """The stars of a cone, under Gaia's column names. Cones of the same settings agree where they overlap."""
    cells = cone_cells(l_deg, b_deg, radius_deg)
    centre = sky_basis(l_deg, b_deg)[0]
    parts = []
    for cell in cells:
        stars = mock_cell(cell, mag_limit=mag_limit, release=release, density=density, dust=dust, seed=seed)
        towards = sky_basis(*icrs_to_galactic(stars["ra"], stars["dec"]))[0]
        parts.append(stars[np.linalg.norm(towards - centre, axis=1) <= 2 * np.sin(np.radians(radius_deg / 2))])
    return pd.concat(parts, ignore_index=True)


def cone_cells(l_deg: float, b_deg: float, radius_deg: float) -> list[int]:
    """The cells that cover a cone."""
    check_direction(l_deg, b_deg)
    if not 0 < radius_deg <= 180:
        raise InputError(f"A mock field's radius cannot be {radius_deg} deg. Give more than 0, up to 180.")
    centre = sky_basis(l_deg, b_deg)[0]
    return hp.query_disc(NSIDE, centre, np.radians(radius_deg), inclusive=True, nest=True).tolist()


def mock_cell(
    cell: int,
    *,
    mag_limit: float = 19,
    release: str = "dr3",
    density: float = 1.0,
    dust: str = "none",
    seed: int = 0,
    layer: int = 0,
) -> pd.DataFrame:
    """The stars of one cell whose true, unreddened G is below `mag_limit`. Each `layer` is an independent draw."""
    check_survey(mag_limit, release, seed)
    if cell not in range(N_CELLS):
        raise InputError(f"There is no mock cell {cell}. Give a whole number from 0 to {N_CELLS - 1}.")
    check_density(density)
    rng = np.random.default_rng([seed, int(cell), layer])
    parts = [_draw(component, int(cell), mag_limit, density, rng) for component in COMPONENTS.values()]
    # Shuffled, so that neither row order nor source_id betrays a star's component or distance.
    stars = rng.permutation(np.concatenate(parts))
    columns = observe(to_observed(SUN, stars[:, :6]), stars[:, 6], stars[:, 7], release, dust, rng)
    return pd.DataFrame({"source_id": int(cell) * IDS_PER_CELL + 1 + np.arange(len(stars)), **columns})


def check_density(density: float) -> None:
    if not 0 < density < np.inf:
        raise InputError(f"A mock field's density cannot be {density}. Give a positive factor; 1 is Gaia's.")


def expected_draws(cell: int, mag_limit: float, density: float) -> float:
    """How many stars `mock_cell` holds in memory before it thins them."""
    return sum(_shells(component, cell, mag_limit, density)[2].sum() for component in COMPONENTS.values())


def _shells(component: Component, cell: int, mag_limit: float, density: float) -> tuple[np.ndarray, ...]:
    """For each shell: the ceiling of the density, the visible stars a solar mass, and the draws to expect."""
    pool = star_pool(component)
    near, far = SHELL_EDGES_KPC[:-1], SHELL_EDGES_KPC[1:]
    ceiling = _density_ceiling(component, cell, near, far)
    visible = np.interp(mag_limit - distance_modulus(near), pool.absolute_mag, pool.cumulative, left=0)
    return ceiling, visible, density * ceiling * visible * hp.nside2pixarea(NSIDE) * (far**3 - near**3) / 3


def _draw(component: Component, cell: int, mag_limit: float, density: float, rng: np.random.Generator) -> np.ndarray:
    """Rows of state, G and BP - RP. Too many are drawn in each shell, then thinned to the exact density."""
    pool = star_pool(component)
    near, far = SHELL_EDGES_KPC[:-1], SHELL_EDGES_KPC[1:]
    ceiling, visible, expected = _shells(component, cell, mag_limit, density)
    if expected.sum() > MAX_STARS_PER_DRAW:
        raise InputError(f"Mock cell {cell} would not fit in memory. Lower the density or the mag_limit.")
    shell = np.repeat(np.arange(len(near)), rng.poisson(expected))

    distance = np.cbrt(rng.uniform(near[shell] ** 3, far[shell] ** 3))
    position = SUN.sun_position + distance[:, None] * _directions(cell, len(shell), rng)
    piece = np.searchsorted(pool.cumulative, visible[shell] * rng.random(len(shell)))
    g = pool.absolute_mag[piece] + distance_modulus(distance)
    local = component.density(np.hypot(position[:, 0], position[:, 1]), np.abs(position[:, 2]))
    kept = (g < mag_limit) & (ceiling[shell] * rng.random(len(shell)) < local)

    colour = rng.normal(pool.colour[piece[kept]], COLOUR_SCATTER_MAG)
    return np.column_stack([position[kept], draw_velocities(component, position[kept], rng), g[kept], colour])


def _density_ceiling(component: Component, cell: int, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """No point of a shell within the cell is denser than this."""
    axis = np.array(hp.pix2vec(NSIDE, cell, nest=True))
    x, y, z = (SUN.sun_position + (near + far)[:, None] / 2 * axis).T
    reach = np.hypot((far - near) / 2, far * hp.max_pixrad(NSIDE))
    return component.density((np.hypot(x, y) - reach).clip(0), (np.abs(z) - reach).clip(0))


def _directions(cell: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Unit vectors (count, 3), uniform within the cell."""
    children = (FINEST_NSIDE // NSIDE) ** 2
    pixels = cell * children + rng.integers(children, size=count)
    return np.column_stack(hp.pix2vec(FINEST_NSIDE, pixels, nest=True))
