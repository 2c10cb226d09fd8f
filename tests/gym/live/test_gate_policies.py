"""What a gate shows its policy, and what it makes of the answers."""

import asyncio
import logging
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from virtual_time import run

from sdlps_baselines import SelfTuning, make_baseline
from sdlps_baselines.limiters import AIMD, Envoy, HillClimber
from sdlps_gym import CompiledPolicy, Event, Hold, InputError, SdLPSEnv, TablePolicy, load_scenario
from sdlps_gym.live import Gate, Overloaded

DATABASE = load_scenario("database")


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


class Recorder:
    """Keeps what it is shown, and admits everyone."""

    def __init__(self, *features):
        self.features, self.seen = features, []

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        self.seen.append(observation[0].tolist())
        return np.array([8]), None


def simulated(scenario, policy, steps):
    """Each event of a run: its time, the job that left, what was then seen, and the level."""
    env = SdLPSEnv(scenario, getattr(policy, "features", ()))
    level, state = policy.predict(env.reset(seed=3)[0])
    for _ in range(steps):
        seen, _, _, _, info = env.step(level)
        level, state = policy.predict(seen, state)
        left = env.departed_job.number if info["event"] == Event.DEPARTURE else None
        yield info["clock"], left, seen, max(int(level), 1)


def replay(events, policy, scenario, unit=1.0):
    """The gate's level, Z and Q after each of the same events."""
    clock, slots, tasks = Clock(), [], []
    gate = Gate(policy, scenario=scenario, max_waiting=len(events), clock=clock)

    async def play():
        states = []
        for time, left, *_ in events:
            clock.now = time * unit
            if left is None:
                slots.append(gate.slot())
                tasks.append(asyncio.create_task(slots[-1].__aenter__()))
            else:
                await tasks[left]
                slots[left].release()
            await asyncio.sleep(0)
            states.append((gate.level, gate.in_service, gate.waiting))
        return states

    return run(play())


def expected(events):
    for *_, seen, level in events:
        serving = max(seen[0], min(level, seen[0] + seen[1]))
        yield level, serving, seen[0] + seen[1] - serving


@pytest.mark.parametrize(
    "name", ["diffusion", "envoy", "vegas-untuned", "hill-climber", "self-tuning"]
)
def test_a_replayed_run_has_exactly_the_simulators_levels(name):
    scenario = DATABASE.replace({"time_unit": "s"})
    policy = make_baseline(name, scenario)
    events = list(simulated(scenario, policy, 4000))
    states = replay(events, policy, scenario)
    assert states == list(expected(events))
    levels, _, waiting = zip(*states, strict=True)
    assert len(set(levels)) > 2 and max(waiting) > 5


def test_an_agent_brings_its_own_scenario():
    from sdlps_agents import load_pretrained

    agent = load_pretrained("database")
    events = list(simulated(agent.scenario, agent.compiled(), 1000))
    assert replay(events, agent, None) == list(expected(events))


def test_every_visible_feature_is_shown_as_in_the_environment_and_in_its_unit_of_time():
    scenario = DATABASE.replace({"time_unit": "ms"})
    table = TablePolicy.static(8, scenario.max_level)
    table.features = ("system", "arrival_rate", "completions")
    events, recorder = list(simulated(scenario, table, 500)), Recorder(*table.features)
    replay(events, recorder, scenario, unit=1e-3)
    np.testing.assert_allclose(recorder.seen[1:], [e[2] for e in events], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("feature", ["last_event", "workload", "ages", "speed", "phase", "other"])
def test_a_feature_that_a_gate_cannot_see_is_refused_by_name(feature):
    with pytest.raises(InputError, match=f"feature '{feature}'"):
        Gate(Recorder("completions", feature), scenario=DATABASE)


def test_a_policy_that_decides_at_intervals_is_refused():
    policy = Recorder("completions")
    policy.hold = Hold()
    with pytest.raises(InputError, match="holds its level for an interval"):
        Gate(policy, scenario=DATABASE)


def test_a_scenario_is_asked_for_only_by_a_policy_that_needs_it():
    def by_proxy(seen):
        return 2 if seen[2] < 50 else 3

    assert Gate(by_proxy, scenario=DATABASE).level == Gate(lambda seen: seen[1] + 2).level == 2
    for policy in (by_proxy, Recorder("arrival_rate")):
        with pytest.raises(InputError, match="scenario: is required"):
            Gate(policy)
    with pytest.raises(InputError, match="time_unit"):
        Gate(Recorder("completions"), scenario=DATABASE.replace({"time_unit": "ticks"}))


class Remembers:
    """Reads one row, as a gate gives it, and acts on the proxy only after 100 events."""

    def predict(self, observation, state=None, **options):
        events, mean = state or (0, 0.0)
        mean += (observation[0, 2] - mean) / 10
        return np.array([2 if events > 100 and mean > 50 else 3]), (events + 1, mean)


@pytest.mark.parametrize(
    "policy",
    [
        lambda seen: 2 if seen[0] >= 2 and seen[2] > 1000 else 4,
        lambda seen: 150 if seen[0] > 150 and seen[2] > 1000 else 200,
        lambda seen: 2 if 0.01 < seen[2] < 0.5 else 4,
        lambda seen: [4, 4, 4 - (seen[2] > 9)][int(seen[0])],
        Remembers(),
    ],
)
def test_a_policy_that_reads_the_proxy_only_in_some_states_needs_a_scenario(policy):
    with pytest.raises(InputError, match="reads the workload proxy"):
        Gate(policy)


def test_chance_is_not_taken_for_reading_the_proxy():
    generator = np.random.default_rng(0)
    assert Gate(lambda seen: 2 + (generator.random() < 0.5)).level in (2, 3)


def test_gates_do_not_share_or_change_a_policys_memory():
    policy = make_baseline("aimd-untuned", DATABASE)
    before, gate = policy.memory.copy(), Gate(policy)
    for _ in range(50):
        with gate.slot():
            pass
    assert (policy.memory == before).all()


def test_a_subclass_is_run_by_its_own_predict():
    class Capped(CompiledPolicy):
        def predict(self, *arguments, **options):
            levels, state = super().predict(*arguments, **options)
            return np.minimum(levels, 2), state

    base = make_baseline("vegas-untuned", DATABASE)
    assert Gate(Capped(base.rule, base.settings, base.memory, base.features)).level == 2
    assert Gate(base).level > 2


@pytest.mark.parametrize("answer", [ZeroDivisionError, -1, 2.5, np.nan, None, "4", 10**6, [1, 2]])
def test_a_broken_policy_leaves_the_last_level_and_is_logged_once(answer, caplog):
    class Breaks:
        level = 3

        def predict(self, observation, **options):
            if self.level is ZeroDivisionError:
                raise ZeroDivisionError
            return self.level, None

    gate = Gate(policy := Breaks())
    policy.level = answer
    with gate.slot(), gate.slot(), gate.slot():
        assert (gate.level, gate.in_service) == (3, 3)
    assert [record.levelno for record in caplog.records] == [logging.ERROR]
    policy.level = 0
    with gate.slot():
        assert gate.level == 1


def serve(gate, clock, error=None):
    with suppress(OSError), gate.slot():
        clock.now += 0.5
        if error:
            raise error


def test_a_failure_is_no_completion():
    clock, recorder = Clock(), Recorder("completions")
    gate = Gate(recorder, clock=clock)
    serve(gate, clock, OSError)
    serve(gate, clock)
    assert [seen[3:] for seen in recorder.seen[-3:]] == [[0.5, -1], [0, -1], [0.5, 0.5]]


def crowd(limiter, latency, fails, requests, error=None):
    """The level and the failure of each request of 64 busy clients; ``latency(number, Z)``."""

    async def play():
        gate = Gate(limiter.policy(), clock=asyncio.get_running_loop().time)
        numbers, spread, rows = iter(range(requests)), np.random.default_rng(0), []

        async def client():
            for number in numbers:
                async with gate.slot() as slot:
                    seconds = latency(number, gate.in_service)
                    await asyncio.sleep(seconds * spread.uniform(1, 1.2))
                    rows.append((gate.level, fails(seconds)))
                    if fails(seconds):
                        slot.fail(error)

        await asyncio.gather(*(client() for _ in range(64)))
        return np.transpose(rows)

    return run(play())


LIMITERS = pytest.mark.parametrize(
    "limiter",
    [
        AIMD(initial=4, highest=32, timeout=0.2),
        Envoy(highest=32),
        HillClimber(highest=32),
        SelfTuning(highest=32),
    ],
    ids=lambda limiter: type(limiter).__name__,
)


@LIMITERS
def test_a_limiter_recovers_when_every_request_times_out(limiter):
    def latency(number, serving):  # After a while, any level above 12 runs into the time-out.
        return 0.01 if number < 1000 else min(0.01 * max(serving / 4, 1) ** 4, 0.9)

    _, failures = crowd(limiter, latency, lambda seconds: seconds == 0.9, 4000, TimeoutError())
    assert failures[1000:1020].all() and failures[-1000:].mean() < 0.5


@LIMITERS
def test_quick_refusals_do_not_look_like_a_fast_server(limiter):
    failing, _ = crowd(limiter, lambda *_: 1e-4, lambda _: True, 1000, Overloaded())
    assert failing[-500:].max() == 1


def test_the_gate_loads_no_heavy_library():
    code = "import sys, sdlps_gym.live; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"numba", "torch", "matplotlib", "httpx", "uvicorn"}.intersection(loaded) == {"numba"}
