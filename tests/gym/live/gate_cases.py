"""Policies and traffic for the tests of the gate's cap, in virtual time."""

import asyncio

import pytest
from virtual_time import now

from sdlps_baselines import SelfTuning
from sdlps_gym import TablePolicy
from sdlps_gym.live import Overloaded


def learner(level):
    """A policy that the gate takes for a learner, and that never moves, so that the cap shows."""
    policy = TablePolicy.static(level, highest := max(level, 64))
    policy.features, policy.max_level = ("completions",), highest
    return policy


def tuning(highest):
    return SelfTuning(highest=highest).policy()


POLICIES = pytest.mark.parametrize("policy", [learner, tuning])


async def offer(gate, work, phases, rng):
    """Poisson requests at each (rate, seconds). Gives each one's start, and its time or None."""
    rows = []

    async def request(start):
        try:
            async with gate.slot() as slot:
                await work(slot)
            rows.append((start, now() - start))
        except Overloaded:
            rows.append((start, None))

    async with asyncio.TaskGroup() as group:
        for rate, seconds in phases:
            until = now() + seconds
            while now() < until:
                await asyncio.sleep(rng.expovariate(rate))
                group.create_task(request(now()))
    return rows


def refused(rows, since):
    times = [time for start, time in rows if start >= since]
    return times.count(None) / len(times)
