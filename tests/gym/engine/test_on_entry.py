"""The server that fixes a job's speed on entry."""

from collections import deque

import gymnasium
import numpy as np
import pytest
from queue_cases import queue, replay, run_jobs

from sdlps_gym import Event, InputError, SdLPSEnv, SdLPSVectorEnv, TablePolicy, simulate
from sdlps_gym.simulation.load_test import measured_curve, shared_twin

RATES = (1.0, 1.5, 1.25, 1.0, 0.75)
ON_ENTRY = {"server.kind": "on-entry"}


def plain_events(times, sizes, level_of, rates_at=lambda clock: RATES):
    """Each event's time, Z and Q, from the definition: a job's end is known when it is admitted."""
    coming, waiting, ends, clock, events = deque(range(len(times))), deque(), [], 0.0, []
    while coming or waiting or ends:
        while waiting and len(ends) < level_of(len(events)):
            n = len(ends) + 1
            ends.append(clock + sizes[waiting.popleft()] * n / rates_at(clock)[n - 1])
        if ends and (not coming or min(ends) <= times[coming[0]]):
            ends.remove(clock := min(ends))
        else:
            clock = times[coming[0]]
            waiting.append(coming.popleft())
        events.append((clock, len(ends), len(waiting)))
    return events


def events_of(scenario, level_of, count):
    env = SdLPSEnv(scenario)
    env.batch.supplies["pause_at"] = len(scenario.trace.times)
    env.reset(seed=0)
    steps = (env.step(level_of(step)) for step in range(count))
    return [(info["clock"], *seen[:2]) for seen, _, _, _, info in steps]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("changing", [False, True])
def test_it_follows_the_definition_event_by_event(seed, changing):
    random = np.random.default_rng(seed)
    times = np.concatenate(([0], random.exponential(1, 399).cumsum()))
    sizes, levels = random.gamma(0.5, 2, 400), random.integers(1, 6, 800)
    scenario, curves = replay(times, sizes, RATES).replace(ON_ENTRY), [RATES, RATES]
    if changing:
        curves[1] = RATES[::-1]
        phases = {
            "kind": "piecewise",
            "durations": [7, 7],
            "curves": [{"rates": c} for c in curves],
        }
        scenario = scenario.replace({"server.rates": None, "server.schedule": phases})
    plain = plain_events(times, sizes, levels.__getitem__, lambda t: curves[int(t // 7) % 2])
    np.testing.assert_allclose(events_of(scenario, levels.__getitem__, 800), plain, atol=1e-9)


@pytest.mark.parametrize(
    ("rate", "scv", "level", "mean_jobs", "half_width"),
    [(1.1, 1, 2, 2.9614, 0.0055), (1.0, 4, 3, 6.2963, 0.0354)],
)
def test_it_agrees_with_an_independent_simulation(rate, scv, level, mean_jobs, half_width):
    sizes = {"distribution": "gamma", "mean": 1, "scv": scv}
    scenario = queue(RATES, {"rate": rate}, sizes).replace(ON_ENTRY)
    found = simulate(scenario, TablePolicy.static(level, 5), jobs=3_000_000)
    assert found.half_width < 0.03 * mean_jobs
    assert abs(found.mean_jobs - mean_jobs) < found.half_width + half_width


def test_what_is_observed_follows_each_jobs_own_speed():
    scenario = queue(RATES, {"distribution": "deterministic", "rate": 1.0}).replace(ON_ENTRY)
    env = SdLPSEnv(scenario, ["speed", "workload", "ages"])
    env.reset(seed=0, options={"in_service": [3.0, 6.0]})
    seen, *_, info = env.step(2)  # The first has speed 1, and the second 1.5 / 2.
    assert (info["event"], info["clock"]) == (Event.ARRIVAL, 1)
    assert seen[[3, 5, 6]] == pytest.approx([1.75, 1, 0.75])
    assert sorted(job.remaining for job in env.jobs_in_service) == pytest.approx([2, 5.25])
    assert seen[4] == pytest.approx(7.25 + run_jobs(scenario, 1)[1, 0])


def test_a_batch_mixes_kinds_and_takes_a_new_one():
    shared = queue(RATES)
    kinds = [shared, shared.replace(ON_ENTRY)]
    mixed, later = SdLPSVectorEnv(2, kinds), SdLPSVectorEnv(2, shared)
    later.set_attr("scenario", kinds[1], [1])
    returns = []
    for envs in (mixed, later):
        envs.reset(seed=[5, 5])
        returns.append(sum(envs.step([3, 3])[1] for _ in range(300)))
    for env in map(SdLPSEnv, kinds):
        env.reset(seed=5)
        returns.append(sum(env.step(3)[1] for _ in range(300)))
    assert returns[0].tolist() == returns[1].tolist() == returns[2:]
    assert returns[2] != returns[3]


@pytest.mark.long
@pytest.mark.parametrize("name", ["SdLPSInterval-v0", "SdLPSUnseen-v0"])
def test_the_other_environments_take_it(name):
    def job_time(scenario, action):
        env = gymnasium.make(name, scenario=scenario)
        env.reset(seed=1)
        for _ in range(50):
            env.step([action])
        return env.unwrapped.totals.job_time

    one = queue([1.0])  # With one job at a time, the two kinds are the same server.
    assert job_time(one.replace(ON_ENTRY), 0) == pytest.approx(job_time(one, 0))
    assert job_time(queue().replace(ON_ENTRY), 1) != pytest.approx(job_time(queue(), 1))


@pytest.mark.long
def test_a_load_test_cannot_tell_it_from_a_shared_server():
    scenario = queue(RATES).replace(ON_ENTRY)
    assert measured_curve(scenario) == pytest.approx(RATES)
    assert shared_twin(scenario) == queue(RATES)


def test_the_kind_belongs_to_the_server():
    curves = [{"rates": RATES}, {"rates": RATES, "kind": "on-entry"}]
    with pytest.raises(InputError, match=r"curves\[1\].kind: belongs to the server"):
        queue().replace(
            {"server": {"schedule": {"kind": "bursts", "durations": [9, 9], "curves": curves}}}
        )
