"""Exact results for other costs than the mean, against plain chains and the simulator."""

import itertools
import math

import numpy as np
import pytest

from sdlps_baselines import (
    approximate_cost,
    best_static_level,
    evaluate_exact,
    exact_static_level,
    lower_bound,
    relative_values,
    solve_optimal,
    static_distribution,
)
from sdlps_baselines.exact import exact_cost, exact_jobs_distribution
from sdlps_gym import InputError, Scenario, TablePolicy, load_scenario, simulate

# From a solver that shares no code with this project, on the paper's curve at the rate 0.8: the
# sizes' SCV, the cost, the optimum of admissions one by one, and the static levels from 1 to 7.
KNOWN = [
    (
        4,
        {"kind": "power", "power": 2},
        29.4489,
        [35.5413, 30.9542, 29.541, 31.5038, 39.0148, 62.0956, 177.148],
    ),
    (
        4,
        {"kind": "weighted", "in_service": 1, "waiting": 3},
        5.29291,
        [9.35153, 7.10263, 5.92799, 5.4849, 5.72003, 7.11391, 13.0247],
    ),
    (
        4,
        {"kind": "tail", "above": 10},
        0.0431218,
        [0.0868911, 0.0755426, 0.070902, 0.07233, 0.0813133, 0.10406, 0.166138],
    ),
    (
        4,
        {"kind": "tail", "above": 20},
        0.00594268,
        [0.011734, 0.0110754, 0.0119393, 0.0148347, 0.0216157, 0.0383406, 0.0913243],
    ),
    (
        19,
        {"kind": "power", "power": 2},
        283.556,
        [454.512, 345.835, 293.918, 289.19, 350.1, 592.254, 1996.27],
    ),
    (
        19,
        {"kind": "weighted", "in_service": 1, "waiting": 3},
        15.9487,
        [35.4758, 25.184, 19.5365, 16.9798, 17.1586, 21.8081, 43.8291],
    ),
    (
        19,
        {"kind": "tail", "above": 20},
        0.0504845,
        [0.218788, 0.159645, 0.125172, 0.107326, 0.10317, 0.116224, 0.170373],
    ),
    (
        19,
        {"kind": "tail", "above": 50},
        0.0103722,
        [0.0433815, 0.0339887, 0.0300156, 0.030424, 0.0363162, 0.0534196, 0.107664],
    ),
]
H2, H_STAR = "hyperexponential", "degenerate-hyperexponential"
BURSTS = {"schedule": {"kind": "bursts", "rates": [0.2, 0.6], "durations": [9.0, 4.0]}}


def paper(scv, cost):
    return load_scenario(f"paper-scv{scv}-0.8").replace({"cost": cost})


def small(cost=None, family=H_STAR, arrivals=None, **more):
    return Scenario(
        server={"rates": [1.0, 1.6, 0.9, 1.3]},
        arrivals=arrivals or {"rate": 0.35},
        sizes={"distribution": family, "mean": 1.0} | ({} if "line" in more else {"scv": 3.0}),
        cost=cost,
        **more,
    )


def erratic(seed, width=6):
    return TablePolicy(np.random.default_rng(seed).integers(0, 5, (5, width)))


def uneven(in_service, waiting):
    return 0.3 + in_service % 3 + (waiting > 2) * in_service + 0.1 * waiting**1.5


def exponential(growth):
    return lambda in_service, waiting: math.exp(growth * (in_service + waiting))


@pytest.mark.parametrize(("scv", "cost", "optimum", "static"), KNOWN)
def test_static_levels_and_optima_match_an_independent_solver(scv, cost, optimum, static):
    scenario = paper(scv, cost)
    for level, known in enumerate(static, 1):
        found = evaluate_exact(scenario, TablePolicy.static(level, 13)).cost
        assert [found, approximate_cost(scenario, level)] == pytest.approx([known] * 2, rel=1e-5)
    assert exact_static_level(scenario) == pytest.approx((1 + np.argmin(static), min(static)), 1e-5)
    solution = solve_optimal(scenario)
    assert solution.lower_bound == pytest.approx(optimum, rel=1e-5)
    assert (solution.cost == solution.lower_bound) == (cost["kind"] != "tail")
    found = evaluate_exact(scenario, solution.policy)
    assert (found.cost, found.mean_jobs) == pytest.approx((solution.cost, solution.mean_jobs))


def batch_optimum(scenario, longest, rounds, most=7):
    """By value iteration, for a controller that admits batches, and knows how many of the jobs in
    service may yet turn out to have size zero."""
    arrivals, sized = scenario.arrival_rate, 2 / (1 + scenario.size_scv)
    departures = scenario.rates[: most + 1] * sized
    pace = arrivals + departures.max()
    jobs, serving = np.ogrid[: longest + 1, : most + 1]
    rates = scenario.cost.rate(serving, np.maximum(jobs - serving, 0))
    before, after = np.zeros((2, longest + 1, most + 1, most + 1))  # the decision at [N, Z, U]
    for _ in range(rounds):
        left = np.roll(before, (1, 1), (0, 1))
        joined = np.vstack((before[1:, :, 0], before[-1:, :, 0]))
        held = rates + arrivals * joined + departures * left[..., 0]
        held = (held + (pace - arrivals - departures) * after[..., 0]) / pace
        after[..., 0] = held - held[0, 0]
        for unknown in range(most):
            after[..., unknown + 1] = sized * after[..., unknown] + (1 - sized) * left[..., unknown]
        before = after.copy()
        for z in range(most - 1, -1, -1):
            admitted = before[z + 1 :, z + 1, 1:]
            before[z + 1 :, z, :-1] = (
                np.minimum(before[z + 1 :, z, :-1], admitted) if z else admitted
            )
    return held[0, 0] * pace


@pytest.mark.parametrize(
    ("scv", "longest", "rounds"),
    [(4, 110, 4000), pytest.param(19, 500, 40_000, marks=pytest.mark.long)],
)
def test_for_a_tail_no_batches_do_much_better_than_the_table(scv, longest, rounds):
    best = batch_optimum(load_scenario(f"tail-scv{scv}"), longest, rounds, most=8)
    solution = solve_optimal(f"tail-scv{scv}")
    assert 1.02 * solution.lower_bound < best <= solution.cost < 1.0003 * best


def plain_shares(scenario, table, longest=60):
    """The share of time at each [Z, Q] with H* sizes, from a dense and truncated chain."""
    zero = (scenario.size_scv - 1) / (scenario.size_scv + 1)
    states = [(z, q, j) for z in range(5) for q in range(longest) for j in range(z + 1)]
    place = {state: i for i, state in enumerate(states)}
    moves, times = np.zeros((len(states),) * 2), np.zeros((len(states), 5, longest))
    for i, (z, q, zeros) in enumerate(states):
        batch = min(max(max(table.levels[z, min(q, table.levels.shape[1] - 1)], 1) - z, 0), q)
        z, q = z + batch, q - batch
        for more in range(batch + 1):
            chance = math.comb(batch, more) * zero**more * (1 - zero) ** (batch - more)
            if zeros + more:
                moves[i, place[z - 1, q, zeros + more - 1]] += chance
                continue
            departures = scenario.rates[z] * (1 - zero)
            time = times[i, z, q] = chance / (scenario.arrival_rate + departures)
            moves[i, place[z, min(q + 1, longest - 1), 0]] += time * scenario.arrival_rate
            moves[i, place[max(z - 1, 0), q, 0]] += time * departures
    visits = np.linalg.solve(np.eye(len(states)) - moves.T + 1, np.ones(len(states)))
    shares = np.tensordot(visits, times, 1)
    return shares / shares.sum()


@pytest.mark.parametrize("seed", range(3))
def test_erratic_tables_match_a_plainly_built_chain(seed):
    table, (z, q) = erratic(seed, 1 + 3 * seed), np.indices((5, 60))
    shares = plain_shares(small(), table)
    steady = {"schedule": BURSTS["schedule"] | {"rates": [0.35, 0.35]}}
    for function in (uneven, exponential(0.1)):
        expected = (shares * np.vectorize(function)(z, q)).sum()
        scenario = small(function)
        assert evaluate_exact(scenario, table).cost == pytest.approx(expected, rel=1e-7)
        assert exact_cost(small(scenario.cost, arrivals=steady), table) == pytest.approx(expected)
    found = exact_jobs_distribution(small(), table)
    assert found[:20] == pytest.approx(np.bincount((z + q).ravel(), shares.ravel())[:20], rel=1e-7)


@pytest.mark.parametrize(
    "scenario",
    [
        small(uneven),
        small(uneven, H2, BURSTS),
        small(uneven, "exponential", {"rate": 1.5}, line={"max_waiting": 6, "timeout": 2.0}),
    ],
    ids=["markov", "phases", "line"],
)
def test_the_simulator_agrees(scenario):
    policy = TablePolicy.static(3, 4) if scenario.line else erratic(1)
    exact = evaluate_exact(scenario, policy)
    run = simulate(scenario, policy, jobs=1_000_000, threads=1)
    # 1.25 half widths make the three cases one test at the 95% level.
    assert abs(run.cost - exact.cost) < 1.25 * run.cost_half_width < 0.03 * exact.cost
    shares = exact_jobs_distribution(scenario, policy)
    assert (shares.sum(), shares @ np.arange(len(shares))) == pytest.approx((1, exact.mean_jobs))


@pytest.mark.long
@pytest.mark.parametrize(("scv", "cost"), [case[:2] for case in KNOWN])
def test_the_simulator_agrees_on_each_optimum(scv, cost):
    scenario = paper(scv, cost)
    solution = solve_optimal(scenario)
    run = simulate(scenario, solution.policy, jobs=20_000_000, threads=1)
    # 1.45 half widths make the eight cases one test at the 95% level.
    assert abs(run.cost - solution.cost) < 1.45 * run.cost_half_width < 0.1 * solution.cost


def test_the_distribution_at_a_static_level_is_the_formula_s():
    found = exact_jobs_distribution("paper-scv19-0.9", TablePolicy.static(4, 13))
    expected = static_distribution("paper-scv19-0.9", 4).probability(np.arange(len(found)))
    assert found == pytest.approx(expected, rel=1e-8)
    assert 1 - expected.sum() < 1e-13
    with pytest.raises(InputError, match="unstable"):
        exact_jobs_distribution("paper-scv19-0.9", TablePolicy.static(13, 13))


def test_a_sum_with_equal_weights_has_the_mean_s_values_optimum_and_bound():
    equal = {"kind": "weighted", "in_service": 1, "waiting": 1}
    for found, expected in zip(
        *(relative_values(small(c), erratic(2), 30) for c in (equal, None)), strict=True
    ):
        assert found == pytest.approx(expected)
    first, second = (solve_optimal(paper(19, cost)) for cost in (equal, None))
    np.testing.assert_array_equal(first.policy.levels, second.policy.levels)
    assert lower_bound(small(equal, H2, BURSTS)) == pytest.approx(
        lower_bound(small(None, H2, BURSTS)), rel=1e-6
    )


@pytest.mark.parametrize(
    "cost",
    [uneven, pytest.param(exponential(0.05), marks=pytest.mark.long), {"kind": "tail", "above": 6}],
)
def test_the_bound_for_phases_that_change_nothing_is_the_markov_one(cost):
    steady = {"schedule": BURSTS["schedule"] | {"rates": [0.35, 0.35]}}
    assert lower_bound(small(cost, arrivals=steady)) == pytest.approx(
        solve_optimal(small(cost)).lower_bound, rel=1e-5
    )


def test_a_threshold_far_out_is_found():
    scenario = paper(4, {"kind": "tail", "above": 150})
    assert solve_optimal(scenario).cost < 0.6 * exact_static_level(scenario)[1] < 1e-13


def test_an_exponential_cost_has_its_closed_form_up_to_where_it_is_infinite():
    queue = {"server": {"rates": [1.0, 0.6]}, "arrivals": {"rate": 0.5}, "sizes": {"mean": 1.0}}
    for growth in (0.1, 0.69):
        scenario = Scenario(**queue, cost=exponential(growth))
        expected = pytest.approx(0.5 / (1 - 0.5 * math.exp(growth)))
        assert evaluate_exact(scenario, TablePolicy.static(1, 2)).cost == expected
        assert approximate_cost(scenario, 1) == expected
        assert solve_optimal(scenario).cost == expected
    assert approximate_cost(scenario, 2) == exact_cost(scenario, TablePolicy.static(2, 2)) == np.inf
    for policy in (TablePolicy.static(2, 2), lambda seen: 2):
        found = evaluate_exact(scenario, policy)
        assert (found.stable, found.cost) == (False, None)
        assert "no finite mean under this policy: it grows like exp(0.69 Q)" in found.note


@pytest.mark.long
def test_no_table_beats_the_optimum_of_a_cost_that_is_infinite_at_high_levels():
    scenario = paper(4, exponential(0.1))
    solution = solve_optimal(scenario)
    for low, high, switch in itertools.product((1, 2, 3), (1, 2, 3), (2, 6)):
        table = TablePolicy(np.tile(np.where(np.arange(8) < switch, low, high), (14, 1)))
        assert solution.cost < exact_cost(scenario, table)
    assert exact_cost(scenario, TablePolicy.static(7, 13)) == np.inf


@pytest.mark.parametrize("exp", [math.exp, np.exp])
def test_the_best_static_level_refuses_a_cost_with_no_finite_mean(exp):
    with pytest.raises(InputError, match=r"no finite mean at any static level.*exp\(0.2 Q\)"):
        best_static_level("paper-scv19-0.8", lambda jobs: exp(0.2 * jobs))
    assert best_static_level("paper-scv19-0.8", lambda jobs: exp(0.03 * jobs)) == best_static_level(
        paper(19, exponential(0.03))
    )
