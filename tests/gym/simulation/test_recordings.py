"""Records of jobs and the distribution of their number, against theory and plain simulators."""

import numpy as np
import pytest
from queue_cases import fates, plain_departures, queue, replay
from scipy import stats

from sdlps_baselines import evaluate, job_records, jobs_distribution
from sdlps_gym import CompiledPolicy, Hold, InputError, TablePolicy, compile_rule, load_scenario
from sdlps_gym.simulation import recordings

RATES = (1.0, 1.5, 1.25)
GAPS, SIZES = np.random.default_rng(0).exponential([[1.2], [1]], (2, 200))
TIMES = GAPS.cumsum() - GAPS[0]
LLM = load_scenario("llm-chat").replace({"server.memory": 6000, "arrivals.rate": 0.25})


@compile_rule
def _two(settings, memory, seen):
    return 2


def two(**attributes):
    def policy(seen):
        return 2

    vars(policy).update(attributes)
    return policy


def in_turn():
    calls = []
    return lambda seen: calls.append(1) or 2


ROUTES = {
    "function": two,
    "rule": lambda: CompiledPolicy(_two, [], []),
    "predict": lambda: two(memoryless=False),
    "in turn": in_turn,
    "held": lambda: two(hold=Hold(3.0)),
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_records_the_same_jobs_and_the_same_distribution(route):
    scenario, table = queue(), TablePolicy.static(2, 3)
    found, expected = (job_records(scenario, each, 300, 5) for each in (ROUTES[route](), table))
    assert list(found) == ["arrived", "admitted", "left", "size", "outcome"]
    assert set(found.pop("outcome")) == {"done"}
    for name, column in found.items():
        assert column == pytest.approx(expected[name])
    shares = [
        jobs_distribution(scenario, p, "simulate", jobs=2000, replications=2)
        for p in (ROUTES[route](), table)
    ]
    assert shares[0] == pytest.approx(shares[1])


def test_records_are_those_of_a_plain_simulator_and_a_short_run_is_the_start_of_a_long_one():
    long, short = (job_records(queue(), "static:2", jobs) for jobs in (400, 300))
    plain = plain_departures(long["arrived"], long["size"], RATES, lambda step: 2)
    assert long["left"][:300] == pytest.approx(plain[:300])
    assert all((short[name] == long[name][:300]).all() for name in short)
    assert (np.diff(long["admitted"]) >= 0).all() and (long["admitted"] >= long["arrived"]).all()


@pytest.mark.parametrize("order", ["oldest", "newest"])
def test_each_job_of_a_trace_has_the_fate_that_the_environment_gives_it(order):
    line = {"max_waiting": 2, "timeout": 1.5, "order": order}
    scenario = replay(TIMES, SIZES, line=line, clients={"deadline": 3.0})
    found = job_records(scenario, "static:2", jobs=10_000)
    _, ways, ends = zip(*fates(scenario, lambda step: 2), strict=True)
    assert list(found["outcome"]) == [way.replace("on time", "done") for way in ways]
    assert len(set(ways)) == 4 and found["left"] == pytest.approx(ends)
    assert found["size"] == pytest.approx(SIZES)
    assert (np.isnan(found["admitted"]) == np.isin(ways, ("refused", "timed_out"))).all()
    assert job_records(scenario, "static:2", jobs=50)["left"] == pytest.approx(ends[:50])


def test_an_unstable_policy_has_records_but_no_distribution():
    scenario = queue(arrivals={"rate": 1.3})
    found = job_records(scenario, "static:1", 5000)
    assert (found["left"] - found["arrived"])[-1] == pytest.approx(5000 * (1 - 1 / 1.3), rel=0.2)
    for method in ("exact", "simulate"):
        with pytest.raises(InputError, match="unstable"):
            jobs_distribution(scenario, "static:1", method, jobs=1000)


def test_a_simulated_distribution_is_the_exact_one_however_long_the_queue(monkeypatch):
    monkeypatch.setattr(recordings, "_FIRST_COUNTS", 4)
    exact = stats.geom(0.3, loc=-1).pmf(np.arange(10))
    assert jobs_distribution(queue(), "static:1")[:10] == pytest.approx(exact)
    shares = jobs_distribution(queue(), "static:1", "simulate", jobs=300_000)
    assert shares[:10] == pytest.approx(exact, rel=0.05) and shares.sum() == pytest.approx(1)
    tail = queue(cost={"kind": "tail", "above": 6})
    found = evaluate(tail, "static:1", "simulate", jobs=300_000)
    assert shares[7:].sum() == pytest.approx(found.cost, rel=1e-3)


def test_the_distribution_behind_a_line_stops_at_its_end():
    scenario = queue(line={"max_waiting": 2})
    shares = jobs_distribution(scenario, "static:2", "simulate", jobs=100_000)
    assert shares == pytest.approx(jobs_distribution(scenario, "static:2"), rel=0.05)


@pytest.mark.long
def test_records_of_a_server_with_memory_agree_with_its_evaluation():
    found, jobs = evaluate(LLM, "static:256", jobs=100_000), job_records(LLM, "static:256")
    assert (jobs["admitted"] <= jobs["first_token"]).all()
    assert (jobs["first_token"] <= jobs["left"]).all()
    for figure, values in (
        ("evictions", jobs["evictions"]),
        ("mean_time_to_first_token", jobs["first_token"] - jobs["arrived"]),
        ("mean_sojourn", jobs["left"] - jobs["arrived"]),
    ):
        value, half_width = found.estimate(figure)
        assert abs(values.mean() - value) < 3 * half_width < 0.3 * value
    assert 0 < found.cut_short < 0.05 * found.jobs


def test_stability_with_memory_is_judged_from_the_run():
    """Level 21 carries 0.816 jobs a second; without evictions it would carry far more."""
    for rate, stable in ((0.7, True), (0.87, False)):
        scenario = load_scenario("llm-chat").replace({"arrivals.rate": rate})
        assert 256 in scenario.stable_levels
        assert evaluate(scenario, "static:256", jobs=200_000).stable == stable


@pytest.mark.parametrize("jobs", [0, 2.5, 10**9])
def test_a_number_of_records_that_cannot_be_kept_is_refused(jobs):
    with pytest.raises(InputError, match=r"^jobs: "):
        job_records(queue(), "static:2", jobs)
