"""On a server with no limit of its own, the gate serves nearly all that no gate would."""

import asyncio
import random
from contextlib import suppress
from typing import NamedTuple

import pytest
from gate_cases import learner, tuning
from virtual_time import now, run

from sdlps_gym.live import Gate, Overloaded

ENDS = (404, 429, 500, 502, 503, 504, 529, KeyError, TimeoutError, ConnectionResetError, "cancel")
PHASES, CALM = 4, 20  # of trouble; and the calls' time after them, of which the last half counts


class Request(NamedTuple):
    gap: float
    seconds: float
    end: object


def traffic(rng):
    """Phases with random shares of random ends, and then only good answers. A call takes 1."""
    busy = rng.choice([0.3, 2, 8, 20])
    shape = rng.choice([lambda: rng.expovariate(1), lambda: rng.uniform(0.5, 1.5)])
    phases = []
    for _ in range(PHASES):
        kinds = [
            (rng.choice(ENDS), rng.choice([0.01, 0.2, 1, 2])) for _ in range(rng.randint(1, 3))
        ]
        share, count = rng.choice([0.01, 0.05, 0.2, 0.5, 0.9, 1]), int(rng.uniform(10, 30) * busy)
        phase = []
        for _ in range(count + 50):
            end, seconds = rng.choice(kinds) if rng.random() < share else (200, 1)
            phase.append(Request(rng.expovariate(busy), seconds * shape(), end))
        for _ in range(rng.choice([0, 0, 1, 3])):  # Downloads, some of which outlast the test.
            phase.insert(rng.randrange(len(phase)), Request(0, rng.choice([30, 3000]), 200))
        phases += phase
    calm = [Request(rng.expovariate(busy), shape(), 200) for _ in range(int(CALM * busy) + 40)]
    return phases, calm


async def play(policy, requests, unit, order):
    """For each request, whether it was admitted."""
    gate = Gate(policy, max_waiting=200, timeout=4 * unit, order=order, clock=now)
    admitted = [False] * len(requests)

    async def send(place, request):
        with suppress(Overloaded, KeyError, OSError):
            cancels = request.end == "cancel"
            async with asyncio.timeout(None) as patience, gate.slot() as slot:
                admitted[place] = True
                if cancels:
                    patience.reschedule(now() + request.seconds * unit)
                await asyncio.sleep((request.seconds + cancels) * unit)
                if isinstance(request.end, type):
                    raise request.end
                slot.answered(request.end)

    async with asyncio.TaskGroup() as group:
        for place, request in enumerate(requests):
            await asyncio.sleep(request.gap * unit)
            group.create_task(send(place, request))
    return admitted


def shares_served(policy, seed):
    """Of the good requests, and of the last half of the calm."""
    rng = random.Random(seed)
    phases, calm = traffic(rng)
    unit, order = rng.choice([0.01, 0.5, 20]), rng.choice(["oldest", "newest"])
    admitted = run(play(policy(128), phases + calm, unit, order))
    good = [was for was, each in zip(admitted, phases + calm, strict=True) if each.end == 200]
    last = admitted[-len(calm) // 2 :]
    return sum(good) / len(good), sum(last) / len(last)


SEEDS = pytest.mark.parametrize(
    "seeds", [range(8), pytest.param(range(8, 300), marks=pytest.mark.long)], ids=["few", "many"]
)


@SEEDS
def test_whatever_ends_requests_have_the_gate_serves_and_goes_back_to_serving(seeds):
    shares = {seed: shares_served(learner, seed) for seed in seeds}
    assert {seed: each for seed, each in shares.items() if each[0] < 0.9 or each[1] < 0.98} == {}
    assert sum(good for good, _ in shares.values()) >= 0.99 * len(shares)


@SEEDS
def test_so_does_the_guides_gate_on_average(seeds):
    """Its limiter may choose too low a level by itself, where few requests finish."""
    good, last = zip(*(shares_served(tuning, seed) for seed in seeds), strict=True)
    assert min(sum(good), sum(last)) >= 0.98 * len(seeds)
