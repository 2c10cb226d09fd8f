"""The compiled entry points of the environments."""

import math
from typing import Any

import numpy as np

from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.compiling.jit import at, inline, kernel
from sdlps_gym.engine.line import join
from sdlps_gym.engine.memory import fetch_ahead
from sdlps_gym.engine.observation import observe
from sdlps_gym.engine.records import BLOCK, Pool, Queue, Record, Records, Slots, Supply
from sdlps_gym.engine.sampling import bits, draw, draw_block
from sdlps_gym.engine.transition import serve, transition

GROUP = 128
"""Queues whose totals are summed together, on one thread, so that threads change no rounding."""


@inline
def _rewind(supply: Supply, pool: Pool, cursor: Record, index: int) -> None:
    cursor.index, cursor.drawn, cursor.phase, cursor.phase_end = index, index & -BLOCK, -1, 0.0
    for place in range(BLOCK):
        cursor.times[place] = 0.0
    draw_block(supply, pool, cursor)


@inline
def _restart(
    queue: Queue,
    row: Slots,
    supply: Supply,
    pool: Pool,
    key: int,
    remaining: Floats,
    waiting: int,
) -> None:
    supply.gaps.key, supply.sizes.key = bits(np.uint64(key), 1), bits(np.uint64(key), 2)
    supply.schedule.key = bits(np.uint64(key), 3)
    queue.serving = queue.level = queue.steps = queue.event = queue.missed = queue.seat = 0
    queue.clock = queue.virtual = queue.work = queue.duration = 0.0
    queue.waiting, queue.recent_rate = 0, queue.system[0]
    for place in range(len(row)):
        row[place].seat = place

    _rewind(supply, pool, queue.tail, 0)
    _rewind(supply, pool, queue.head, 0 if queue.line else -waiting)
    for index in range(-waiting, 0):
        size = draw(supply, supply.sizes, pool, index)
        if pool is not None and queue.line:
            join(queue, supply, pool, index, size)
        queue.waiting += 1
        queue.work += size
    index = -waiting
    for place in range(len(remaining)):
        index -= 1
        size = remaining[place]
        while math.isnan(size):
            drawn = draw(supply, supply.sizes, pool, index)
            if drawn > 0:  # A job found in service has work left.
                size = drawn
            else:
                index -= 1
        serve(queue, row, index, size, 0.0)
        queue.work += size


@kernel
def restart(
    queues: Records,
    slots: Slots,
    supplies: Records,
    pool: Pool,
    layout: Ints | None,
    rows: Ints,
    keys: Ints,
    remaining: Floats,
    waiting: int,
    observations: Any,
) -> None:
    """Start and observe these queues, with ``remaining`` sizes in service (NaN: draw one)."""
    for place in range(len(rows)):
        i = rows[place]
        _restart(queues[i], slots[i], supplies[i], pool, keys[place], remaining, waiting)
        observe(queues[i], slots[i], layout, observations[place])


@kernel
def step_one(
    queues: Records,
    slots: Slots,
    supplies: Records,
    pool: Pool,
    layout: Ints | None,
    level: int,
    out: Any,
) -> tuple[float, float, float, float, int]:
    """Step the first queue; return its reward, job-time, duration, clock and event."""
    queue = queues[0]
    transition(queue, slots[0], supplies[0], pool, level)
    observe(queue, slots[0], layout, out)
    return -queue.cost, queue.job_time, queue.duration, queue.clock, queue.event


@kernel
def step_all(
    queues: Records,
    slots: Slots,
    supplies: Records,
    pool: Pool,
    layout: Ints | None,
    levels: Ints,
    step_limits: Ints,
    observations: Any,
    figures: Floats,
    events: Any,
    truncated: Any,
    totals: Floats,
    first: int,
    stop: int,
) -> int:
    """Step these groups' queues that are within their episode, and count those that reach its end.

    The rows of ``figures`` are the rewards, durations and clocks. A group's row of ``totals`` gains
    the job-time, the time and the events. The groups are taken from ``first`` towards ``stop``,
    which may be the lower. If any level of any group is out of range, nothing moves and the result
    is -1.
    """
    highest = at(0)
    for level in levels:
        highest = max(highest, at(level))  # A negative one looks huge.
    if highest >= at(slots.shape[1]):
        return -1
    ended = 0
    for group in range(first, stop, 1 if first < stop else -1):
        job_time, time, stepped = 0.0, 0.0, 0
        for place in range(group * GROUP, min((group + 1) * GROUP, len(queues))):
            fetch_ahead(queues, slots, supplies, place)
            i = at(place)
            queue = queues[i]
            if queue.steps == step_limits[i]:
                figures[0, i] = figures[1, i] = figures[2, i] = events[i] = 0
                truncated[i] = False
                continue
            transition(queue, slots[i], supplies[i], pool, levels[i])
            observe(queue, slots[i], layout, observations[i])
            figures[0, i], figures[1, i] = -queue.cost, queue.duration
            figures[2, i], events[i] = queue.clock, queue.event
            queue.steps += 1
            truncated[i] = queue.steps == step_limits[i]
            ended += truncated[i]
            job_time, time, stepped = job_time + queue.job_time, time + queue.duration, stepped + 1
        totals[group, 0] += job_time
        totals[group, 1] += time
        totals[group, 2] += stepped
    return ended
