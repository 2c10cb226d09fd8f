"""The exact methods on the paper's six cases, against independently computed values."""

import pytest

from sdlps_baselines.diffusion import diffusion_policy, literal_rule_tables
from sdlps_baselines.exact import EventTables, evaluate_exact, solve_optimal
from sdlps_gym import TablePolicy, simulate

# Mean jobs at every stable level, from 1 up.
STATIC = {
    "paper-scv4-0.7": (
        2.37635,
        1.98065,
        1.80424,
        1.74979,
        1.7758,
        1.88345,
        2.15386,
        3.16327,
        91.83537,
    ),
    "paper-scv4-0.8": (3.54613, 3.08455, 2.90388, 2.93048, 3.17812, 3.84852, 6.17924, 51.6119),
    "paper-scv4-0.9": (5.46761, 5.02165, 5.00621, 5.4787, 6.87211, 11.60272, 75.30156),
    "paper-scv19-0.7": (
        7.81641,
        5.24248,
        3.90664,
        3.24243,
        2.98354,
        3.06085,
        3.69723,
        6.85112,
        351.77448,
    ),
    "paper-scv19-0.8": (12.25423, 9.11166, 7.44004, 6.7621, 6.99099, 8.7466, 16.44737, 190.9588),
    "paper-scv19-0.9": (19.69885, 16.27226, 14.84688, 15.43885, 19.51465, 36.11591, 284.3563),
}
# Mean jobs under the optimum, the diffusion policy and the literal rule.
DYNAMIC = {
    "paper-scv4-0.7": (1.7391, 1.7436, 1.925),
    "paper-scv4-0.8": (2.85349, 2.8785, 3.055),
    "paper-scv4-0.9": (4.87246, 4.8947, 5.048),
    "paper-scv19-0.7": (2.89916, 2.9283, 4.333),
    "paper-scv19-0.8": (6.49922, 6.5532, 7.924),
    "paper-scv19-0.9": (14.22208, 14.296, 15.47),
}


@pytest.mark.parametrize("name", STATIC)
def test_static_levels(name):
    found = [evaluate_exact(name, TablePolicy.static(level, 13)) for level in range(1, 14)]
    stable = len(STATIC[name])
    assert [run.mean_jobs for run in found[:stable]] == pytest.approx(STATIC[name], abs=1e-5)
    assert all(not run.stable and run.mean_jobs is None for run in found[stable:])


@pytest.mark.parametrize("name", DYNAMIC)
def test_dynamic_policies(name):
    optimal, diffusion, literal = DYNAMIC[name]
    solution = solve_optimal(name)
    assert solution.mean_jobs == pytest.approx(optimal, abs=1e-5)
    assert solution.mean_jobs == solution.lower_bound
    assert evaluate_exact(name, solution.policy).mean_jobs == solution.mean_jobs
    found = evaluate_exact(name, diffusion_policy(name))
    assert found.mean_jobs == pytest.approx(diffusion, rel=0.002)
    found = evaluate_exact(name, EventTables(*literal_rule_tables(name)))
    assert found.mean_jobs == pytest.approx(literal, rel=0.01)


def test_the_simulated_optimum_agrees_within_its_interval():
    solution = solve_optimal("paper-scv4-0.8")
    exact = evaluate_exact("paper-scv4-0.8", solution.policy)
    run = simulate("paper-scv4-0.8", solution.policy, jobs=4_000_000, threads=1)
    assert abs(run.mean_jobs - exact.mean_jobs) < run.half_width < 0.01 * exact.mean_jobs
    assert abs(run.mean_sojourn - exact.mean_sojourn) < run.mean_sojourn_half_width
