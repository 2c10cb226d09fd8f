"""The compiled entry points of the environments."""

from typing import Any

import numpy as np

from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.engine.jit import inline, kernel
from sdlps_gym.engine.observation import observe
from sdlps_gym.engine.records import BLOCK, Queue, Record, Records, Slots
from sdlps_gym.engine.sampling import bits, draw, draw_block
from sdlps_gym.engine.transition import serve, transition


@inline
def _rewind(queue: Queue, pool: Floats, cursor: Record, index: int) -> None:
    cursor.index, cursor.drawn, cursor.phase, cursor.phase_end = index, index & -BLOCK, -1, 0.0
    for place in range(BLOCK):
        cursor.times[place] = 0.0
    draw_block(queue, pool, cursor)


@kernel
def restart(
    queues: Records,
    slots: Slots,
    pool: Floats,
    layout: Ints,
    i: int,
    key: int,
    remaining: Floats,
    waiting: int,
    out: Any,
) -> None:
    """Start queue i afresh, with ``remaining`` sizes in service (NaN: draw one), and observe it."""
    queue, row = queues[i], slots[i]
    queue.gaps.key, queue.sizes.key = bits(np.uint64(key), 1), bits(np.uint64(key), 2)
    queue.schedule.key = bits(np.uint64(key), 3)
    queue.serving = queue.level = queue.steps = queue.event = queue.seat = 0
    queue.clock = queue.virtual = queue.work = queue.duration = 0.0
    queue.waiting, queue.recent_rate = waiting, queue.system[0]
    for place in range(len(row)):
        row[place].seat = place

    _rewind(queue, pool, queue.tail, 0)
    _rewind(queue, pool, queue.head, -waiting)
    for index in range(-waiting, 0):
        queue.work += draw(queue, queue.sizes, pool, index)
    index = -waiting
    for place in range(len(remaining)):
        index -= 1
        size = remaining[place]
        while np.isnan(size):
            drawn = draw(queue, queue.sizes, pool, index)
            if drawn > 0:  # A job found in service has work left.
                size = drawn
            else:
                index -= 1
        serve(queue, row, index, size, 0.0)
        queue.work += size
    observe(queue, row, layout, out)


@kernel
def step_one(
    queues: Records, slots: Slots, pool: Floats, layout: Ints, level: int, out: Any
) -> tuple[float, float, float, int]:
    """Step the first queue; return its reward, duration, clock and event."""
    queue = queues[0]
    transition(queue, slots[0], pool, level)
    observe(queue, slots[0], layout, out)
    return -queue.job_time, queue.duration, queue.clock, queue.event


@kernel
def step_all(
    queues: Records,
    slots: Slots,
    pool: Floats,
    layout: Ints,
    levels: Ints,
    step_limits: Ints,
    observations: Any,
    figures: Floats,
    events: Any,
    truncated: Any,
    totals: Floats,
) -> int:
    """Step each queue that is within its episode, and count those that are then at its end.

    The rows of ``figures`` are the rewards, durations and clocks. If any level is out of range,
    nothing moves and the result is -1. ``totals`` gains the job-time, the time and the events.
    """
    for i in range(len(queues)):
        if not 0 <= levels[i] < slots.shape[1]:
            return -1
    ended, job_time, time, stepped = 0, 0.0, 0.0, 0
    for i in range(len(queues)):
        queue = queues[i]
        if queue.steps == step_limits[i]:
            figures[0, i] = figures[1, i] = figures[2, i] = events[i] = 0
            truncated[i] = False
            continue
        transition(queue, slots[i], pool, levels[i])
        observe(queue, slots[i], layout, observations[i])
        figures[0, i], figures[1, i], figures[2, i] = -queue.job_time, queue.duration, queue.clock
        events[i] = queue.event
        queue.steps += 1
        truncated[i] = queue.steps == step_limits[i]
        ended += truncated[i]
        job_time, time, stepped = job_time + queue.job_time, time + queue.duration, stepped + 1
    totals[0] += job_time
    totals[1] += time
    totals[2] += stepped
    return ended
