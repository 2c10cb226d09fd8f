"""The one transition of the queue: admit up to a level, then run to the next event.

Every job in service gains service at the same speed, so one virtual clock counts it for all, and a
job leaves when that clock reaches its mark. No event touches more than a heap path of jobs.
"""

import math
from typing import Any

from sdlps_gym.compiling.jit import at, inline
from sdlps_gym.engine.records import BLOCK, MEAN_SIZE, Event, Pool, Queue, Slots, Supply
from sdlps_gym.engine.sampling import draw_block
from sdlps_gym.engine.switching import run_through_switches

NONE, ARRIVAL, DEPARTURE = int(Event.NONE), int(Event.ARRIVAL), int(Event.DEPARTURE)
_IN_BLOCK = BLOCK - 1
_REBASE_AFTER = 1024.0  # mean sizes


@inline
def serve(queue: Queue, slots: Slots, index: int, size: float, arrived: float) -> None:
    """Put one job into service."""
    place = queue.serving
    queue.serving = place + 1
    seat, mark = slots[at(place)].seat, queue.virtual + size
    job = slots[at(seat)]
    job.index, job.size, job.arrived, job.admitted = index, size, arrived, queue.clock
    while place > 0:
        parent = (place - 1) >> 1
        if slots[at(parent)].mark <= mark:
            break
        slots[at(place)].mark, slots[at(place)].seat = (
            slots[at(parent)].mark,
            slots[at(parent)].seat,
        )
        place = parent
    slots[at(place)].mark, slots[at(place)].seat = mark, seat


@inline
def _release(queue: Queue, slots: Slots) -> None:
    """Take the job with the lowest mark out of service."""
    last = queue.serving - 1
    queue.serving = last
    queue.virtual, queue.seat = slots[0].mark, slots[0].seat
    mark, seat = slots[at(last)].mark, slots[at(last)].seat
    place, child = 0, 1
    while child < last:
        # The right child may be `last` itself, whose mark ends the descent.
        child += slots[at(child + 1)].mark < slots[at(child)].mark
        if mark <= slots[at(child)].mark:
            break
        slots[at(place)].mark, slots[at(place)].seat = slots[at(child)].mark, slots[at(child)].seat
        place, child = child, 2 * child + 1
    slots[at(place)].mark, slots[at(place)].seat = mark, seat
    slots[at(last)].seat = queue.seat
    if queue.virtual > _REBASE_AFTER * queue.system[MEAN_SIZE]:
        for place in range(last):
            slots[at(place)].mark -= queue.virtual
        queue.virtual = 0.0


@inline
def _admit(queue: Queue, slots: Slots, supply: Supply, pool: Pool) -> None:
    head, tail = queue.head, queue.tail
    index = head.index
    if index == head.drawn:
        if index + BLOCK == tail.drawn:  # The line is short, so the tail still has these jobs.
            head.drawn, head.phase, head.phase_end = tail.drawn, tail.phase, tail.phase_end
            for place in range(BLOCK):
                head.times[place], head.sizes[place] = tail.times[place], tail.sizes[place]
        else:
            draw_block(supply, pool, head)
    head.index = index + 1
    queue.waiting -= 1
    serve(queue, slots, index, head.sizes[index & _IN_BLOCK], head.times[index & _IN_BLOCK])


@inline
def _arrive(queue: Queue, supply: Supply, pool: Pool) -> None:
    tail = queue.tail
    queue.waiting += 1
    queue.clock = tail.times[tail.index & _IN_BLOCK]
    queue.work += tail.sizes[tail.index & _IN_BLOCK]
    tail.index += 1
    if tail.index == tail.drawn:
        draw_block(supply, pool, tail)


@inline
def transition(
    queue: Queue, slots: Slots, supply: Supply, pool: Pool, level: int, until: Any = None
) -> None:
    """Take one step. A departure goes before an arrival at the same instant.

    If the clock reaches ``until`` before either, the step pauses there, with no event.
    """
    level = queue.level = min(max(level, 1), queue.max_level)
    while queue.waiting > 0 and queue.serving < level:
        _admit(queue, slots, supply, pool)

    serving = queue.serving
    share = slots[at(serving)].share
    to_arrival = max(queue.tail.times[queue.tail.index & _IN_BLOCK] - queue.clock, 0.0)
    pauses = False
    if until is not None:  # This is settled when a caller is compiled, so it costs others nothing.
        pauses = until < queue.tail.times[queue.tail.index & _IN_BLOCK]
        to_arrival = max(until - queue.clock, 0.0) if pauses else to_arrival
    to_departure = max(slots[0].mark - queue.virtual, 0.0) * slots[at(serving)].stretch
    departs = serving > 0 and to_departure <= to_arrival
    duration = to_departure if departs else to_arrival
    queue.work_time_excess = 0.0
    if pool is not None and queue.clock + duration >= queue.phase_end:
        duration, departs, share, queue.work_time_excess = run_through_switches(
            queue, slots, supply, pool, to_arrival
        )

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
    elif pauses:
        queue.event = NONE
        queue.virtual += share * duration
        queue.clock += duration
    else:
        queue.event = ARRIVAL
        queue.virtual += share * duration
        _arrive(queue, supply, pool)
    if queue.rate_window > 0:
        queue.recent_rate *= math.exp(-duration / queue.rate_window)
        queue.recent_rate += (queue.event == ARRIVAL) / queue.rate_window
