"""The line: who waits, who is next, and who is lost.

An endless line is the jobs between two cursors. A line that can lose jobs is a ring, in order of
arrival, which jobs leave at both ends and nowhere else. Jobs that the server sent back go before
either, keep their seats, and are never lost.
"""

import math
from typing import Any

from sdlps_gym.compiling.jit import at, inline
from sdlps_gym.engine.arrivals import IN_BLOCK, copy_block, next_block
from sdlps_gym.engine.records import (
    BLOCK,
    REFUSAL,
    TIMEOUT,
    AllParts,
    Parts,
    Queue,
    Records,
    Slots,
    Supply,
)

TIE = 2.0**-44
"""Times that differ by less than this share are one instant, so rounding decides no job's fate."""


def ring_length(max_waiting: int) -> int:
    """The places that a line takes. An arrival joins it before any job is refused."""
    return max_waiting + 1


@inline
def ring_place(queue: Queue, supply: Supply, ahead: int) -> Any:
    """Where in the ring the job is that has so many others ahead of it there."""
    turn = queue.head.index + ahead
    return turn - (turn > supply.max_waiting) * (supply.max_waiting + 1)


@inline
def _end(queue: Queue, supply: Supply, lines: Records, latest: bool) -> Any:
    """The job in the ring that arrived last, or else first."""
    ahead = queue.waiting - queue.returned - 1 if latest else 0
    return lines[at(queue.line + ring_place(queue, supply, ahead))]


@inline
def _take_end(
    queue: Queue, supply: Supply, lines: Records, latest: bool
) -> tuple[int, float, float]:
    job, front = _end(queue, supply, lines, latest), queue.head.index + (not latest)
    queue.waiting -= 1
    # Starting afresh keeps a short line within the same few bytes.
    queue.head.index = (
        front if queue.waiting > queue.returned and front <= supply.max_waiting else 0
    )
    return job.index, job.size, job.arrived


@inline
def join(queue: Queue, supply: Supply, parts: Parts, index: int, size: float) -> None:
    """Add a job that arrives now."""
    queue.waiting += 1
    queue.work += size
    if parts is not None and queue.line:
        job = _end(queue, supply, parts.lines, True)
        job.index, job.size, job.arrived = index, size, queue.clock


@inline
def next_index(queue: Queue, supply: Supply, parts: AllParts) -> int:
    """The job that would be admitted next, if none had been sent back."""
    if queue.line:
        return _end(queue, supply, parts.lines, supply.newest_first != 0).index
    return queue.head.index


@inline
def take_next(queue: Queue, slots: Slots, supply: Supply, parts: Parts) -> tuple[int, float, float]:
    """Remove the job that is to be admitted; give its index, size and time of arrival."""
    if parts is not None and queue.returned:
        job = slots[at(slots[at(queue.serving)].seat)]
        queue.waiting, queue.returned = queue.waiting - 1, queue.returned - 1
        return job.index, job.size, job.arrived
    if parts is not None and queue.line:
        return _take_end(queue, supply, parts.lines, supply.newest_first != 0)
    head, index = queue.head, queue.head.index
    if index == head.drawn:
        if index + BLOCK == queue.tail.drawn:  # The line is short, so the tail has these jobs.
            copy_block(queue.tail, head)
        else:
            next_block(supply, parts, head)
    head.index = index + 1
    queue.waiting -= 1
    return index, head.sizes[index & IN_BLOCK], head.times[index & IN_BLOCK]


@inline
def next_loss(
    queue: Queue, supply: Supply, parts: AllParts, event: int, due: float
) -> tuple[int, float]:
    """A ring's next refusal or time-out and its time, unless this event is due sooner."""
    if queue.waiting - queue.returned > supply.max_waiting:
        return REFUSAL, queue.clock
    if queue.waiting > queue.returned:
        gives_up = _end(queue, supply, parts.lines, False).arrived + supply.timeout
        if gives_up <= due * (1 + TIE):
            return TIMEOUT, min(gives_up, due)
    return event, due


@inline
def lose(queue: Queue, slots: Slots, supply: Supply, parts: AllParts, event: int) -> None:
    """A refusal takes the job that would be admitted last, and a time-out the longest waiting."""
    latest = event == REFUSAL and not supply.newest_first
    queue.seat = slots[at(queue.serving + queue.returned)].seat  # A free seat keeps its record.
    job = slots[at(queue.seat)]
    job.index, job.size, job.arrived = _take_end(queue, supply, parts.lines, latest)
    job.admitted = math.nan
    queue.work -= job.size
