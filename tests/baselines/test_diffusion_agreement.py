"""The two algorithms and the stationary density agree, on every shape of curve."""

import itertools

import numpy as np
import pytest

from sdlps_baselines.diffusion import solve_diffusion, stationary_law
from sdlps_gym import Scenario

CURVES = {  # of the share of the highest level
    "falling": lambda u: 1.25 - 1.1 * u**2,
    "rising": lambda u: u,
    "flat": np.ones_like,
    "humped": lambda u: u / (0.1 + u**2),
    "two-humped": lambda u: 0.2 + 0.8 * bell(u, 0.2) + bell(u, 0.75),
}
SIZE_SCVS = (0.3, 1, 4, 19, 50)
ARRIVAL_SCVS = (0.3, 1, 50)
MEAN_SIZES = (0.001, 1, 1000)
LEVELS = (5, 24, 256)
LOADS = (0.3, 0.8, 0.98)
GRID = list(itertools.product(CURVES, SIZE_SCVS, ARRIVAL_SCVS, MEAN_SIZES, LEVELS, LOADS))
HARDEST = list(itertools.product(CURVES, (0.3, 50), (0.3,), (0.001,), (256,), (0.98,)))
SAMPLE = HARDEST + [GRID[i] for i in np.random.default_rng(0).choice(len(GRID), 40, replace=False)]


def bell(u, centre):
    return np.exp(-(((u - centre) / 0.12) ** 2))


def disagreement(curve, size_scv, arrival_scv, mean_size, levels, load):
    """The greatest relative gap between the four ways to the optimal cost."""
    rates = CURVES[curve](np.arange(1, levels + 1) / levels)
    rate = load * rates.max() / mean_size
    scenario = Scenario(
        server={"rates": rates.tolist()},
        arrivals={"distribution": "gamma", "rate": rate, "scv": arrival_scv},
        sizes={"distribution": "gamma", "mean": mean_size, "scv": size_scv},
    )
    newton, bisection = solve_diffusion(scenario), solve_diffusion(scenario, "bisection")
    assert (np.diff(newton.iterates) < 0).all()
    if size_scv == 1:
        assert newton.average_cost == pytest.approx(newton.iterates[0], rel=1e-8)
    costs = [solution.average_cost for solution in (newton, bisection)]
    costs += [stationary_law(scenario, found.level).mean_jobs for found in (newton, bisection)]
    return np.ptp(costs) / min(costs)


@pytest.mark.parametrize("case", SAMPLE, ids=lambda case: "-".join(map(str, case)))
def test_a_sample_of_the_grid(case):
    assert disagreement(*case) < 1e-4


@pytest.mark.long
@pytest.mark.parametrize("curve", CURVES)
def test_the_whole_grid(curve):
    gaps = {case: disagreement(*case) for case in GRID if case[0] == curve}
    worst = max(gaps, key=gaps.get)
    print(f"{len(gaps)} cases; the greatest gap is {gaps[worst]:.1e}, at {worst}")
    assert all(gap < 1e-4 for gap in gaps.values()), worst
