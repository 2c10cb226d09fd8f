"""The tables that carry the diffusion's levels over to the queue."""

import numpy as np
import pytest

from sdlps_baselines.diffusion import (
    diffusion_policy,
    fluid_policy,
    literal_rule_tables,
    solve_diffusion,
)
from sdlps_baselines.exact import EventTables, evaluate_exact
from sdlps_gym import InputError, Scenario, load_scenario, scenario_names
from sdlps_gym.simulation.load_test import shared_twin
from sdlps_gym.simulation.stability import table_is_stable

MEAN_JOBS = {  # the default rule, and the literal one
    "paper-scv4-0.7": (1.7436, 1.925),
    "paper-scv4-0.8": (2.8785, 3.055),
    "paper-scv4-0.9": (4.8947, 5.048),
    "paper-scv19-0.7": (2.9283, 4.333),
    "paper-scv19-0.8": (6.5532, 7.924),
    "paper-scv19-0.9": (14.296, 15.47),
}


@pytest.mark.parametrize("name", MEAN_JOBS)
def test_mean_jobs_on_the_papers_cases(name):
    default, literal = MEAN_JOBS[name]
    assert evaluate_exact(name, diffusion_policy(name)).mean_jobs == pytest.approx(default, 2e-3)
    printed = EventTables(*literal_rule_tables(name))
    assert evaluate_exact(name, printed).mean_jobs == pytest.approx(literal, rel=1e-2)


@pytest.mark.parametrize("name", ["paper-scv19-0.7", "database", "low-variability"])
def test_tables_follow_their_rules_at_any_length_of_queue(name):
    scenario, solution = load_scenario(name), solve_diffusion(name)
    default, (arrival, departure) = diffusion_policy(name), literal_rule_tables(name)

    def wanted(serving, waiting):
        work = scenario.mean_residual_size * serving + scenario.mean_size * waiting
        return max(1, int(solution.level(work) + 0.5))

    for serving in range(scenario.max_level + 1):
        for waiting in (*range(1, 25), 60, 150, 290, 300, 1000, 10**6):
            admitted = 0
            while admitted < waiting and serving + admitted < wanted(
                serving + admitted + 1, waiting - admitted - 1
            ):
                admitted += 1
            room = wanted(serving, waiting) - serving
            for table, most in [
                (default, admitted),
                (arrival, min(room, 1)),
                (departure, min(room, 2)),
            ]:
                level = table.predict([serving, waiting])[0]
                assert np.clip(level - serving, 0, waiting) == np.clip(most, 0, waiting)


@pytest.mark.parametrize("name", [n for n in scenario_names() if n != "heavy-overload"])
def test_every_built_in_scenario_gets_stable_tables_that_end_at_the_fastest_level(name):
    scenario = shared_twin(load_scenario(name))
    for table in (diffusion_policy(scenario), fluid_policy(scenario)):
        assert table_is_stable(table, scenario)
        assert (table.levels[:, -1] == scenario.rates.argmax()).all()
        assert table.levels.min() >= 1


def test_with_exponential_sizes_the_diffusion_policy_is_the_fluid_policy():
    scenario = load_scenario("database").replace({"sizes": {"mean": 0.05}})
    assert np.array_equal(diffusion_policy(scenario).levels, fluid_policy(scenario).levels)


def test_the_fluid_policy_waits_on_one_hump_until_it_can_fill_a_higher():
    scenario = Scenario(
        server={"rates": [1, 2, 1, 1, 3, 1]}, arrivals={"rate": 1.5}, sizes={"mean": 1.0}
    )
    policy = fluid_policy(scenario)
    assert [policy.predict([0, waiting])[0] for waiting in range(1, 8)] == [1, 2, 2, 2, 5, 5, 5]


def test_a_long_queue_gets_the_faster_neighbour_of_the_real_peak():
    """The curve peaks at 1.45 jobs, yet only level 2 carries the load."""
    server = {"curve": "usl", "rate": 1.0, "contention": 0.0, "coherency": 0.475, "levels": 4}
    scenario = Scenario(server=server, arrivals={"rate": 1.01}, sizes={"mean": 1.0})
    for policy in (diffusion_policy(scenario), fluid_policy(scenario)):
        assert evaluate_exact(scenario, policy).stable


def test_a_wide_flat_peak_at_high_load_gives_a_table_of_bounded_size():
    server = {"curve": "usl", "rate": 1.0, "contention": 0.02, "coherency": 1e-4, "levels": 256}
    sizes = {"distribution": "lognormal", "mean": 1.0, "scv": 50}
    scenario = Scenario(server=server, arrivals={"rate": 1.0}, sizes=sizes).with_load(0.98)
    levels = diffusion_policy(scenario).levels
    assert levels.size <= 2**21
    assert (levels[:, -1] == scenario.rates.argmax()).all()


def test_the_table_does_not_depend_on_the_unit_of_work():
    scenario = load_scenario("paper-scv19-0.8")
    changed = scenario.replace({"arrivals.rate": 800.0, "sizes.mean": 0.001})
    assert np.array_equal(diffusion_policy(scenario).levels, diffusion_policy(changed).levels)


def test_only_the_fluid_policy_survives_without_any_variability():
    regular = {"arrivals.distribution": "deterministic"}
    regular["sizes"] = {"distribution": "deterministic", "mean": 0.05}
    scenario = load_scenario("database").replace(regular)
    assert table_is_stable(fluid_policy(scenario), scenario)
    with pytest.raises(InputError, match="both deterministic"):
        diffusion_policy(scenario)
