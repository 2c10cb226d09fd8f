"""What a gate costs a request."""

import asyncio
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from sdlps_baselines import make_baseline
from sdlps_gym import (
    Policy,
    TablePolicy,
)
from sdlps_gym.live import Gate
from timing.rows import Row, seconds, side_by_side
from timing.simulation import LEVEL


def slot_cost(slot: Callable[[], Any], requests: int = 50_000) -> float:
    """Microseconds to take a free slot and give it back, in an asyncio task."""

    async def serve() -> None:
        for _ in range(requests):
            async with slot():
                pass

    return seconds(lambda: asyncio.run(serve())) / requests * 1e6


def gate_kilobytes(policy: Policy, requests: int) -> float:
    """The most memory that a new gate holds over so many requests."""
    tracemalloc.start()
    slot_cost(Gate(policy).slot, requests)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e3


def gate(rounds: int) -> Iterator[Row]:
    """A gate's slot against a semaphore's, and its memory."""
    semaphore, tuning = asyncio.Semaphore(LEVEL), make_baseline("self-tuning", "database")
    for label, policy, most in (
        ("a table", TablePolicy.static(LEVEL, LEVEL), 10),
        ("self-tuning", tuning, 10),
    ):
        ours, theirs = partial(slot_cost, Gate(policy).slot), partial(slot_cost, lambda: semaphore)
        pairs = side_by_side(ours, theirs, rounds)
        yield Row(f"A gate's slot under {label} / asyncio.Semaphore", "µs", pairs, most=most)
    pairs = [(gate_kilobytes(tuning, 10**6), gate_kilobytes(tuning, 10**5))]
    yield Row("A gate's memory over a million requests / 100,000", "kB", pairs, most=1)
