"""Both searches against the plain reading of the equations, and against each other."""

import numpy as np
import pytest
from search.skies import STREAMS, mock_sky, settings

from sf_dask.search import layout as row

ORBIT = ["distance", "pm_l_cosb", "pm_b", "radial_velocity"]
STATISTICS = ["ratio", "paper"]


def sparse_settings(**changes):
    """The default floor suits smaller errors and a denser field than these mocks have."""
    return settings(score={"floor": 2}, **changes)


def assert_judged_alike(oracle, found):
    # Float32 cannot tell on which side of a pixel's edge a point lies, if it is within 2e-6 radians of it.
    for nudge in 0.0, *(2e-6 * np.eye(3)), *(-2e-6 * np.eye(3)):
        expected = oracle.judge(int(found.solution), found[ORBIT].to_numpy(float), nudge)
        if found.length_deg == pytest.approx(expected["length_deg"], abs=1e-3):
            break
    assert found.n_members == expected["n_members"]
    assert found.width_pc == pytest.approx(expected["width_pc"])
    assert found.length_deg == pytest.approx(expected["length_deg"], abs=1e-3)
    for name in "kinematics", "luminosity", "continuity", "membership", "score":
        assert found[name] == pytest.approx(expected[name], rel=1e-4, abs=5e-3), name


@pytest.mark.slow
@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize("name", STREAMS)
def test_exhaustive_equals_the_oracle(name, statistic):
    config = sparse_settings(statistic=statistic, trials={"pm_samples": 3, "velocity_step_kms": 50, "span_sigma": 1.5})
    sky, members = mock_sky(name, config, density=0.002)
    oracle, kept = sky.oracle(), np.unique(sky.seeds[:, row.STAR]).astype(int)
    measured, member = np.isfinite(sky.stars["radial_velocity"][kept]), np.isin(kept, members)
    chosen = [*kept[member & measured][:4], *kept[member & ~measured][[5, 20]], *kept[~member & measured][:2]]
    results = sky.search(chosen, exhaustive=True)
    assert len(results) == 8
    assert results.score.max() > 20
    for star, found in results.iterrows():
        trials = [
            (sky.solution_of(seed), orbit)
            for seed in sky.seeds_of([star])
            for orbit in oracle.grid(star, 10 ** (float(seed[row.SEED_DM]) / 5 - 2))
        ]
        values = np.array([oracle.equation_4(*trial) for trial in trials])
        # Orbits that match nothing tie.
        best = [trial for trial, value in zip(trials, values, strict=True) if value > values.max() - 1e-3]
        assert any(
            solution == found.solution and np.allclose(orbit, found[ORBIT], rtol=1e-5, atol=1e-4)
            for solution, orbit in best
        )
        assert_judged_alike(oracle, found)


@pytest.mark.parametrize("photometry", ["gaia", "none"])
@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize("name", STREAMS)
def test_fast_reports_the_true_score_of_a_bound_orbit(name, statistic, photometry):
    sky, members = mock_sky(name, sparse_settings(statistic=statistic, photometry=photometry), density=0.002)
    oracle, results = (
        sky.oracle(),
        sky.search([*members[::4], *range(0, len(sky.stars), 100)], exhaustive=False),
    )
    assert results.score.max() > 20
    for star, found in results.iterrows():
        assert_judged_alike(oracle, found)
        path = oracle.track(star, found[ORBIT].to_numpy(float))
        speed = np.linalg.norm(path.velocity[np.abs(path.arc).argmin()] + oracle.galaxy.sun_velocity)
        assert speed < sky.config.cuts.escape_speed_kms


@pytest.mark.slow
@pytest.mark.parametrize("statistic", STATISTICS)
def test_fast_costs_no_science(statistic):
    shares = []
    for name in STREAMS:
        sky, members = mock_sky(name, sparse_settings(statistic=statistic), density=0.002, varied=False)
        fast = sky.search(np.arange(len(sky.stars)), exhaustive=False)
        others = fast.drop(members, errors="ignore").score.nlargest(5).index
        full = sky.search([*members, *others], exhaustive=True).score.nlargest(50)
        assert full.index.isin(members).sum() >= 40
        shares.append(fast.score[full.index] / full)
    shares = np.concatenate(shares)
    assert np.mean(shares >= 0.95) >= 0.99, np.sort(shares)[:8]
