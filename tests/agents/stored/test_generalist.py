"""The shipped agents for all servers: on servers, in a gate, and with none of the heavy imports."""

import asyncio
import random
import subprocess
import sys
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
from virtual_time import now, run

from sdlps_agents import load_generalist, resolve_settings
from sdlps_baselines.hindsight import best_in_hindsight
from sdlps_cli.policies import resolve_policy
from sdlps_gym import InputError, load_scenario, random_server, seeds, surging_server
from sdlps_gym.live import Gate, Overloaded
from sdlps_gym.simulation.episodes import CompiledEpisodes

OBJECTIVES = {"jobs": "unseen", "missed": "overload"}


@pytest.mark.parametrize(("objective", "suite"), OBJECTIVES.items())
def test_each_objective_has_an_agent_from_todays_preset(objective, suite):
    agent = load_generalist(highest=40, objective=objective)
    assert agent.finished and agent.settings == resolve_settings(suite)
    assert (agent.max_level, agent.features, agent.objective) == (40, ("completions",), objective)


def test_shipped_agents_load_and_run_a_gate_without_the_heavy_libraries():
    code = (
        "import sys; sys.modules.update(dict.fromkeys(['torch', 'stable_baselines3', 'scipy']));"
        "import sdlps_agents as a; from sdlps_gym.live import Gate; a.load_pretrained('bursty');"
        "print(Gate(a.load_generalist(highest=1)).level)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "1\n"


def test_the_name_takes_the_scenarios_objective_and_levels():
    database = load_scenario("database")
    agent = resolve_policy("generalist", database)
    assert (agent.objective, agent.max_level) == ("jobs", database.max_level)
    assert resolve_policy("generalist", surging_server(0)).objective == "missed"
    assert resolve_policy("generalist,objective=missed", database).objective == "missed"
    for name in ("generalist,objective=speed", "generalist,hold=true"):
        with pytest.raises(InputError, match="is unknown"):
            resolve_policy(name, database)


@pytest.mark.parametrize("highest", [0, 5000, 2.5, None])
def test_a_bad_highest_level_is_refused(highest):
    with pytest.raises(InputError, match=r"^highest: "):
        load_generalist(highest)


@pytest.mark.parametrize("changing", [False, True])
def test_it_is_mostly_near_the_best_level_in_hindsight(changing):
    agent, scores = load_generalist(256), []
    for seed in (seeds.derive("validation", 1000 + i) for i in range(5)):
        server = random_server(seed, changing)
        job_time, time = CompiledEpisodes(server, agent.features).play([agent], [seed], 30_000)
        scores.append((job_time / time).item() / best_in_hindsight(server, seed, 30_000).mean_jobs)
    assert np.median(scores) < 1.2  # The suites measure the worst cases, on far longer runs.


class Service:
    """Eight cores that answer 800 calls a second, and lose speed when they have more calls."""

    def __init__(self, objective, seed=0, **line):
        self.gate = Gate(load_generalist(256, objective), clock=now, **line)
        self.random, self.busy, self.answered, self.failing = random.Random(seed), 0, 0, 0.0

    async def call(self):
        with suppress(Overloaded, ConnectionError):
            async with self.gate.slot():
                self.busy += 1
                crowd = max(self.busy / 8, 1)
                await asyncio.sleep(self.random.expovariate(100) * crowd * (0.7 + 0.3 * crowd))
                self.busy -= 1
                if self.random.random() < self.failing:
                    raise ConnectionError
                self.answered += 1

    async def offer(self, calls, rate):
        """The share of these calls that are answered, and how many a second."""
        began, before, tasks = now(), self.answered, []
        for _ in range(calls):
            tasks.append(asyncio.create_task(self.call()))
            if rate:
                await asyncio.sleep(self.random.expovariate(rate))
        await asyncio.gather(*tasks)
        return (self.answered - before) / calls, (self.answered - before) / (now() - began)


@pytest.fixture(scope="module", params=OBJECTIVES)
def batch_paces(request):
    async def play(seed):
        service, paces = Service(request.param, seed, max_waiting=5000), []
        for _ in range(3):
            await asyncio.sleep(3600)
            paces.append((await service.offer(1500, 0))[1])
        return paces

    return np.array([run(play(seed)) for seed in range(3)])


def test_batches_after_idle_spells_take_under_twice_the_least_time(batch_paces):
    assert batch_paces.min() > 800 / 2


@pytest.mark.xfail(reason="a batch ends before the agent has found the peak", strict=True)
def test_batches_drain_near_the_peak_speed(batch_paces):
    assert batch_paces.min() > 0.75 * 800


@cache
def mornings(objective, night):
    """By seed, the shares answered of the first calls after so many quiet ones, and of the next."""

    async def play(seed):
        service = Service(objective, seed, max_waiting=30, order="newest")
        await service.offer(night, 0.01)
        return [(await service.offer(1500, 560))[0] for _ in range(2)]

    return np.array([run(play(seed)) for seed in range(3)])


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("night", [300, 2000])
def test_a_gate_recovers_from_a_quiet_night(objective, night):
    assert mornings(objective, night)[:, 1].min() > 0.97


LATE = pytest.mark.xfail(reason="it refuses about 4% of the first calls", strict=True)


@pytest.mark.parametrize(
    ("objective", "night"),
    [pytest.param("jobs", 300, marks=LATE), ("jobs", 2000), ("missed", 300), ("missed", 2000)],
)
def test_a_gate_is_ready_at_once_after_a_quiet_night(objective, night):
    assert mornings(objective, night)[:, 0].min() > 0.97


@cache
def surge_and_outage(objective):
    """The answers a second in a surge, and the share that are answered after an outage."""

    async def play():
        service = Service(objective, max_waiting=30, order="newest")
        await service.offer(1500, 560)
        _, pace = await service.offer(3000, 2000)
        service.failing = 1.0
        await service.offer(300, 560)
        service.failing = 0.0
        return pace, (await service.offer(1500, 560))[0]

    return run(play())


UNTRAINED = pytest.mark.xfail(reason="it takes a short, full line for a short queue", strict=True)


@pytest.mark.parametrize("objective", [pytest.param("jobs", marks=UNTRAINED), "missed"])
def test_a_gate_holds_through_a_surge(objective):
    assert surge_and_outage(objective)[0] > 0.75 * 800


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_gate_recovers_from_a_surge_and_an_outage(objective):
    assert surge_and_outage(objective)[1] > 0.97
