"""The search for a rule of three levels, against trying them all."""

import re
from itertools import combinations_with_replacement, product

import numpy as np
import pytest

from sdlps_baselines import evaluate, make_baseline
from sdlps_baselines.exact import exact_cost
from sdlps_gym import Scenario, TablePolicy, load_scenario, paired_difference, simulate_many


def table(levels, switches, rows):
    jobs = np.add.outer(np.arange(rows), np.arange(max(switches, default=0) + 2))
    return TablePolicy(np.array(levels)[np.searchsorted(switches, jobs)])


@pytest.mark.parametrize(
    "cost", [pytest.param(None, marks=pytest.mark.long), {"kind": "tail", "above": 5}]
)
def test_no_rule_on_a_small_server_is_better(cost):
    sizes = {"distribution": "degenerate-hyperexponential", "mean": 1.0, "scv": 5.0}
    server = {"rates": [1.0, 0.93, 0.8]}
    scenario = Scenario(server=server, arrivals={"rate": 0.55}, sizes=sizes, cost=cost)
    every = product(
        product((1, 2, 3), (1, 2, 3), (1, 2)), combinations_with_replacement((3, 5, 7, 9), 2)
    )
    best = min(exact_cost(scenario, table(*rule, 4)) for rule in every)
    found = evaluate(scenario, "thresholds-tuned").cost
    assert found <= best * (1 + 1e-12) < evaluate(scenario, "static-tuned").cost


def test_its_note_states_the_rule():
    policy = make_baseline("thresholds-tuned", "tail-scv4")
    numbers = [int(number) for number in re.findall(r"\d+", policy.note)]
    assert len(numbers) == 5 and numbers[1] == 20 and "exact values" in policy.note
    stated = table(numbers[::2], numbers[1::2], 14)
    assert exact_cost("tail-scv4", stated) == pytest.approx(exact_cost("tail-scv4", policy))


def test_where_no_switch_gains_it_is_the_best_static_level():
    scenario = load_scenario("paper-scv4-0.8").replace({"sizes": {"mean": 1.0}})
    assert make_baseline("thresholds-tuned", scenario).note == "Level 1, chosen by exact values."


@pytest.mark.long
def test_tuned_by_simulation_it_beats_the_best_static_level_on_other_jobs():
    policies = [make_baseline(n, "tail-lognormal") for n in ("thresholds-tuned", "static-tuned")]
    tuned, static = simulate_many("tail-lognormal", policies)
    assert sum(paired_difference(tuned, static)) < -0.05 * static.cost
