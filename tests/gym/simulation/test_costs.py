"""Evaluation by any cost, and what it says where a figure could mislead."""

import math
import pickle
from functools import partial
from itertools import pairwise

import numpy as np
import pytest
from queue_cases import queue, replay

from sdlps_baselines import evaluate, jobs_distribution
from sdlps_gym import (
    Evaluation,
    InputError,
    Scenario,
    SdLPSEnv,
    TablePolicy,
    paired_difference,
    simulate,
    simulate_many,
)
from sdlps_gym.simulation.episodes import CompiledEpisodes, Episodes

LOAD = 0.7  # With a flat curve the queue is M/M/1 at every level: P(N > n) = LOAD ** (n + 1).
FLAT = (1.0, 1.0, 1.0)
ONE, TWO = (TablePolicy.static(level, 3) for level in (1, 2))


def flat(cost, policy=TWO, jobs=400_000, **options):
    return simulate(queue(FLAT, cost=cost), policy, jobs=jobs, **options)


@pytest.mark.parametrize(
    ("cost", "exact"),
    [
        ({"kind": "tail", "above": 5}, LOAD**6),
        ({"kind": "power", "power": 2}, LOAD * (1 + LOAD) / (1 - LOAD) ** 2),
        ({"kind": "weighted", "in_service": 0, "waiting": 1}, LOAD**3 / (1 - LOAD)),
        (lambda serving, waiting: serving == 2, LOAD**2),
    ],
)
def test_a_cost_has_its_mean_and_leaves_the_other_figures_alone(cost, exact):
    found, plain = flat(cost), flat(None)
    assert abs(found.cost - exact) < 2 * found.cost_half_width < 0.1 * exact
    assert np.mean(found.replicates) == pytest.approx(found.cost) and not found.note
    assert (found.mean_jobs, found.half_width) == (plain.cost, plain.cost_half_width)


def test_the_cost_behind_a_line_may_be_the_jobs():
    found = simulate(queue(line={"max_waiting": 1}, cost="jobs"), TWO, jobs=10_000)
    assert found.cost == found.mean_jobs != found.missed > 0
    assert Evaluation.from_dict(found.to_dict()) == found


def test_a_replay_spreads_any_cost_over_the_traces_own_time():
    gaps, sizes = np.random.default_rng(0).exponential([[2], [1]], (2, 300))
    alike = None, {"kind": "weighted", "in_service": 1, "waiting": 1}
    jobs, weighted = (simulate(replay(gaps.cumsum(), sizes, cost=cost), TWO) for cost in alike)
    assert weighted.replicates == pytest.approx(jobs.replicates)


def test_what_only_the_resampled_traces_have_is_exactly_zero():
    gaps, sizes = np.random.default_rng(0).exponential([[2], [1]], (2, 300))
    most = len(jobs_distribution(replay(gaps.cumsum(), sizes), TWO)) - 1
    scenario = replay(gaps.cumsum(), sizes, cost={"kind": "tail", "above": most})
    found = [simulate(scenario, TWO, seed=seed) for seed in range(6)]
    assert all(each.cost == 0 for each in found) and any(any(each.replicates) for each in found)


def test_different_costs_are_not_compared():
    costs = None, {"kind": "tail", "above": 5}, {"kind": "tail", "above": 6}, max, min
    found = [flat(cost, jobs=1000) for cost in costs]
    for first, second in pairwise(found):
        with pytest.raises(InputError, match="cannot be compared"):
            paired_difference(first, second)
        assert paired_difference(first, second, "mean_jobs") == (0, 0)


def test_an_evaluation_from_before_costs_has_its_own():
    old = {"method": "exact", "stable": True, "mean_jobs": 2.0, "half_width": 0.1}
    assert Evaluation.from_dict(old).estimate("cost") == (2.0, 0.1)
    pickled = Evaluation.__new__(Evaluation)
    vars(pickled).update(old, missed=0.3, missed_half_width=0.2)
    assert pickle.loads(pickle.dumps(pickled)).estimate("cost") == (0.3, 0.2)


@pytest.mark.parametrize("above", [20, 27, 34])
def test_the_interval_of_a_rare_cost_covers_it(above):
    runs = [flat({"kind": "tail", "above": above}, jobs=10_000, seed=seed) for seed in range(40)]
    assert sum(abs(r.cost - LOAD ** (above + 1)) <= r.cost_half_width for r in runs) >= 35
    assert all("rough bound" in run.note for run in runs)


def test_costs_that_were_never_seen_are_not_known_to_be_equal():
    scenario = queue(cost=lambda serving, waiting: max(waiting - 100, 0))
    one, two = simulate_many(scenario, [ONE, TWO], jobs=10_000)
    assert one.cost == two.cost == 0 < paired_difference(one, two).half_width


def test_a_jump_that_no_run_reached_widens_the_interval():
    found = flat(lambda z, q: z + q + 1e6 * (z + q > 60), jobs=10_000)
    assert abs(found.cost - (LOAD / (1 - LOAD) + 1e6 * LOAD**61)) < found.cost_half_width
    assert "Only 0 of 10" in found.note


def test_a_cost_with_no_mean_or_no_variance_under_a_policy_says_so():
    scenario = queue(cost=lambda serving, waiting: math.exp(0.4 * min(waiting, 1000)))
    slow, fast = simulate_many(scenario, [ONE, TWO], jobs=1000)  # They thin out at 0.36 and 0.76.
    assert not slow.stable and slow.cost is None and "no finite mean" in slow.note
    assert fast.stable and "variance is infinite" in fast.note


def test_percentiles_are_compared_on_the_same_jobs():
    """On a flat curve level 1 is FIFO, and level 3 shares: the tail of that is longer."""
    pairs = [
        simulate_many(queue(FLAT), [TablePolicy.static(3, 3), ONE], jobs=100_000, seed=seed)
        for seed in range(12)
    ]
    values, widths = np.transpose([paired_difference(*pair, "p95_sojourn") for pair in pairs])
    assert values == pytest.approx([a.p95_sojourn - b.p95_sojourn for a, b in pairs])
    assert (abs(values - values.mean()) < widths).sum() >= 10
    assert widths.mean() < pairs[0][0].p95_sojourn_half_width / 2 and values.mean() > 0
    with pytest.raises(InputError, match="'exact' has no p95_sojourn"):
        paired_difference(pairs[0][0], evaluate(queue(), ONE), "p95_sojourn")


def test_episodes_behind_a_line_count_the_scenarios_cost():
    scenario = queue(line={"max_waiting": 1}, cost={"kind": "tail", "above": 1})
    players = Episodes(SdLPSEnv(scenario)), CompiledEpisodes(scenario)
    plain, compiled = (np.divide(*each.play([TWO], [0], 500)) for each in players)
    assert plain == pytest.approx(compiled) and players[0].steps == players[1].steps


def test_what_holds_only_for_shared_service_is_not_used_for_another_server():
    scenario = queue(arrivals={"rate": 1.3}).replace({"server.kind": "on-entry"})
    run = partial(simulate, scenario, jobs=20_000, replications=20)
    assert run(TWO) == run(TWO, control_variate=False)
    assert "levels that cannot carry" in run(ONE).note  # One level still fixes the rate.
    assert "kept growing" in run(lambda seen: 2 if seen[1] < 2 else 1).note


def thrashing(levels=64, rate=30.0, max_waiting=200):
    server = {"curve": "usl", "rate": 1.0, "contention": 0.05, "coherency": 0.015, "levels": levels}
    line = {"max_waiting": max_waiting}
    return Scenario(server=server, arrivals={"rate": rate}, sizes={"mean": 0.05}, line=line)


@pytest.mark.parametrize(
    ("scenario", "policy", "warned"),
    [
        (thrashing(), "static:64", True),
        (thrashing(), "static:8", False),
        (thrashing(rate=300.0), "static:64", False),  # No level can.
        (thrashing(max_waiting=5000), lambda seen: 64 if seen[1] > 4000 else 8, True),
        (thrashing(), lambda seen: 64 if seen[1] > 4000 else 8, False),
        (thrashing(), lambda seen: 8 if seen[1] > 100 else 64, False),
    ],
)
def test_both_methods_say_that_a_level_cannot_clear_a_backlog(scenario, policy, warned):
    for method in ("auto", "simulate"):
        found = evaluate(scenario, policy, method, jobs=1000)
        assert ("cannot clear a backlog" in found.note) == warned


def test_a_run_whose_jobs_outlast_its_warm_up_is_called_short():
    scenario = thrashing(levels=256, rate=700.0, max_waiting=10)
    for level, short in ((256, True), (8, False)):
        found = evaluate(scenario, f"static:{level}", "simulate", jobs=400_000)
        exact = evaluate(scenario, f"static:{level}").mean_sojourn
        assert ("run is short" in found.note) == short
        assert (abs(found.mean_sojourn - exact) > 2 * found.mean_sojourn_half_width) == short
