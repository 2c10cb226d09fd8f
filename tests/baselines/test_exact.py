"""Exact evaluation and the optimum, against theory, the simulator and a plainly built chain."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom

from sdlps_baselines.diffusion import diffusion_policy
from sdlps_baselines.exact import (
    EventTables,
    NoExactMethodError,
    evaluate_exact,
    optimum,
    relative_values,
    solve_optimal,
)
from sdlps_baselines.exact.one_by_one import admission_values
from sdlps_gym import InputError, Scenario, TablePolicy, load_scenario, simulate

repeatable = settings(max_examples=15, deadline=None, derandomize=True, database=None)


def queue(rates, offered, scv=1.0, mean=1.0):
    sizes = {"distribution": "degenerate-hyperexponential", "scv": scv} if scv > 1 else {}
    return Scenario(
        server={"rates": list(rates)},
        arrivals={"rate": offered / mean},
        sizes={"distribution": "exponential", "mean": mean} | sizes,
    )


def erratic(seed, rows, width):
    return TablePolicy(np.random.default_rng(seed).integers(0, rows, (rows, width)))


class Rule:
    """A function of (Z, Q) behind ``predict``, as a network is."""

    def __init__(self, function):
        self.function = function

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.function(observation[:, 0].astype(int), observation[:, 1].astype(int)), None


def plain_chain(scenario, table, longest=110):
    """Mean jobs and h[Z, Q] from a dense, truncated chain that counts the zero-size jobs."""
    rows, arrivals = scenario.max_level + 1, scenario.arrival_rate
    zero = (scenario.size_scv - 1) / (scenario.size_scv + 1)
    states = [(z, q, j) for z in range(rows) for q in range(longest) for j in range(z + 1)]
    place = {state: i for i, state in enumerate(states)}
    chances = [binom.pmf(range(batch + 1), batch, zero) for batch in range(rows)]
    system, costs, times = np.eye(len(states)), np.zeros(len(states)), np.zeros(len(states))
    for i, (z, q, zeros) in enumerate(states):
        level = max(table.levels[z, min(q, table.levels.shape[1] - 1)], 1)
        batch = min(max(level - z, 0), q)
        serving, waiting = z + batch, q - batch
        for more, chance in enumerate(chances[batch]):
            if zeros + more:
                system[i, place[serving - 1, waiting, zeros + more - 1]] -= chance
                continue
            departures = scenario.rates[serving] * (1 - zero) / scenario.mean_size
            time = chance / (arrivals + departures)
            times[i], costs[i] = time, time * (z + q)
            system[i, place[serving, min(waiting + 1, longest - 1), 0]] -= time * arrivals
            system[i, place[max(serving - 1, 0), waiting, 0]] -= time * departures
    system[:, 0] = times
    values = np.linalg.solve(system, costs)
    mean_jobs, values[0] = values[0], 0
    return mean_jobs, values[[[place[z, q, 0] for q in range(longest)] for z in range(rows)]]


@pytest.mark.parametrize("load", [0.01, 0.5, 0.999, 1 - 1e-6])
@pytest.mark.parametrize("scv", [1, 50])
def test_pollaczek_khinchine(load, scv):
    found = evaluate_exact(queue([1.0], load, scv, mean=3.0), TablePolicy.static(1, 1))
    expected = load + load**2 * (1 + scv) / (2 * (1 - load))
    assert found.mean_jobs == pytest.approx(expected, rel=1e-7)
    assert found.mean_sojourn == pytest.approx(3 * expected / load, rel=1e-7)
    assert (found.method, found.half_width, found.p95_sojourn) == ("exact", 0, None)


def test_a_server_of_256_levels_that_is_never_empty_follows_erlang():
    scenario, blocking = queue(range(1, 257), 240.0), 1.0
    for servers in range(1, 257):
        blocking = 240 * blocking / (servers + 240 * blocking)
    expected = 240 + blocking / (1 - 240 / 256 * (1 - blocking)) * 240 / 16
    assert evaluate_exact(scenario, TablePolicy.static(256, 256)).mean_jobs == pytest.approx(
        expected
    )
    assert solve_optimal(scenario).mean_jobs == pytest.approx(expected)


@pytest.mark.parametrize(("seed", "scv"), list(enumerate([1, 1.5, 3, 4, 4, 5])))
def test_erratic_tables_match_a_plainly_built_chain(seed, scv):
    scenario, table = (
        queue([1.0, 1.6, 0.9, 1.3], 0.35, scv, mean=2.0),
        erratic(seed, 5, 1 + 2 * seed),
    )
    expected, values = plain_chain(scenario, table)
    assert evaluate_exact(scenario, table).mean_jobs == pytest.approx(expected, rel=1e-9)
    for width in (1, 12):
        mean_jobs, found = relative_values(scenario, table, width)
        assert mean_jobs == pytest.approx(expected, rel=1e-9)
        np.testing.assert_allclose(found, values[:, :width], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("by_event", [False, True])
def test_erratic_tables_match_the_simulator(seed, by_event):
    scenario = queue([1.0, 2.0, 0.9, 1.8, 0.8, 1.4], 0.65, scv=4)
    policy = erratic(seed, 7, 9)
    if by_event:
        policy = EventTables(policy, erratic(seed + 10, 7, 4))
    exact = evaluate_exact(scenario, policy).mean_jobs
    run = simulate(scenario, policy, jobs=2_000_000, threads=1)
    # 1.45 half widths make the eight cases one test at the 95% level.
    assert abs(run.mean_jobs - exact) < 1.45 * run.half_width < 0.03 * exact


def test_relative_values_of_the_single_server_queue_hold_at_the_last_column():
    mean_jobs, values = relative_values(queue([1.0], 0.9), TablePolicy.static(1, 1), 2000)
    jobs = np.add.outer([0, 1], np.arange(2000))
    assert mean_jobs == pytest.approx(9)
    np.testing.assert_allclose(values, jobs * (jobs + 1) / (2 * 0.1), rtol=1e-9)


def test_a_load_that_only_equals_the_rate_is_unstable():
    assert not evaluate_exact(queue([2.0, 0.7], 0.7, scv=4), TablePolicy.static(2, 2)).stable


def test_only_reachable_states_count_towards_instability():
    scenario, trap = queue([1.0, 1.0, 0.1, 0.1], 0.5), TablePolicy([[1], [1], [4], [4], [4]])
    assert evaluate_exact(scenario, trap).mean_jobs == pytest.approx(1)
    with pytest.raises(InputError, match="unstable from some states"):
        relative_values(scenario, trap, 5)
    levels = np.repeat(trap.levels, 300, axis=1)
    levels[1, 250] = 2
    assert not evaluate_exact(scenario, TablePolicy(levels)).stable


@pytest.mark.parametrize(("offered", "stable"), [(0.99, True), (1.01, False)])
def test_a_tail_that_alternates_between_a_fast_and_a_slow_level(offered, stable):
    # With rates 2 and 1/2, and an arrival leading from the first to the second, the drift of a
    # long queue has the sign of (load - 2) / 2 + load (load - 1/2), which is zero at a load of 1.
    policy = EventTables(TablePolicy.static(2, 2), TablePolicy.static(1, 2))
    assert evaluate_exact(queue([2.0, 0.5], offered), policy).stable == stable


@pytest.mark.parametrize("end", [1200, 1450, 4000])
def test_an_overloaded_stretch_behind_a_very_rare_queue(end):
    # The chance of N halves with each job up to 700, then doubles with each up to `end`.
    scenario = queue([2.0, 0.5], 1.0)
    jobs = np.add.outer(np.arange(3), np.arange(end + 5))
    table = TablePolicy(np.where((jobs >= 700) & (jobs < end), 2, 1))
    found = evaluate_exact(scenario, table).mean_jobs
    if end < 1400:
        assert found == pytest.approx(1)
    else:
        assert found == pytest.approx(end, abs=3)
    assert evaluate_exact(scenario, Rule(lambda z, q: table.predict(np.c_[z, q])[0])).mean_jobs == (
        pytest.approx(found)
    )


def test_a_rule_is_tabulated_as_far_as_it_matters():
    scenario = queue([1.0, 1.02, 1.04], 0.999, scv=4)
    rule = Rule(lambda z, q: 1 + (q > 700) + (q > 3000))
    table = TablePolicy(np.tile(rule.function(0, np.arange(3002)), (4, 1)))
    assert evaluate_exact(scenario, rule).mean_jobs == pytest.approx(
        evaluate_exact(scenario, table).mean_jobs, rel=1e-9
    )
    np.testing.assert_allclose(
        relative_values(scenario, rule, 50)[1], relative_values(scenario, table, 50)[1], rtol=1e-8
    )


def test_a_rule_that_never_settles_is_evaluated_where_the_queue_is():
    scenario, rule = queue([1.0, 1.5, 1.2], 0.7, scv=4), Rule(lambda z, q: 1 + q % 3)
    table = TablePolicy(np.tile(rule.function(0, np.arange(3000)), (4, 1)))
    assert evaluate_exact(scenario, rule).mean_jobs == pytest.approx(
        evaluate_exact(scenario, table).mean_jobs, rel=1e-9
    )


def test_a_rule_that_extrapolates_to_an_unstable_level_is_unstable():
    found = evaluate_exact("paper-scv4-0.8", Rule(lambda z, q: np.where(q > 100_000, 13, 3)))
    assert not found.stable
    assert found.mean_jobs is None


def test_what_is_beyond_the_exact_methods_is_refused():
    with pytest.raises(NoExactMethodError, match="Poisson"):
        solve_optimal("bursty")
    with pytest.raises(NoExactMethodError, match="hyperexponential"):
        evaluate_exact("lognormal-scv19-0.8", TablePolicy.static(3, 13))
    sighted = Rule(lambda z, q: z)
    sighted.features = ("ages",)
    with pytest.raises(NoExactMethodError, match=r"\(Z, Q\) alone"):
        evaluate_exact("paper-scv4-0.8", sighted)
    small = TablePolicy.static(1, 2)
    for policy in (small, EventTables(small, small)):
        with pytest.raises(InputError, match="2 levels"):
            evaluate_exact("paper-scv4-0.8", policy)
    with pytest.raises(InputError, match="14"):
        evaluate_exact("paper-scv4-0.8", Rule(lambda z, q: np.where(q > 10_000, 14, 3)))


def nearby_tables(table, seed, count=30):
    """The table with a few entries changed, then erratic ones, then every static level."""
    rng, rows = np.random.default_rng(seed), len(table.levels)
    for changes in range(count):
        levels = np.pad(table.levels, ((0, 0), (0, 8)), "edge")
        for _ in range(1 + changes % 3):
            levels[rng.integers(rows), rng.integers(8)] = rng.integers(rows)
        yield TablePolicy(levels)
    yield from (erratic(seed + width, rows, width) for width in range(1, 6))
    yield from (TablePolicy.static(level, rows - 1) for level in range(rows))


curves = st.lists(st.integers(5, 15).map(lambda rate: rate / 10), min_size=1, max_size=6)
loads, scvs, seeds = st.floats(0.2, 0.9), st.sampled_from([1, 1.5, 4, 19]), st.integers(0, 10**6)


@repeatable
@given(curves, st.integers(0, 6), loads, scvs, seeds)
def test_no_table_beats_the_optimum_on_one_hump(rates, rise, load, scv, seed):
    hump = sorted(rates[:rise]) + sorted(rates[rise:], reverse=True)
    scenario = queue(hump, load * max(hump), scv)
    solution = solve_optimal(scenario)
    assert solution.mean_jobs == solution.lower_bound
    for table in nearby_tables(solution.policy, seed):
        assert (evaluate_exact(scenario, table).mean_jobs or math.inf) > solution.mean_jobs * (
            1 - 1e-8
        )


@repeatable
@given(loads, scvs, seeds)
def test_no_table_beats_the_optimum_on_a_jagged_curve(load, scv, seed):
    rates = np.random.default_rng(seed).uniform(0.5, 1.5, 3 + seed % 4)
    scenario = queue(rates, load * max(rates), scv)
    solution = solve_optimal(scenario)
    assert solution.lower_bound <= solution.mean_jobs
    assert evaluate_exact(scenario, solution.policy).mean_jobs == pytest.approx(solution.mean_jobs)
    for table in (diffusion_policy(scenario), *nearby_tables(solution.policy, seed)):
        assert (evaluate_exact(scenario, table).mean_jobs or math.inf) > solution.mean_jobs * (
            1 - 1e-8
        )


def test_across_a_dip_the_table_beats_every_choice_of_its_first_entries():
    scenario = queue([1.37, 0.97, 1.41], 1.07, scv=4)
    solution = solve_optimal(scenario)
    assert solution.lower_bound < solution.mean_jobs
    assert "may not be optimal" in solution.policy.note
    levels = np.pad(solution.policy.levels, ((0, 0), (0, 4)), "edge")
    cells = (0, 0, 1, 1, 1, 2, 2, 2), (2, 3, 1, 2, 3, 1, 2, 3)
    choices = [range(max(z, 1), min(z + q, 3) + 1) for z, q in zip(*cells, strict=True)]
    for chosen in itertools.product(*choices):
        levels[cells] = chosen
        found = evaluate_exact(scenario, TablePolicy(levels))
        assert found.mean_jobs > solution.mean_jobs * (1 - 1e-9)


@pytest.mark.parametrize("mean", [0.001, 1000])
def test_the_optimum_does_not_depend_on_the_time_unit(mean):
    rates = load_scenario("paper-scv4-0.8").rates[1:]
    first, second = (solve_optimal(queue(rates, 0.8, 4, size)) for size in (1.0, mean))
    assert second.mean_jobs == pytest.approx(first.mean_jobs, rel=1e-10)
    np.testing.assert_array_equal(second.policy.levels, first.policy.levels)


def plain_admissions(scenario, admit, longest=130):
    """Mean jobs and h[Z, Q] of a rule that admits one by one, from a dense, truncated chain."""
    rows, width = admit.shape
    sized, arrivals = 2 / (scenario.size_scv + 1), scenario.arrival_rate
    place = np.arange(rows * longest).reshape(rows, longest)
    system, costs, times = np.eye(place.size), np.zeros(place.size), np.zeros(place.size)
    for (z, q), i in np.ndenumerate(place):
        if q and admit[z, min(q, width - 1)]:
            system[i, place[z : z + 2, q - 1]] -= 1 - sized, sized
            continue
        departures = scenario.rates[z] * sized / scenario.mean_size
        times[i] = 1 / (arrivals + departures)
        costs[i] = times[i] * (z + q)
        system[i, place[z, min(q + 1, longest - 1)]] -= times[i] * arrivals
        system[i, place[max(z - 1, 0), q]] -= times[i] * departures
    system[:, 0] = times
    values = np.linalg.solve(system, costs)
    mean_jobs, values[0] = values[0], 0
    return mean_jobs, values[place[:, :width]]


@pytest.mark.parametrize("seed", range(12))
def test_erratic_admissions_match_a_plainly_built_chain(seed):
    rng = np.random.default_rng(seed)
    scenario = queue(rng.uniform(0.8, 1.6, 6), 0.3, [1, 1.5, 4][seed % 3], mean=2.0)
    lowest, level, highest = np.sort(rng.integers(1, 7, 3))
    admit = rng.random((7, 2 + seed)) < 0.5
    admit[:lowest], admit[highest:], admit[:, -1] = True, False, np.arange(7) < level
    expected, values = plain_admissions(scenario, admit)
    mean_jobs, found = admission_values(scenario, admit)
    assert mean_jobs == pytest.approx(expected, rel=1e-9)
    np.testing.assert_allclose(found, values, rtol=1e-9, atol=1e-9)


@pytest.mark.long
def test_the_optimum_of_a_busy_server_of_256_levels():
    scenario = Scenario(
        server={"curve": "usl", "rate": 1.0, "contention": 0.02, "coherency": 1e-4, "levels": 256},
        arrivals={"rate": 24.6},
        sizes={"distribution": "degenerate-hyperexponential", "mean": 1.0, "scv": 10},
    )
    solution = solve_optimal(scenario)
    assert solution.mean_jobs == solution.lower_bound == pytest.approx(165.638386697, rel=1e-9)


def test_an_optimum_with_too_many_states_is_refused(monkeypatch):
    monkeypatch.setattr(optimum, "MOST_STATES", 1000)
    assert solve_optimal(queue([1.0, 0.99], 0.5, scv=4)).mean_jobs < 2
    with pytest.raises(NoExactMethodError, match="too many states"):
        solve_optimal(queue([1.0, 0.99999], 0.99, scv=4))
