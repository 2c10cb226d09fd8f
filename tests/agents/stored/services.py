"""Two services with one curve behind a gate, in virtual time."""

import asyncio
import random
from contextlib import suppress
from functools import partial

from virtual_time import now

from sdlps_gym.live import Gate, Overloaded
from stand_in import SharedServer

PEAK = 800


def speed(calls):
    """Eight cores answer 800 calls a second, and lose speed when they have more calls."""
    return PEAK * min(calls / 8, 1) / (0.7 + 0.3 * max(calls / 8, 1))


class Service:
    """A call's time is fixed by the crowd that it meets on entering, which the model is not."""

    def __init__(self, policy, seed, **line):
        self.gate = Gate(policy, clock=now, **line)
        self.random, self.busy, self.answered, self.failing = random.Random(seed), 0, 0, 0.0

    async def work(self):
        self.busy += 1
        await asyncio.sleep(self.random.expovariate(speed(self.busy) / self.busy))
        self.busy -= 1

    async def call(self):
        with suppress(Overloaded, ConnectionError):
            async with self.gate.slot():
                await self.work()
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

    async def surge(self, calls):
        """The answers a second to so many calls at 2.5 times the peak, after a calm spell."""
        await self.offer(1500, 0.7 * PEAK)
        return (await self.offer(calls, 2.5 * PEAK))[1]


class SharingService(Service):
    """The calls in service share the speed from moment to moment, as the model has it."""

    def __init__(self, policy, seed, **line):
        super().__init__(policy, seed, **line)
        self.work = SharedServer(speed, partial(self.random.expovariate, 1)).request
