"""The memory layout that compiled code and Python share."""

from enum import IntEnum
from typing import Any, Protocol, TypeAlias

import numpy as np

from sdlps_gym.arrays import Floats


class Record(Protocol):
    """One record as compiled code sees it, with its fields as attributes."""

    def __getattr__(self, field: str) -> Any: ...
    def __setattr__(self, field: str, value: Any) -> None: ...


Records: TypeAlias = np.recarray[Any, Any]
Queue: TypeAlias = Record  # of the layout QUEUE
Supply: TypeAlias = Record  # of the layout SUPPLY
Slots: TypeAlias = Records  # of the layout SLOT: one queue's row, or a row for each queue
Pool: TypeAlias = Floats | None
"""A batch's tables. None says that its queues are plain, and the rest is then not compiled.

A plain queue has exponential or two-phase gaps and sizes, no schedule and no tape, and misses
no job.
"""


class Event(IntEnum):
    """What ended a step; ``NONE`` follows a reset, or a pause at the end of an interval."""

    NONE = 0
    ARRIVAL = 1
    DEPARTURE = 2
    REFUSAL = 3
    TIMEOUT = 4


def record(**fields: object) -> np.dtype:
    """An aligned record type with these fields."""
    return np.dtype(list(fields.items()), align=True)


# Sampler kinds. `sampling.draw` says what a, b and c mean for each.
EXPONENTIAL, CONSTANT, TWO_PHASE, GAMMA, LOGNORMAL, WEIBULL, PARETO = range(7)
ATOMS, QUANTILES, REPLAY, RESAMPLE = range(7, 11)
# Schedule kinds.
STEADY, PIECEWISE, BURSTS, SINUSOID = range(4)

# Cost kinds.
JOBS, MISSED, TABULATED = range(3)

# `start` and `count` locate a table in the batch's pool of numbers.
SAMPLER = record(
    kind=int, key=np.uint64, mean=float, a=float, b=float, c=float, start=int, count=int
)
SCHEDULE = record(kind=int, key=np.uint64, amplitude=float, frequency=float, start=int, count=int)

COST = record(kind=int, start=int, count=int, width=int)

# Jobs are drawn a few at a time, so that the processor can overlap their logarithms.
BLOCK = 8  # a power of two

# A place in the stream of jobs. Job i's arrival time and size are at i % BLOCK, if it is among the
# BLOCK jobs before `drawn`. The phase is the schedule's when the last of those arrives.
CURSOR = record(
    times=(float, BLOCK), sizes=(float, BLOCK), index=int, drawn=int, phase=int, phase_end=float
)

# Queues that have the same jobs may share a tape: a ring of the blocks last drawn, in the pool.
# An entry holds a cursor's `drawn`, phase, phase end, times and sizes.
TAPE_BLOCKS, TAPE_ENTRY = 512, 3 + 2 * BLOCK  # the first is a power of two
TAPE_LENGTH = TAPE_BLOCKS * TAPE_ENTRY

MEAN_SIZE = 2  # its place in a queue's `system`
LINE = 64  # bytes that the processor's cache moves together

# What a step touches, in eight lines. Their number sets the speed of a wide batch.
QUEUE = record(
    # An endless line is only these two cursors: any job can be drawn again from its index.
    head=CURSOR,  # the first waiting job; with a `line`, its index is that job's place in the ring
    tail=CURSOR,  # the next job to arrive
    serving=int,
    waiting=int,
    max_level=np.int32,
    line=np.int32,  # where the ring of a line that loses jobs starts in the pool, or zero
    steps=int,
    clock=float,
    virtual=float,  # service that a job would have had since this clock was last rebased
    work=float,
    system=(float, 4),  # the arrival rate and SCV, and the mean size and SCV
    mean_residual=float,
    phase_end=float,  # when the server next changes its curve: never, if it is fixed
    rate_window=float,  # zero when nobody observes the recent rate
    recent_rate=float,
    switches=int,
    phase=np.int32,  # which of the server's curves holds now
    # The last step.
    level=np.int32,
    event=np.int16,
    missed=np.int16,  # whether a job was refused, timed out or finished late
    seat=np.int32,  # where the job that left was recorded
    duration=float,
    cost=float,
    job_time=float,  # the integral of Z + Q
    work_time=float,  # the integral of the workload, had the speed been its mean throughout
    work_time_excess=float,  # what switches of the server within the step add to that
    speed=float,  # the mean over the step
)

# Where a queue's jobs and changes of curve come from. Few steps need it, so it is kept apart.
SUPPLY = record(
    gaps=SAMPLER,
    sizes=SAMPLER,
    schedule=SCHEDULE,
    tape=np.int32,  # where it starts in the pool; zero if there is none
    pause_at=np.int32,  # this job never comes, so that a finite trace can drain
    first_row=np.int32,  # of a replayed trace
    block_rows=np.int32,  # above zero, the trace is replayed as random blocks of this length
    server=SCHEDULE,
    cost=COST,
    deadline=float,
    timeout=float,
    max_waiting=np.int32,
    newest_first=np.int32,
)

# Each queue has a row of max_level + 1 slots, which holds three tables side by side.
SLOT = record(
    # A binary min-heap of finishing marks in its first Z slots; the seats after those are free.
    mark=float,
    seat=int,
    # By the number in service: the speed of each job in this phase, and its reciprocal.
    share=float,
    stretch=float,
    # By seat: the job that sits there.
    index=int,
    size=float,
    arrived=float,
    admitted=float,
)
