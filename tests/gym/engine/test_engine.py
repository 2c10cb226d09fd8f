"""The transition, against independent simulators and the laws that any queue obeys."""

import ciw
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from queue_cases import plain_departures, queue, replay, run_jobs

from sdlps_gym import Event, SdLPSEnv, load_scenario, scenario_names


@pytest.mark.parametrize(("level", "servers"), [(1, 1), (3, 1), (6, 2), (40, 1)])
def test_departure_times_equal_those_of_ciw(level, servers):
    generator = np.random.default_rng(level)
    gaps, sizes = generator.exponential(1.2 / servers, 400), generator.gamma(0.5, 2, 400)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*gaps, np.inf])],
        service_distributions=[ciw.dists.Sequential(sizes.tolist())],
        number_of_servers=[level],
        ps_thresholds=[servers],
    )
    peer = ciw.Simulation(network, node_class=ciw.PSNode)
    peer.simulate_until_max_customers(400)
    theirs = [record.exit_date for record in sorted(peer.get_all_records())]
    # A replay starts at its first job and then wraps around: one late job keeps that far off.
    times = np.append(gaps.cumsum(), 1e4)
    rates = np.minimum(np.arange(1, level + 1), servers)
    ours = run_jobs(replay(times, np.append(sizes, 1), rates), 400, lambda step: level)[2]
    np.testing.assert_allclose(ours + gaps[0], theirs, rtol=1e-9)


@pytest.mark.parametrize("name", ["paper-scv19-0.9", "lognormal-scv19-0.8", "bursty", "database"])
def test_departure_times_equal_a_plain_simulator_under_moving_levels(name):
    scenario = load_scenario(name)
    levels = np.repeat(np.random.default_rng(0).integers(0, 8, 2000), 7).tolist()
    times, sizes, _ = run_jobs(scenario, 4000, lambda step: 4)
    ours = run_jobs(scenario, 2000, levels.__getitem__)[2]
    plain = plain_departures(times, sizes, scenario.rates[1:], lambda i: levels[i % len(levels)])
    # Zero-size jobs that are admitted together may leave in any order, but at one time.
    np.testing.assert_allclose(ours, plain[:2000], rtol=1e-9)
    present = np.arange(2000) - np.searchsorted(np.sort(ours), times[:2000])
    assert present.max() > 2 * max(levels)  # well above every level, so a queue was waiting


def test_a_deep_heap_equals_the_plain_simulator():
    generator = np.random.default_rng(1)
    times = np.append(np.sort(generator.uniform(0, 50, 599)), 1e4)
    times, sizes, rates = times - times[0], generator.exponential(1, 600), np.linspace(1, 3, 256)
    ours = run_jobs(replay(times, sizes, rates), 600, lambda step: 256 - step % 200)[2]
    plain = plain_departures(times, sizes, rates, lambda step: 256 - step % 200)
    np.testing.assert_allclose(ours, plain, rtol=1e-9)


@pytest.mark.parametrize("name", scenario_names())
def test_job_i_is_the_same_under_any_policy(name):
    scenario = load_scenario(name)
    lazy = run_jobs(scenario, 300, lambda step: 1, seed=5)
    eager = run_jobs(scenario, 300, lambda step: 2 + step % 5, seed=5)
    np.testing.assert_array_equal(lazy[:2], eager[:2])
    assert not np.array_equal(lazy[2], eager[2])


def test_a_long_run_keeps_the_precision_of_service():
    # The virtual clock is rebased about every thousand jobs; a lone job's latency is its size.
    times, sizes, left = run_jobs(queue([1.0]), 5000)
    started = np.maximum(times, np.append(0, left[:-1]))
    np.testing.assert_allclose(left - started, sizes, atol=1e-11)


SIZES = [
    {"mean": 1.0},
    {"distribution": "deterministic", "mean": 1.0},
    {"distribution": "degenerate-hyperexponential", "mean": 1.0, "scv": 9},
    {"distribution": "lognormal", "mean": 1.0, "scv": 9},
]


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    rates=st.lists(st.floats(0.2, 4), min_size=1, max_size=8),
    load=st.floats(0.3, 0.99),
    sizes=st.sampled_from(SIZES),
    gaps=st.sampled_from(["exponential", "deterministic"]),
    waiting=st.integers(0, 30),
    seed=st.integers(0, 2**32),
)
def test_jobs_and_work_are_conserved_and_nothing_is_preempted(
    rates, load, sizes, gaps, waiting, seed
):
    scenario = queue(rates, {"distribution": gaps, "rate": load * max(rates)}, sizes)
    env = SdLPSEnv(scenario)
    env.reset(seed=seed, options={"waiting": waiting})
    arrivals, gone, serving = [0.0] * waiting, [], set()
    rewards = work_done = 0.0
    for level in np.random.default_rng(seed).integers(0, len(rates) + 1, 120):
        line = len(arrivals) - len(gone) - len(serving)
        busy = max(len(serving), min(max(level, 1), len(serving) + line))
        observation, reward, _, _, info = env.step(level)
        rewards += reward
        work_done += scenario.rates[busy] * info["duration"]
        if info["event"] == Event.ARRIVAL:
            arrivals.append(info["clock"])
        else:
            gone.append((env.departed_job, info["clock"]))
            serving.discard(env.departed_job.number)
        jobs = env.jobs_in_service
        served_before, serving = serving, {job.number for job in jobs}
        assert served_before <= serving
        assert len(jobs) == observation[0] == busy - (info["event"] == Event.DEPARTURE)
        assert observation[0] + observation[1] == len(arrivals) - len(gone)

    admitted = sorted([job.number for job, _ in gone] + list(serving))
    assert admitted == list(range(-waiting, len(admitted) - waiting))
    received = sum(job.size for job, _ in gone) + sum(job.size - job.remaining for job in jobs)
    assert received == pytest.approx(work_done, abs=1e-9)
    ends = [time for _, time in gone] + [info["clock"]] * (len(arrivals) - len(gone))
    assert rewards == pytest.approx(sum(arrivals) - sum(ends), abs=1e-8)
