"""The index and the envelope never lose a star that brute force finds inside a tube."""

import pickle
from itertools import product

import healpy
import numpy as np
import pytest
from search import oracle, probes
from search.skies import Sky, galaxy, isochrone, make_stars, settings

from sf_dask.dynamics.frames import K, sky_angles
from sf_dask.populations.luminosity import draw_stars
from sf_dask.search import layout as row
from sf_dask.search.filter import astrometry
from sf_dask.search.index.cells import COARSEST_LEVEL, FINEST_LEVEL, _shapes
from sf_dask.search.scene import make_workspace

NEAR = {"cuts": {"min_distance_kpc": 0.3}}
# l, b and distance; the velocity in the Galaxy's frame (east, north, away); the error in mas/yr; settings.
CASES = {
    "ordinary": ((0, 45, 20), (120, -80, 40), 0.1, {}),
    "pole": ((10, 89.9, 10), (150, 100, -90), 0.05, {}),
    "nearby": ((200, 30, 1.2), (200, 150, 300), 0.02, NEAR),
    "nearby and wide": (
        (90, -40, 3.5),
        (100, -200, -350),
        0.02,
        {"tube": {"width_pc": 500, "max_reach_deg": 15}},
    ),
    "near radial": ((150, 60, 12), (8, 5, 420), 0.02, {}),
    "slow and hooked": ((60, 35, 15), (12, 6, 30), 0.01, {}),
    "cusp": ((90, 0, 25), (25, 0, 0), 0.01, {"tube": {"max_time_myr": 400}}),
    "far and still": ((250, -50, 90), (3, 2, -10), 0.02, {}),
    "through the disc": ((20, 3, 6), (60, 250, 100), 0.02, {}),
    "large errors": ((300, 50, 25), (100, 100, 0), 3.0, {"cuts": {"escape_speed_kms": 2000}}),
    "no photometry": ((40, -55, 8), (-150, 60, 200), 0.05, {"photometry": "none"}),
    "long": ((120, 50, 9), (200, 90, -100), 0.02, {"tube": {"half_length_deg": 60}}),
    "long steps": ((330, 25, 6), (-220, 90, 250), 0.01, {"tube": {"half_length_deg": 60, "step_deg": 5}}),
}


def cloud_around(path, config, pm_error, rng, n=4000):
    """Stars that fill a tube to beyond its edges, most of them far out in one observable only."""
    place = rng.uniform(0, len(path.arc) - 1, n)
    offset = np.column_stack([np.interp(place, np.arange(len(path.arc)), axis) for axis in path.offset.T])
    width = config.tube.width_pc / 1000
    l, b = sky_angles(offset + rng.normal(size=(n, 3)) * width * rng.choice([0.3, 2], (n, 1)))
    towards, east, north = oracle.basis(l, b)
    closest, _ = oracle.closest_points(path, towards)
    distance, errors = oracle.norm(closest.offset), pm_error * rng.uniform(0.8, 1.2, (2, n))
    spread = np.hypot(errors, config.tube.dispersion_kms / (K * distance))
    noise = rng.normal(size=(3, n)) * rng.choice([0.3, 3], (3, n))
    pm = [oracle.dot(closest.velocity, axis) / (K * distance) for axis in (east, north)] + noise[:2] * spread
    colour, absolute_mag = draw_stars(isochrone(), np.full(n, 6.0), rng)
    return make_stars(
        n,
        l=l,
        b=b,
        pm_l_cosb=pm[0],
        pm_b=pm[1],
        pm_l_error=errors[0],
        pm_b_error=errors[1],
        pm_corr=rng.uniform(-0.5, 0.5, n),
        colour=colour,
        magnitude=absolute_mag + oracle.modulus(distance) + 0.15 * noise[2],
    )


def lost_neighbours(point, velocity, pm_error, config, rng):
    """How many entries the tube holds, and how many of them a query misses, with and without a least term."""
    l, b, distance = point
    towards, east, north = oracle.basis(l, b)
    relative = np.array(velocity) - np.array([east, north, towards]) @ galaxy().sun_velocity
    orbit = distance, *relative[:2] / (K * distance), relative[2]
    path = oracle.track(galaxy(), config, l, b, orbit)
    stars = cloud_around(path, config, pm_error, rng)
    sky = Sky(stars, config, log_field=rng.normal(-2, 3, len(stars)))
    terms = sky.oracle().solution_terms(-1, path, margin=0.995)
    seed, work = astrometry(make_stars(1, l=l, b=b))[0], make_workspace(sky.scene)
    seed[row.STAR] = -1
    work.bundle.trials.T[:] = oracle.modulus(distance), *orbit[1:]
    lost = 0
    for lane, lowest in product((0, 5), (-1e3, np.median(terms[np.isfinite(terms)]))):
        work.bundle.trials[row.TRIAL_RV, 0] = orbit[3] + 40 * lane  # the first lane sets the legs of all
        size = probes.collect(sky.scene, work, seed, 1 << lane, lowest)
        pooled = {entry.tobytes() for entry in work.pool[:, :size].T}
        assert len(pooled) == size
        lost += sum(entry.tobytes() not in pooled for entry in sky.entries[terms > lowest + 0.01])
    return np.isfinite(terms).sum(), lost


@pytest.mark.parametrize("statistic", ["ratio", "paper"])
@pytest.mark.parametrize("case", CASES)
def test_hard_orbits_lose_no_neighbour(case, statistic):
    *orbit, changes = CASES[case]
    config = settings(statistic=statistic, mag_limit=28, **changes)
    inside, lost = lost_neighbours(*orbit, config, np.random.default_rng(2))
    assert inside > 100
    assert lost == 0


@pytest.mark.parametrize("seed", range(30))
def test_random_orbits_lose_no_neighbour(seed):
    rng = np.random.default_rng(seed)
    point = rng.uniform(0, 360), rng.uniform(-90, 90), 3.2 * 20 ** rng.random()
    velocity = rng.normal(size=3) * rng.choice([10, 150], 3)
    tube = {"half_length_deg": rng.choice([3, 10, 40]), "dispersion_kms": rng.choice([0.3, 2])}
    inside, lost = lost_neighbours(point, velocity, 0.01, settings(mag_limit=28, tube=tube), rng)
    assert inside > 100
    assert lost == 0


def test_an_index_from_another_worker_is_whole_aligned_and_writable():
    config = settings(mag_limit=28)
    path = oracle.track(galaxy(), config, 0, 45, (20, -2, 1, 50))
    index, buffers = Sky(cloud_around(path, config, 0.1, np.random.default_rng(0), 300), config).scene.index, []
    message = pickle.dumps(index, 5, buffer_callback=buffers.append)
    received = pickle.loads(message, buffers=[memoryview(b"-" + bytes(buffer))[1:] for buffer in buffers])
    for ours, theirs in zip(received, index, strict=True):
        assert ours.flags.writeable
        assert ours.ctypes.data % 64 == 0
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("level", range(COARSEST_LEVEL, FINEST_LEVEL + 1))
def test_an_outline_holds_its_cell(level):
    rng, per_face = np.random.default_rng(level), 4**level
    cells = np.append([0, per_face - 1, per_face - 2, 5 * per_face - 1], rng.integers(0, 12 * per_face, 200))
    centres, outlines = _shapes(cells, np.full(len(cells), level))
    axes = np.cross(centres[:, None], rng.normal(size=(50, 3))) + 0.5 * centres[:, None]
    edges = healpy.boundaries(2**level, cells, step=64, nest=True)
    assert ((axes @ edges).max(axis=2) <= (axes @ outlines).max(axis=2))[np.linalg.norm(axes, axis=2) > 0.6].all()
