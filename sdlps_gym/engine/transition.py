"""The one transition of the queue: admit up to a level, then run to the next event.

Every job in service gains service at the same speed, so one virtual clock counts it for all, and a
job leaves when that clock reaches its mark. No event touches more than a heap path of jobs.
"""

import math
from typing import Any

from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.jit import at, inline
from sdlps_gym.engine import cost, line
from sdlps_gym.engine.records import BLOCK, MEAN_SIZE, Event, Pool, Queue, Slots, Supply
from sdlps_gym.engine.sampling import draw_block
from sdlps_gym.engine.switching import run_through_switches

NONE, ARRIVAL, DEPARTURE, REFUSAL, TIMEOUT = map(int, Event)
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
def _take_next(queue: Queue, supply: Supply, pool: Pool) -> tuple[int, float, float]:
    """Remove the job that is to be admitted from the line; give its index, size and arrival."""
    if pool is not None and queue.line:
        return line.take(queue, supply, pool, supply.newest_first != 0)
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
    return index, head.sizes[index & _IN_BLOCK], head.times[index & _IN_BLOCK]


@inline
def _arrive(queue: Queue, supply: Supply, pool: Pool) -> None:
    tail = queue.tail
    queue.clock = tail.times[tail.index & _IN_BLOCK]
    if pool is not None and queue.line:
        line.join(queue, supply, pool, tail.index, tail.sizes[tail.index & _IN_BLOCK])
    queue.waiting += 1
    queue.work += tail.sizes[tail.index & _IN_BLOCK]
    tail.index += 1
    if tail.index == tail.drawn:
        draw_block(supply, pool, tail)


@inline
def _lose(queue: Queue, slots: Slots, supply: Supply, pool: Floats, event: int) -> None:
    """A refusal takes the job that would be admitted last, and a time-out the longest waiting."""
    latest = event == REFUSAL and not supply.newest_first
    queue.missed, queue.seat = 1, slots[at(queue.serving)].seat  # A free seat keeps its record.
    job = slots[at(queue.seat)]
    job.index, job.size, job.arrived = line.take(queue, supply, pool, latest)
    job.admitted = math.nan
    queue.work -= job.size


@inline
def transition(
    queue: Queue, slots: Slots, supply: Supply, pool: Pool, level: int, until: Any = None
) -> None:
    """Take one step. At one instant the order is: refusal, departure, time-out, arrival.

    If the clock reaches ``until`` before any event, the step pauses there, with none.
    """
    level = queue.level = min(max(level, 1), queue.max_level)
    while queue.waiting > 0 and queue.serving < level:
        index, size, arrived = _take_next(queue, supply, pool)
        serve(queue, slots, index, size, arrived)

    # What comes next, unless a departure is sooner.
    event, due = ARRIVAL, queue.tail.times[queue.tail.index & _IN_BLOCK]
    if until is not None and until < due:  # Without `until`, this is not even compiled.
        event, due = NONE, until
    if pool is not None:
        queue.missed = 0
        if queue.line and queue.waiting > supply.max_waiting:
            event, due = REFUSAL, queue.clock
        elif queue.line and queue.waiting > 0 and line.next_timeout(queue, supply, pool) <= due:
            event, due = TIMEOUT, line.next_timeout(queue, supply, pool)

    serving, waiting = queue.serving, queue.waiting
    share = slots[at(serving)].share
    to_due = max(due - queue.clock, 0.0)
    to_departure = max(slots[0].mark - queue.virtual, 0.0) * slots[at(serving)].stretch
    departs = serving > 0 and to_departure <= to_due and event != REFUSAL
    duration = to_departure if departs else to_due
    queue.work_time_excess = 0.0
    if pool is not None and queue.clock + duration >= queue.phase_end and event != REFUSAL:
        duration, departs, share, queue.work_time_excess = run_through_switches(
            queue, slots, supply, pool, to_due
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
        if pool is not None and supply.deadline < math.inf:
            queue.missed = queue.clock - slots[at(queue.seat)].arrived > supply.deadline
    else:
        queue.event = event
        queue.virtual += share * duration
        if event == ARRIVAL:
            _arrive(queue, supply, pool)
        else:
            queue.clock += duration
            if pool is not None and event != NONE:
                _lose(queue, slots, supply, pool, event)
    queue.cost = queue.job_time
    if pool is not None:
        queue.cost = cost.of_step(queue, supply.cost, pool, serving, waiting)
    if queue.rate_window > 0:
        queue.recent_rate *= math.exp(-duration / queue.rate_window)
        queue.recent_rate += (queue.event == ARRIVAL) / queue.rate_window
