"""The one transition of the queue: admit up to a level, then run to the next event.

Every job in service gains service at the same speed, so one virtual clock counts it for all, and a
job leaves when that clock reaches its mark. No event touches more than a heap path of jobs.
"""

import math
from typing import Any

from sdlps_gym.engine.jit import inline
from sdlps_gym.engine.records import Event
from sdlps_gym.engine.sampling import next_job

ARRIVAL, DEPARTURE = int(Event.ARRIVAL), int(Event.DEPARTURE)
_REBASE_AFTER = 1024.0  # mean sizes


@inline
def serve(queue: Any, slots: Any, index: int, size: float, arrived: float) -> None:
    """Put one job into service."""
    place = queue.serving
    queue.serving = place + 1
    seat, mark = slots[place].seat, queue.virtual + size
    job = slots[seat]
    job.index, job.size, job.arrived, job.admitted = index, size, arrived, queue.clock
    while place > 0:
        parent = (place - 1) >> 1
        if slots[parent].mark <= mark:
            break
        slots[place].mark, slots[place].seat = slots[parent].mark, slots[parent].seat
        place = parent
    slots[place].mark, slots[place].seat = mark, seat


@inline
def _release(queue: Any, slots: Any) -> None:
    """Take the job with the lowest mark out of service."""
    last = queue.serving - 1
    queue.serving = last
    queue.virtual, queue.seat = slots[0].mark, slots[0].seat
    mark, seat = slots[last].mark, slots[last].seat
    place, child = 0, 1
    while child < last:
        # The right child may be `last` itself, whose mark ends the descent.
        child += slots[child + 1].mark < slots[child].mark
        if mark <= slots[child].mark:
            break
        slots[place].mark, slots[place].seat = slots[child].mark, slots[child].seat
        place, child = child, 2 * child + 1
    slots[place].mark, slots[place].seat = mark, seat
    slots[last].seat = queue.seat
    if queue.virtual > _REBASE_AFTER * queue.sizes.mean:
        for place in range(last):
            slots[place].mark -= queue.virtual
        queue.virtual = 0.0


@inline
def _arrive(queue: Any, pool: Any) -> None:
    head, tail = queue.head, queue.tail
    if queue.waiting == 0:
        head.index, head.time, head.size = tail.index, tail.time, tail.size
        head.phase, head.phase_end = tail.phase, tail.phase_end
    queue.waiting += 1
    queue.clock = tail.time
    queue.work += tail.size
    next_job(queue, pool, tail)


@inline
def transition(queue: Any, slots: Any, pool: Any, level: int) -> None:
    """Take one step. A departure goes before an arrival at the same instant."""
    level = min(max(level, 1), queue.max_level)
    while queue.waiting > 0 and queue.serving < level:
        serve(queue, slots, queue.head.index, queue.head.size, queue.head.time)
        queue.waiting -= 1
        if queue.waiting > 0:
            next_job(queue, pool, queue.head)

    serving = queue.serving
    share = slots[serving].share
    to_arrival = max(queue.tail.time - queue.clock, 0.0)
    to_departure = max(slots[0].mark - queue.virtual, 0.0) * slots[serving].stretch
    departs = serving > 0 and to_departure <= to_arrival
    duration = to_departure if departs else to_arrival

    speed = share * serving
    work = queue.work if serving > 0 else 0.0  # an idle server sheds rounding errors
    queue.duration, queue.speed = duration, speed
    queue.job_time = (serving + queue.waiting) * duration
    queue.work_time = (work - 0.5 * speed * duration) * duration
    queue.work = work - speed * duration
    if departs:
        queue.event = DEPARTURE
        queue.clock += duration
        _release(queue, slots)
    else:
        queue.event = ARRIVAL
        queue.virtual += share * duration
        _arrive(queue, pool)
    if queue.rate_window > 0:
        queue.recent_rate *= math.exp(-duration / queue.rate_window)
        queue.recent_rate += (not departs) / queue.rate_window
