"""The server whose jobs hold memory."""

import copy
from collections import deque

import gymnasium
import numpy as np
import pytest

from sdlps_gym import (
    Event,
    InputError,
    Scenario,
    SdLPSEnv,
    SdLPSVectorEnv,
    TablePolicy,
    Trace,
    load_scenario,
    simulate,
)
from sdlps_gym.simulation.load_test import measured_curve, shared_twin

TIMES = {"step_time": 0.035, "per_job": 0.00048, "per_held": 3.1e-7, "per_read": 0.00043}
TRACED = {"distribution": "trace"}


def replayed(times, prompts, sizes, memory, **others):
    server = {"kind": "tokens", "levels": 32, "memory": memory, **TIMES}
    trace = Trace(times=times, sizes=sizes, prompts=prompts)
    return Scenario(server=server, arrivals=TRACED, sizes=TRACED, trace=trace, **others)


def requests(seed, count, rate):
    random = np.random.default_rng(seed)
    times = np.concatenate(([0], random.exponential(1 / rate, count - 1).cumsum()))
    return times, random.integers(50, 900, count), random.integers(50, 700, count)


def play(scenario, level_of):
    """Steps through a whole replay, yielding the environment and each step's result."""
    env, left, step = SdLPSEnv(scenario, ["memory", "workload"]), len(scenario.trace.times), 0
    env.batch.supplies["pause_at"] = left
    env.reset(seed=0)
    while left:
        seen, *_, info = env.step(level_of(step))
        left, step = left - bool(env.departed_job or env.lost_job), step + 1
        yield env, seen, info


def step_by_step(times, prompts, sizes, memory, level):
    """Departure times and evictions from a scheduler that makes whole tokens, step by step."""
    coming, waiting, running = deque(range(len(times))), deque(), []
    holds, left, clock, evictions = list(prompts), {}, 0.0, 0
    while len(left) < len(times):
        while coming and times[coming[0]] <= clock:
            waiting.append(coming.popleft())
        held, jobs = sum(holds[job] for job in running), len(running)
        if waiting and jobs < level and held + holds[waiting[0]] + jobs + 1 <= memory:
            running.append(waiting.popleft())
            clock += TIMES["per_read"] * holds[running[-1]]
        elif not running:
            clock = times[coming[0]]
        elif held + jobs > memory:
            waiting.appendleft(running.pop())
            evictions += 1
        else:
            clock += TIMES["step_time"] + TIMES["per_job"] * jobs + TIMES["per_held"] * held
            for job in list(running):
                holds[job] += 1
                if holds[job] == prompts[job] + sizes[job]:
                    running.remove(job)
                    left[job] = clock
    return np.array([left[job] for job in range(len(times))]), evictions


@pytest.mark.parametrize(("memory", "level"), [(100_000, 32), (4000, 5), (4000, 32)])
def test_it_agrees_with_a_scheduler_that_makes_whole_tokens(memory, level):
    times, prompts, sizes = requests(memory + level, 600, 0.25)
    left, evictions = np.zeros(600), 0
    for env, _, info in play(replayed(times, prompts, sizes, memory), lambda step: level):
        evictions += info["event"] == Event.EVICTION
        if env.departed_job:
            left[env.departed_job.number] = info["clock"]
    plain, plain_evictions = step_by_step(times, prompts.tolist(), sizes.tolist(), memory, level)
    assert (left - times).mean() == pytest.approx((plain - times).mean(), rel=0.01)
    assert evictions == pytest.approx(plain_evictions, rel=0.1)
    assert (evictions > 50) == (memory == 4000)


def test_two_jobs_by_hand():
    server = {"kind": "tokens", "step_times": [1, 2], "per_held": 0, "per_read": 0.5, "memory": 20}
    trace = Trace(times=[0, 1, 1000], prompts=[4, 6, 1], sizes=[8, 7, 1])
    scenario = Scenario(server=server, arrivals=TRACED, sizes=TRACED, trace=trace)
    steps = [
        (i["event"].name, i["clock"], *s[:2], *s[3:5] * 20)
        for _, s, i in play(scenario, lambda _: 2)
    ]
    assert [step[0] for step in steps[:8]] == [
        *("ARRIVAL", "ARRIVAL", "READ", "READ", "EVICTION", "DEPARTURE", "READ", "DEPARTURE")
    ]
    by_hand = [  # The time, Z, Q, the free tokens, and those that the next job needs.
        (0, 0, 1, 20, 4),
        (1, 1, 1, 16, 6),
        (2, 1, 1, 16, 6),
        (5, 2, 0, 10, 0),
        (15, 1, 1, 11, 11),  # Each has made five. The second does not fit with two to spare.
        (18, 0, 1, 20, 11),
        (23.5, 1, 0, 9, 0),
        (25.5, 0, 0, 20, 0),
    ]
    np.testing.assert_allclose([step[1:] for step in steps[:8]], by_hand, atol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_memory_never_overflows_and_no_job_or_token_is_lost(seed):
    random, memory = np.random.default_rng(seed), 3000
    times, prompts, sizes = requests(seed, 150, 0.2 if seed < 2 else 0.5)
    prompts[7], sizes[9], sizes[11], prompts[13] = 5000, 5000, 0, 0
    order = ("oldest", "newest")[seed % 2]
    line = {"max_waiting": 10**4 if seed < 2 else seed, "timeout": 40, "order": order}
    scenario = replayed(times, prompts, sizes, memory, line=line if seed else None)
    prompts = prompts.clip(0, memory - 2)
    fitted = np.minimum(sizes, memory - 1 - prompts)
    levels, ended, seated, tokens, served = random.integers(1, 9, 5000), [], set(), 0.0, 0.0
    for env, seen, info in play(scenario, levels.__getitem__):
        jobs, queue = env.jobs_in_service, env.batch.queues[0]
        held = sum(prompts[job.number] + job.size - job.remaining for job in jobs)
        assert held <= memory + 1e-6
        assert seen[3] == pytest.approx(1 - held / memory, abs=1e-6)
        tokens += queue["speed"] * info["duration"]
        seated |= {job.number for job in jobs}
        if job := env.lost_job:
            assert job.number not in seated
        elif job := env.departed_job:
            assert job.size == pytest.approx(fitted[job.number])
            served += job.size
        ended += [job.number] if job else []
        assert len(ended) + seen[0] + seen[1] == queue["tail"]["index"]
    assert sorted(ended) == list(range(150))
    assert tokens == pytest.approx(served)


def test_a_lone_job_takes_the_integral_of_its_steps():
    scenario = replayed([0, 1e4], [1000, 1], [400, 1], 24_000)
    clocks = [info["clock"] for *_, info in play(scenario, lambda _: 1)]
    making = 400 * (0.035 + 0.00048 + 3.1e-7 * (1000 + 400 / 2))
    assert clocks[:3] == pytest.approx([0, 0.43, 0.43 + making])


def test_a_batch_and_a_copy_follow_the_single_environment():
    env, envs = SdLPSEnv("llm-chat", ["memory"]), SdLPSVectorEnv(2, "llm-chat", ["memory"])
    for each in (env, envs):
        each.reset(seed=3, options={"waiting": 60})
    events = set()
    for step in range(600):
        if step == 300:
            env = copy.deepcopy(env)
        one, many = env.step(256), envs.step([256, 256])
        assert (one[0].tolist(), one[1]) == (many[0][0].tolist(), many[1][0])
        events.add(one[4]["event"])
    assert {Event.READ, Event.EVICTION} <= events


def test_resampling_keeps_a_prompt_with_its_size():
    trace = Trace(times=range(50), sizes=range(1, 51), prompts=range(10, 510, 10))
    changes = {"trace": trace, "sizes": {"distribution": "resampled"}, "prompts": None}
    env = SdLPSEnv(load_scenario("llm-chat").replace(changes), ["memory", "workload"])
    for seed in range(5):
        seen, _ = env.reset(seed=seed, options={"waiting": 1})
        assert seen[4] * 24_000 == pytest.approx(10 * seen[5], rel=1e-5)


@pytest.mark.long
def test_an_interval_holds_the_events_of_its_steps():
    held = gymnasium.make("SdLPSInterval-v0", scenario="llm-chat", interval=500.0)
    env = SdLPSEnv("llm-chat")
    held.reset(seed=2), env.reset(seed=2)
    reward, cost, clock, jobs = held.step([1.0])[1], 0.0, 0.0, 0
    while clock < 500:
        seen, *_, info = env.step(256)
        cost += jobs * (min(info["clock"], 500) - clock)
        clock, jobs = info["clock"], seen[0] + seen[1]
    assert reward == pytest.approx(-cost / 500)
    assert held.unwrapped.totals.events == env.totals.events - 1


@pytest.mark.long
def test_a_load_test_finds_the_formula_until_memory_is_short():
    scenario = load_scenario("llm-chat")
    curve = measured_curve(scenario)
    assert curve[:8] == pytest.approx(scenario.rates[1:9], rel=0.02)
    assert 12 < curve.argmax() < 30 and curve[-1] < curve.max() < 0.95 * scenario.capacity
    assert shared_twin(scenario).rates[1:].tolist() == curve.tolist()
    with pytest.raises(InputError, match="a static level makes at best"):
        shared_twin(scenario.with_load(0.97))


@pytest.mark.long
def test_one_job_at_a_time_is_an_m_g_1_queue():
    changes = {"arrivals.rate": 0.05, "server.per_held": 0, "sizes.scv": 0.5, "prompts.scv": 0.5}
    found = simulate(load_scenario("llm-chat").replace(changes), TablePolicy.static(1, 256))
    reading, making = 0.43, 250 * 0.03548
    mean, variance = reading + making, 0.5 * (reading**2 + making**2)
    wait = 0.05 * (mean**2 + variance) / (2 * (1 - 0.05 * mean))
    assert abs(found.mean_sojourn - wait - mean) < found.mean_sojourn_half_width < 0.05
    first_token = found.estimate("mean_time_to_first_token")
    assert abs(first_token.value - wait - reading) < first_token.half_width


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"server.step_time": -1}, "server.step_time: must be greater than 0"),
        ({"server.per_read": None}, "server.per_read: is required for a tokens server"),
        ({"server.step_times": [1.0]}, "server.step_time: does not apply"),
        ({"server.rates": [1.0]}, "server.rates: does not apply to a tokens server"),
        ({"server.kind": "shared"}, "server.memory: does not apply to a shared server"),
        (
            {"server.memory": 900},
            "server.memory: holds 900 tokens, and the average job needs 1,250",
        ),
        ({"prompts": None}, "prompts: are required"),
        ({"prompts": TRACED}, "trace: is required"),
        ({"server": {"rates": [999.0]}}, "prompts: apply only to"),
        ({"arrivals.rate": 0.9}, "no level can carry this load"),
    ],
)
def test_bad_input_names_the_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        load_scenario("llm-chat").replace(changes)


def test_a_rendering_shows_the_memory():
    env = SdLPSEnv("llm-chat", ["memory"], {"waiting": 60}, render_mode="ansi")
    env.reset(seed=0)
    seen = [env.step(256)[0] for _ in range(40)][-1]
    assert seen[3] < 0.2 and f"memory={1 - seen[3]:.0%}" in env.render()


def test_jobs_that_hold_memory_start_in_the_line():
    with pytest.raises(InputError, match="must start as 'waiting'"):
        SdLPSEnv("llm-chat").reset(options={"in_service": 2})
