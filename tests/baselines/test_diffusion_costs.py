"""The diffusion for any cost, against the paper's solver, its own density and exact optima."""

import math

import numpy as np
import pytest

from sdlps_baselines import (
    DiffusionProblem,
    diffusion_policy,
    evaluate,
    make_baseline,
    solve_diffusion,
    solve_optimal,
    stationary_law,
)
from sdlps_baselines.diffusion.any_cost import solve_for_cost
from sdlps_baselines.diffusion.grid import levels_at
from sdlps_gym import Cost, InputError, Scenario, load_scenario, paired_difference, simulate_many

EQUAL = Cost(kind="weighted", in_service=1, waiting=1)  # the mean, but for the general solver


def hump(scv):
    return DiffusionProblem(
        drift=lambda k: 1 - (k - 5) ** 2 / 30, max_level=10, arrival_scv=scv, size_scv=scv
    )


@pytest.mark.parametrize("scv", [0.3, 10])
def test_with_equal_weights_the_general_solver_finds_the_paper_s_control(scv):
    problem = hump(scv)
    found, papers = solve_for_cost(problem, EQUAL), solve_diffusion(problem)
    assert found.average_cost == pytest.approx(papers.average_cost, rel=1e-4)
    x = np.linspace(2, papers.continuation_point / problem.mean_residual_size, 40, endpoint=False)
    expected = papers.level(x * problem.mean_residual_size)
    assert levels_at(found.grid, found.choices, x) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("name", ["paper-scv4-0.8", "paper-scv19-0.9"])
def test_for_the_mean_it_is_the_paper_s_policy(name):
    papers = diffusion_policy(name)
    np.testing.assert_array_equal(make_baseline("diffusion-cost", name).levels, papers.levels)
    general = make_baseline("diffusion-cost", load_scenario(name).replace({"cost": EQUAL}))
    assert evaluate(name, general).cost == pytest.approx(evaluate(name, papers).cost, rel=1e-3)


def test_for_a_tail_the_cost_is_that_of_its_density_and_no_other_control_is_better():
    problem = DiffusionProblem.from_scenario("tail-scv4")
    found = solve_for_cost(problem, Cost(kind="tail", above=20))

    def share_above(level):  # Between 20 and 21 jobs the cost rises in a straight line.
        return 1 - stationary_law(problem, level).jobs_cdf(np.linspace(20.05, 20.95, 10)).mean()

    def level(work):
        return levels_at(found.grid, found.choices, work / problem.mean_residual_size)

    assert share_above(level) == pytest.approx(found.average_cost, rel=5e-3)
    for other in (2, lambda work: level(work + 1), lambda work: np.minimum(level(work), 4)):
        assert share_above(other) > 1.01 * found.average_cost


@pytest.mark.parametrize(
    ("cost", "excess"),
    [
        ({"kind": "tail", "above": 20}, 0.05),
        ({"kind": "power", "power": 2}, 0.005),
        ({"kind": "weighted", "in_service": 1, "waiting": 3}, 0.02),
        (lambda in_service, waiting: max(in_service + waiting - 20, 0), 0.05),
    ],
)
@pytest.mark.parametrize("scv", [4, pytest.param(19, marks=pytest.mark.long)])
def test_on_the_paper_s_queue_it_is_near_the_optimum(scv, cost, excess):
    scenario = load_scenario(f"paper-scv{scv}-0.8").replace({"cost": cost})
    assert (
        1 <= evaluate(scenario, "diffusion-cost").cost / solve_optimal(scenario).cost < 1 + excess
    )


def test_a_cost_that_never_asks_for_speed_still_gets_a_stable_table():
    cost = {"kind": "weighted", "in_service": 1, "waiting": 0}
    scenario = Scenario(
        server={"rates": [1.0, 1.7, 2.2]}, arrivals={"rate": 1.5}, sizes={"mean": 1.0}, cost=cost
    )
    assert set(make_baseline("diffusion-cost", scenario).levels[:, -1]) == {3}


def test_a_cost_with_no_finite_mean_in_the_diffusion_is_refused():
    scenario = load_scenario("paper-scv19-0.8").replace({"cost": lambda z, q: math.exp(0.05 * q)})
    with pytest.raises(InputError, match="no finite mean in the diffusion"):
        make_baseline("diffusion-cost", scenario)


def test_policies_for_the_mean_say_so_under_another_cost():
    assert "aims at mean jobs" in make_baseline("diffusion", "tail-scv4").note
    assert not make_baseline("diffusion-cost", "tail-scv4").note


@pytest.mark.long
def test_tuning_closes_most_of_the_gap_and_blurs_the_threshold_where_the_collapse_fails():
    assert evaluate("tail-scv4", "diffusion-tuned").cost < 1.01 * solve_optimal("tail-scv4").cost
    policies = [
        make_baseline(name, "tail-lognormal") for name in ("diffusion-tuned", "static-tuned")
    ]
    assert "blurred" in policies[0].note
    tuned, static = simulate_many("tail-lognormal", policies)
    assert sum(paired_difference(tuned, static)) < -0.05 * static.cost
