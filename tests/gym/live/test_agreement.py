"""Fed the same jobs, the gate and the simulator refuse, time out and serve the very same ones."""

import asyncio
import itertools
from collections import Counter

import numpy as np
import pytest
from virtual_time import now, run

from sdlps_baselines import make_baseline
from sdlps_gym import Event, Scenario, SdLPSEnv, Trace
from sdlps_gym.live import Gate, Overloaded


class Restless:
    """Its level depends on all events so far, so one out of place changes all that follows."""

    def predict(self, observation, state=None, **options):
        serving, waiting = np.ravel(observation)[:2]
        state = (31 * (state or 0) + 7 * int(serving) + int(waiting) + 1) % 1009
        return np.array(1 + state % 4), state


def simulated(scenario, policy, jobs):
    """What became of each of the first jobs, and when; and the times of all arrivals until then."""
    env, fates, times = SdLPSEnv(scenario, getattr(policy, "features", ())), {}, []
    level, state = policy.predict(env.reset(seed=0)[0])
    while len(fates) < jobs:
        seen, *_, info = env.step(level)
        level, state = policy.predict(seen, state)
        if info["event"] == Event.ARRIVAL:
            times.append(info["clock"])
        elif (job := env.departed_job or env.lost_job).number < jobs:
            fates[job.number] = info["event"], info["clock"]
    return [fates[job] for job in range(jobs)], times


class Server:
    """Processor sharing, with each job's remaining work kept in the plainest way."""

    def __init__(self, rates):
        self.rates, self.left, self.since, self.timer = rates, {}, 0.0, None

    def change(self, start=None, size=0.0, end=None):
        for slot in self.left:
            self.left[slot] -= (now() - self.since) * self.share()
        self.since = now()
        if self.timer:
            self.timer.cancel()
        if start:
            self.left[start] = size
        else:
            del self.left[end]
            end()
        if self.left:
            first = min(self.left, key=self.left.get)
            wait = self.left[first] / self.share()
            self.timer = asyncio.get_running_loop().call_later(wait, self.change, None, 0, first)

    def share(self):
        return self.rates[len(self.left)] / len(self.left)


async def gated(scenario, policy, times, sizes):
    gate = Gate(policy, scenario=scenario, clock=now, **scenario.line.model_dump())
    server = Server(scenario.rates)

    async def request(size):
        try:
            async with gate.slot() as slot:
                done = asyncio.Event()
                server.change(lambda: (slot.release(), done.set()), size)
                await done.wait()
        except Overloaded as error:
            return Event.REFUSAL if "full" in str(error) else Event.TIMEOUT, now()
        return Event.DEPARTURE, now()

    requests = []
    for time, size in zip(times, itertools.cycle(sizes)):  # A trace starts again at its end.
        await asyncio.sleep(time - now())
        for _ in range(9):  # At one instant, an arrival goes last.
            await asyncio.sleep(0)
        requests.append(asyncio.create_task(request(size)))
    return await asyncio.gather(*requests)


def compare(name, rates, gaps, sizes, **line):
    """How many jobs met each fate, once both have agreed on every one."""
    scenario = Scenario(
        server={"rates": rates},
        arrivals={"distribution": "trace"},
        sizes={"distribution": "trace"},
        trace=Trace(times=np.cumsum(gaps), sizes=sizes),
        line=line,
    )
    policy = Restless() if name == "restless" else make_baseline(name, scenario)
    fates, times = simulated(scenario, policy, len(sizes))
    found = run(gated(scenario, policy, times, sizes))[: len(sizes)]
    assert [event for event, _ in found] == [event for event, _ in fates]
    np.testing.assert_allclose(found, fates, rtol=0, atol=1e-6)
    return Counter(event for event, _ in fates)


ORDERS = pytest.mark.parametrize("order", ["oldest", "newest"])


@ORDERS
@pytest.mark.parametrize("name", ["static:3", "restless", "envoy", "self-tuning"])
@pytest.mark.parametrize(("seed", "room", "timeout"), [(0, 5, 2.0), (1, 0, None), (2, 2, 1.0)])
def test_both_lose_and_serve_the_same_jobs(order, name, seed, room, timeout):
    random, rates = np.random.default_rng(seed), [1, 1.6, 1.9, 2, 1.9, 1.7, 1.5, 1.3]
    gaps, sizes = random.exponential([np.tile(np.repeat([1, 0.25], 75), 3), np.ones(450)])
    fates = compare(name, rates, gaps, sizes, max_waiting=room, timeout=timeout, order=order)
    assert len(fates) == 2 + bool(timeout)


@ORDERS
@pytest.mark.parametrize(("seed", "timeout"), [(0, 1.0), (1, 2.0), (2, 3.0)])
def test_they_agree_when_events_fall_on_one_instant(order, seed, timeout):
    random = np.random.default_rng(seed)
    # The first job comes after the mean gap, which is whole too, so that nothing is rounded.
    gaps, sizes = [1, *random.permutation([0, 1, 2] * 100)], random.integers(1, 4, 301)
    fates = compare("static:1", [1], gaps, sizes, max_waiting=2, timeout=timeout, order=order)
    assert len(fates) == 3
