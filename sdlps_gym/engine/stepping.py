"""The compiled entry points of the environments."""

import math
from collections.abc import Callable
from typing import Any

from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.compiling.jit import at, kernel
from sdlps_gym.engine import arrivals, line
from sdlps_gym.engine.memory import fetch_ahead
from sdlps_gym.engine.observation import observe
from sdlps_gym.engine.records import Parts, Queue, Records, Slots, Supply
from sdlps_gym.engine.servers import for_each_kind
from sdlps_gym.engine.transition import transition

GROUP = 128
"""Queues whose totals are summed together, on one thread, so that threads change no rounding."""


@for_each_kind
def _restart(server: Any) -> Callable[..., None]:
    def begin(
        queue: Queue,
        row: Slots,
        supply: Supply,
        parts: Parts,
        key: int,
        remaining: Floats,
        waiting: int,
    ) -> None:
        arrivals.seed(supply, key)
        queue.serving = queue.waiting = queue.returned = queue.level = queue.steps = 0
        queue.event = queue.missed = queue.seat = 0
        queue.clock = queue.virtual = queue.work = queue.duration = 0.0
        queue.recent_rate = queue.system[0]
        for place in range(len(row)):
            row[place].seat = place
        server.clear(queue, row)

        arrivals.rewind(supply, parts, queue.tail, 0)
        arrivals.rewind(supply, parts, queue.head, 0 if queue.line else -waiting)
        for index in range(-waiting, 0):
            line.join(queue, supply, parts, index, arrivals.size_of(supply, parts, index))
        index = -waiting
        for place in range(len(remaining)):
            index -= 1
            size = remaining[place]
            while math.isnan(size):
                drawn = arrivals.size_of(supply, parts, index)
                if drawn > 0:  # A job found in service has work left.
                    size = drawn
                else:
                    index -= 1
            server.admit(queue, row, supply, parts, index, size, 0.0)
            queue.work += size

    return begin


@kernel
def restart(
    queues: Records,
    slots: Slots,
    supplies: Records,
    parts: Parts,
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
        _restart(queues[i], slots[i], supplies[i], parts, keys[place], remaining, waiting)
        observe(queues[i], slots[i], supplies[i], parts, layout, observations[place])


@kernel
def step_one(
    queues: Records,
    slots: Slots,
    supplies: Records,
    parts: Parts,
    layout: Ints | None,
    level: int,
    out: Any,
) -> tuple[float, float, float, float, int]:
    """Step the first queue; return its reward, job-time, duration, clock and event."""
    queue = queues[0]
    transition(queue, slots[0], supplies[0], parts, level)
    observe(queue, slots[0], supplies[0], parts, layout, out)
    return -queue.cost, queue.job_time, queue.duration, queue.clock, queue.event


@kernel
def step_all(
    queues: Records,
    slots: Slots,
    supplies: Records,
    parts: Parts,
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
            transition(queue, slots[i], supplies[i], parts, levels[i])
            observe(queue, slots[i], supplies[i], parts, layout, observations[i])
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
