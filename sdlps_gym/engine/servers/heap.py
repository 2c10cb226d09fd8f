"""The jobs in service, as finishing marks on a virtual clock.

Where every job gains at the same pace, one clock counts for all, and a job leaves when that clock
reaches its mark. No event then touches more than one path through the heap.
"""

import math

from sdlps_gym.compiling.jit import at, inline
from sdlps_gym.engine.records import Queue, Record, Slots

_REBASE_AFTER = 1024.0  # times a usual job's stay on the clock


@inline
def _rise(slots: Slots, place: int, mark: float) -> None:
    """Give the job at this place a mark that is no later than those under it."""
    seat = slots[at(place)].seat
    while place > 0:
        here, parent = slots[at(place)], slots[at((place - 1) >> 1)]
        if parent.mark <= mark:
            break
        here.mark, here.seat = parent.mark, parent.seat
        place = (place - 1) >> 1
    slots[at(place)].mark, slots[at(place)].seat = mark, seat


@inline
def serve(
    queue: Queue, slots: Slots, index: int, size: float, arrived: float, stay: float
) -> Record:
    """Seat a job until the virtual clock has gained ``stay``, and give its record."""
    place = queue.serving
    queue.serving = place + 1
    job = slots[at(slots[at(place)].seat)]
    job.index, job.size, job.arrived, job.admitted = index, size, arrived, queue.clock
    _rise(slots, place, queue.virtual + stay)
    return job


@inline
def _pop(queue: Queue, slots: Slots) -> None:
    """Take out the job with the lowest mark. Its seat becomes the first after the heap."""
    last = queue.serving - 1
    queue.serving, queue.seat = last, slots[0].seat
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


@inline
def release(queue: Queue, slots: Slots, usual_stay: float) -> None:
    """Move the clock to the lowest mark, and let that job go. The clock is kept small."""
    queue.virtual = slots[0].mark
    _pop(queue, slots)
    if queue.virtual > _REBASE_AFTER * usual_stay:
        for place in range(queue.serving):
            slots[at(place)].mark -= queue.virtual
        queue.virtual = 0.0


@inline
def withdraw(queue: Queue, slots: Slots, place: int) -> None:
    """Take out the job at this place, unfinished."""
    _rise(slots, place, -math.inf)
    _pop(queue, slots)


@inline
def stay_left(queue: Queue, slots: Slots, place: int) -> float:
    """What the clock must still gain for the job at this place to finish."""
    return max(slots[at(place)].mark - queue.virtual, 0.0)
