"""A line that loses jobs, against its definition, Ciw, and figures from independent solvers."""

import pickle
import tracemalloc
from collections import Counter

import ciw
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from queue_cases import fates, queue, replay

from sdlps_baselines import NoExactMethodError, evaluate, evaluate_exact, make_baseline
from sdlps_gym import (
    InputError,
    Scenario,
    SdLPSEnv,
    SdLPSVectorEnv,
    TablePolicy,
    load_scenario,
    simulate,
    simulate_many,
)

RATES = 1, 1.7, 2.1, 2.25, 2.2, 2, 1.7, 1.4
PLAIN, LOGNORMAL, TWO_PHASE = (
    {"mean": 1.0},
    {"distribution": "lognormal", "mean": 1.0, "scv": 4},
    {"distribution": "hyperexponential", "mean": 1.0, "scv": 4},
)


def case(rate, sizes, max_waiting, timeout=None, order="oldest", deadline=None):
    line = {"max_waiting": max_waiting, "timeout": timeout, "order": order}
    clients = deadline and {"deadline": deadline}
    return queue(RATES, {"rate": rate}, sizes, line=line, clients=clients)


# A scenario and a level; then the share missed and the mean jobs, each with its half width.
EXACT = [
    (case(2, PLAIN, 0), 4, 0.20779895, 0, 2.23208546, 0),
    (case(2, LOGNORMAL, 0), 4, 0.20779895, 0, 2.23208546, 0),
    (case(3, PLAIN, 5), 4, 0.2713866, 0, 6.74496219, 0),
    (case(3, PLAIN, 5, order="newest"), 4, 0.2713866, 0, 6.74496219, 0),
    (case(2, PLAIN, 50, 2.0), 3, 0.11672583, 0, 3.92112192, 0),
    (case(4, PLAIN, 6, 1.5), 6, 0.49905847, 0, 9.63939761, 0),
]
SIMULATED = [
    (case(3, PLAIN, 1000, 10.0, "oldest", 10.0), 4, 0.67909, 0.00104, 31.0233, 0.0193),
    (case(3, PLAIN, 1000, 10.0, "newest", 10.0), 4, 0.26862, 0.0005, 13.5518, 0.0163),
    (case(2, TWO_PHASE, 20, 4.0, "newest", 8.0), 4, 0.13521, 0.00071, 4.1487, 0.0082),
    (case(1.8, TWO_PHASE, 1000, None, "oldest", 12.0), 4, 0.09631, 0.00196, 7.6504, 0.0741),
]


def static(level):
    return TablePolicy.static(level, len(RATES))


@pytest.mark.parametrize("row", EXACT + SIMULATED)
def test_a_simulation_agrees_with_the_reference(row):
    scenario, level, missed, missed_width, mean_jobs, jobs_width = row
    found = simulate(scenario, static(level), jobs=2_500_000, threads=1)
    # Twenty comparisons share one chance in twenty to fail: 1.5 half widths each.
    assert abs(found.missed - missed) < 1.5 * np.hypot(found.missed_half_width, missed_width)
    assert abs(found.mean_jobs - mean_jobs) < 1.5 * np.hypot(found.half_width, jobs_width)
    assert found.missed_half_width < 0.005
    assert found.refused + found.timed_out + found.late == pytest.approx(found.missed)
    assert found.goodput == pytest.approx(scenario.arrival_rate * (1 - found.missed))
    assert np.mean(found.replicates) == pytest.approx(found.cost) == found.missed


@pytest.mark.parametrize("row", EXACT)
def test_the_closed_forms_give_the_reference(row):
    scenario, level, missed, _, mean_jobs, _ = row
    found = evaluate(scenario, static(level))
    assert (found.method, found.missed_half_width) == ("exact", 0)
    assert (found.missed, found.mean_jobs) == pytest.approx((missed, mean_jobs), abs=1e-7)


@pytest.mark.parametrize(
    "scenario",
    [
        case(4, PLAIN, 6, 1.5),
        case(3, PLAIN, 5),
        case(3, PLAIN, 5, order="newest"),
        case(2, TWO_PHASE, 9, 0.0, "newest"),
        case(2, PLAIN, 0, 3.0),
        case(9, PLAIN, 3000, 200.0),  # The gamma function is below 1e-308 where the line stands.
    ],
)
def test_the_closed_forms_divide_the_misses_as_a_simulation_does(scenario):
    exact = evaluate_exact(scenario, static(4))
    found = simulate(scenario, static(4), jobs=1_000_000, replications=10, threads=1)
    for name in ("refused", "timed_out", "mean_sojourn"):
        if (value := getattr(exact, name)) is not None:
            width = getattr(found, f"{name}_half_width")
            assert getattr(found, name) == pytest.approx(value, abs=1.5 * width + 1e-9), name
    assert found.mean_jobs == pytest.approx(exact.mean_jobs, abs=1.5 * found.half_width)


@pytest.mark.parametrize(
    ("scenario", "policy", "need"),
    [
        (SIMULATED[0][0], "static:4", "no deadline"),
        (case(3, TWO_PHASE, 5), "static:4", "exponential sizes"),
        (case(3, PLAIN, 5, 1.0, "newest"), "static:4", "oldest"),
        (case(3, PLAIN, 5), "vegas-untuned", "a static level"),
    ],
)
def test_other_lines_have_no_exact_figures(scenario, policy, need):
    with pytest.raises(NoExactMethodError, match=need):
        evaluate(scenario, policy, "exact")
    assert evaluate(scenario, policy, jobs=2000).method == "simulate"


def plain_fates(times, sizes, rates, levels, max_waiting, timeout, order, deadline):
    """What becomes of each job, and when, straight from the rules."""
    coming, waiting, serving, ended = list(range(len(times))), [], {}, {}
    clock, step, first = 0.0, 0, -1 if order == "newest" else 0
    while len(ended) < len(times):
        while waiting and len(serving) < levels[step % len(levels)]:
            job = waiting.pop(first)
            serving[job] = sizes[job]
        step += 1
        if len(waiting) > max_waiting:
            ended[waiting.pop(-1 - first)] = "refused", clock
            continue
        speed = rates[len(serving) - 1] / len(serving) if serving else 1.0
        leaver = min(serving, key=serving.get, default=None)
        due, kind = min(
            (clock + serving[leaver] / speed if serving else np.inf, 0),
            (times[waiting[0]] + timeout if waiting and timeout is not None else np.inf, 1),
            (times[coming[0]] if coming else np.inf, 2),
        )
        serving = {job: work - speed * (due - clock) for job, work in serving.items()}
        clock = due
        if kind == 0:
            del serving[leaver]
            ended[leaver] = "late" if clock - times[leaver] > deadline else "on time", clock
        elif kind == 1:
            ended[waiting.pop(0)] = "timed_out", clock
        else:
            waiting.append(coming.pop(0))
    return ended


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 2**32),
    max_waiting=st.sampled_from([0, 1, 2, 7, 40]),
    timeout=st.sampled_from([None, 0.0, 0.7, 6.0]),
    order=st.sampled_from(["oldest", "newest"]),
    deadline=st.sampled_from([1.0, 5.0]),
)
def test_each_arrival_ends_in_one_way_which_the_rules_give(
    seed, max_waiting, timeout, order, deadline
):
    generator = np.random.default_rng(seed)
    times = np.append(0, generator.exponential(generator.uniform(0.1, 1), 199).cumsum())
    sizes, levels = generator.gamma(0.5, 2, 200), generator.integers(1, 9, 60).repeat(5).tolist()
    line = {"max_waiting": max_waiting, "timeout": timeout, "order": order}
    scenario = replay(times, sizes, RATES, line=line, clients={"deadline": deadline})
    ours = fates(scenario, lambda step: levels[step % len(levels)])
    plain = plain_fates(times, sizes, RATES, levels, *line.values(), deadline)
    assert [job for job, _, _ in ours] == list(range(200))
    assert [way for _, way, _ in ours] == [plain[job][0] for job in range(200)]
    np.testing.assert_allclose([row[2] for row in ours], [plain[j][1] for j in range(200)], 1e-9)


def test_at_one_instant_a_departure_goes_before_a_timeout_and_that_before_an_arrival():
    line = {"max_waiting": 1, "timeout": 1.0}
    scenario = replay([0, 0, 1, 2, 8], [1, 2, 2, 2, 1], [1.0], line=line)
    ways = [way for _, way, _ in fates(scenario, lambda step: 1)]
    assert ways == ["on time", "on time", "timed_out", "on time", "on time"]


def test_ciw_loses_the_same_jobs_to_a_full_line_and_to_impatience():
    generator = np.random.default_rng(0)
    gaps, sizes = generator.exponential(0.25, 600), generator.gamma(2, 0.5, 600)

    class Sized(ciw.dists.Distribution):  # Ciw would hand a lost job's size to the next.
        def sample(self, t=None, ind=None):
            return sizes[ind.id_number - 1]

    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*gaps, np.inf])],
        service_distributions=[Sized()],
        number_of_servers=[3],
        queue_capacities=[5],
        reneging_time_distributions=[ciw.dists.Deterministic(1.4)],
    )
    peer = ciw.Simulation(network)
    peer.simulate_until_max_time(1e4)
    words = {"service": "on time", "renege": "timed_out", "rejection": "refused"}
    records = sorted(peer.get_all_records(), key=lambda record: record.id_number)
    line = {"max_waiting": 5, "timeout": 1.4}
    ours = fates(replay(gaps.cumsum(), sizes, [1, 2, 3], line=line), lambda step: 3)
    assert [way for _, way, _ in ours] == [words[record.record_type] for record in records]
    np.testing.assert_allclose([r[2] + gaps[0] for r in ours], [r.exit_date for r in records], 1e-9)
    assert min(Counter(way for _, way, _ in ours)[way] for way in words.values()) > 20


def test_a_replay_counts_each_of_its_jobs():
    generator = np.random.default_rng(1)
    times, sizes = generator.exponential(0.3, 400).cumsum(), generator.exponential(1, 400)
    line = {"max_waiting": 6, "timeout": 2.0, "order": "newest"}
    scenario = replay(times, sizes, RATES, line=line, clients={"deadline": 3.0})
    rows, found = fates(scenario, lambda step: 4), simulate(scenario, static(4), threads=1)
    counts = Counter(way for _, way, _ in rows)
    for way in ("refused", "timed_out", "late"):
        assert getattr(found, way) * 400 == pytest.approx(counts[way]) != 0
    stays = np.array([end for _, _, end in rows]) - (times - times[0])
    answered = [way in ("late", "on time") for _, way, _ in rows]
    assert found.mean_sojourn == pytest.approx(stays[answered].mean())
    assert found.mean_jobs == pytest.approx(stays.mean() * scenario.arrival_rate)


@pytest.mark.parametrize("name", ["paper-scv19-0.9", "bursty", "shifting-mix"])
def test_a_line_that_loses_nothing_changes_nothing(name):
    plain = load_scenario(name)
    roomy = plain.replace({"line": {"max_waiting": 20_000}})
    policy = make_baseline("self-tuning", plain)
    run = {"jobs": 20_000, "replications": 2, "threads": 1}
    before, after = (simulate_many(each, [policy, policy], **run)[1] for each in (plain, roomy))
    assert (after.mean_jobs, after.p99_sojourn) == (before.mean_jobs, before.p99_sojourn)
    assert after.missed == 0 < after.missed_half_width
    assert before.missed is None


def test_a_deadline_alone_gives_the_tail_of_the_sojourn_time():
    # In M/M/1 the sojourn time is exponential, at the rate that is left over.
    found = simulate(queue([1.0], clients={"deadline": 5.0}), TablePolicy.static(1, 1), jobs=10**6)
    assert found.late == found.missed == pytest.approx(np.exp(-1.5), abs=found.missed_half_width)
    with pytest.raises(InputError, match=r"no level can carry.*\[line\]"):
        queue([0.5], clients={"deadline": 5.0})


def test_policies_that_share_their_jobs_each_have_a_line_of_their_own():
    scenario, run = load_scenario("surge"), {"jobs": 30_000, "replications": 3}
    policies = [make_baseline(name, scenario) for name in ("static:2", "envoy", "static:64")]
    together = simulate_many(scenario, policies, **run)
    assert together == [simulate(scenario, policy, **run) for policy in policies]

    def slowly(observation):
        return 2

    slowly.memoryless = False
    run = {"jobs": 2000, "replications": 2}
    assert simulate(scenario, slowly, **run).cost == simulate(scenario, policies[0], **run).cost


def test_ten_times_the_jobs_take_no_more_memory():
    def peak(jobs):
        tracemalloc.start()
        simulate(case(3 * 2.25, PLAIN, 1000), static(4), jobs=jobs, replications=4, threads=1)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    peak(1000)
    assert peak(1_000_000)[0] < peak(100_000)[0] + 20_000


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"line.max_waiting": -1}, "line.max_waiting: must be greater than or equal to 0"),
        ({"line.max_waiting": 2.5}, "line.max_waiting: must be a valid integer"),
        ({"line.max_waiting": True}, "line.max_waiting: must be a number"),
        ({"line.max_waiting": 10**7}, "line.max_waiting: .* 1000000"),
        ({"line.timeout": -1}, "line.timeout: must be greater"),
        ({"line.timeout": np.inf}, "line.timeout: must be a finite"),
        ({"line.order": "newst"}, "line.order: 'newst' is unknown; did you mean 'newest'"),
        ({"clients.deadline": np.nan}, "clients.deadline: must be a finite"),
        ({"clients": {}}, "clients.deadline: is required"),
    ],
)
def test_a_bad_value_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        load_scenario("surge").replace(changes)


def test_lines_and_starts_beyond_their_limits_are_refused():
    with pytest.raises(InputError, match=r"line\.max_waiting: adds up to 200,000,000"):
        SdLPSVectorEnv(200, case(3, PLAIN, 10**6))
    with pytest.raises(InputError, match=r"options\.waiting: .* from 0 to 5"):
        SdLPSEnv(case(3, PLAIN, 5)).reset(options={"waiting": 6})


def test_an_empty_table_is_a_line_and_survives_storage():
    scenario = queue(arrivals={"rate": 9.0}, line={})
    assert Scenario.from_dict(scenario.to_dict()).line.max_waiting == 1000
    assert pickle.loads(pickle.dumps(scenario)) == scenario.with_load(6.0)
    assert queue(line={}).fingerprint() != queue().fingerprint()


@pytest.mark.parametrize("kind", ["shared", "on-entry"])
@pytest.mark.parametrize("unit", [1, 0.1, 0.07, 1e-3 / 3])
@pytest.mark.parametrize(
    ("gap", "losses"),
    [
        (None, lambda unit: {"clients": {"deadline": unit}}),  # A lone job ends at its deadline,
        (1, lambda unit: {"line": {"max_waiting": 0}}),  # or as the next arrives,
        (0.5, lambda unit: {"line": {"max_waiting": 9, "timeout": unit}}),  # or as it gives up.
    ],
)
def test_rounding_decides_no_tie(kind, unit, gap, losses):
    def missed(unit):
        arrivals = {"distribution": "deterministic", "rate": 1 / (unit * (gap or 3.3))}
        scenario = queue(
            [1.0], arrivals, {"distribution": "deterministic", "mean": unit}, **losses(unit)
        )
        env = SdLPSEnv(scenario.replace({"server.kind": kind}))
        env.reset(seed=0)
        return [env.step(1)[1] for _ in range(2000)]

    assert sum(found := missed(unit)) == sum(missed(0.25))  # which has no rounding
    assert any(found) == (gap == 0.5)
