"""Arrivals: when the next job comes, and what it is.

A cursor walks through the jobs a block at a time. The queue's tail is at the next job to arrive.
"""

import math

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.jit import at, inline, outline
from sdlps_gym.engine.records import (
    ARRIVAL,
    BLOCK,
    RESAMPLE,
    TAPE_BLOCKS,
    Parts,
    Queue,
    Record,
    Records,
    Supply,
)
from sdlps_gym.engine.sampling import bits, draw, draw_block

IN_BLOCK = BLOCK - 1


@inline
def seed(supply: Supply, key: int) -> None:
    """Choose the jobs. Each of a job's numbers has a stream of its own."""
    supply.gaps.key, supply.sizes.key = bits(np.uint64(key), 1), bits(np.uint64(key), 2)
    supply.schedule.key, supply.prompts.key = bits(np.uint64(key), 3), bits(np.uint64(key), 4)
    if supply.prompts.kind == supply.sizes.kind == RESAMPLE:  # Both come from one row of the log.
        supply.prompts.key = supply.sizes.key


@inline
def size_of(supply: Supply, parts: Parts, index: int) -> float:
    """The size of any job."""
    if parts is None:
        return draw(supply, supply.sizes, None, index)
    return draw(supply, supply.sizes, parts.tables, index)


@inline
def copy_block(source: Record, cursor: Record) -> None:
    """Give the cursor the block of jobs that another has."""
    cursor.drawn, cursor.phase, cursor.phase_end = source.drawn, source.phase, source.phase_end
    for place in range(BLOCK):
        cursor.times[place], cursor.sizes[place] = source.times[place], source.sizes[place]


@outline
def _block_by_tape(supply: Supply, tables: Floats, tapes: Records, cursor: Record) -> None:
    entry = tapes[at(supply.tape + (cursor.drawn // BLOCK & TAPE_BLOCKS - 1))]
    if entry.drawn == cursor.drawn + BLOCK:
        copy_block(entry, cursor)
    else:
        draw_block(supply, tables, cursor)
        copy_block(cursor, entry)


@inline
def next_block(supply: Supply, parts: Parts, cursor: Record) -> None:
    """Move the cursor to its next block of jobs, which is drawn unless the tape has it."""
    if parts is None:
        draw_block(supply, None, cursor)
    elif supply.tape == 0 or cursor.drawn < 0:
        draw_block(supply, parts.tables, cursor)
    else:
        _block_by_tape(supply, parts.tables, parts.tapes, cursor)


@inline
def rewind(supply: Supply, parts: Parts, cursor: Record, index: int) -> None:
    """Put the cursor at job 0, or at one of the jobs that an episode starts with."""
    cursor.index, cursor.drawn, cursor.phase, cursor.phase_end = index, index & -BLOCK, -1, 0.0
    for place in range(BLOCK):
        cursor.times[place] = 0.0
    next_block(supply, parts, cursor)


@inline
def next_time(queue: Queue) -> float:
    """When the next job arrives."""
    return queue.tail.times[queue.tail.index & IN_BLOCK]


@inline
def take(queue: Queue, supply: Supply, parts: Parts) -> tuple[int, float]:
    """Let the next job arrive, and give its index and size."""
    tail = queue.tail
    index, size = tail.index, tail.sizes[tail.index & IN_BLOCK]
    tail.index = index + 1
    if tail.index == tail.drawn:
        next_block(supply, parts, tail)
    return index, size


@inline
def follow_rate(queue: Queue) -> None:
    """Add the last step to the moving average of the arrival rate."""
    queue.recent_rate *= math.exp(-queue.duration / queue.rate_window)
    queue.recent_rate += (queue.event == ARRIVAL) / queue.rate_window
