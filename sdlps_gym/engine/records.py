"""The memory layout that compiled code and Python share."""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol, TypeAlias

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


class AllParts(NamedTuple):
    """What a batch's queues keep outside their own records, which say where their share starts."""

    tables: Floats  # of distributions, schedules and costs; no kernel writes to them
    lines: Records  # of the layout WAITING
    tapes: Records  # of the layout CURSOR
    kinds: tuple[bool | None, ...]  # for each kind of server, True, or None if it is not in use


Parts: TypeAlias = AllParts | None
"""None says that a batch's queues are plain, and all else is then not even compiled.

A plain queue is the paper's: a fixed shared server, exponential or two-phase gaps and sizes, an
endless line, and the number of jobs as its cost.
"""


class Event(IntEnum):
    """What ended a step; ``NONE`` follows a reset, or a pause at the end of an interval.

    ``READ`` is the end of a prompt's reading, and ``EVICTION`` sends a job back to the line.
    """

    NONE = 0
    ARRIVAL = 1
    DEPARTURE = 2
    REFUSAL = 3
    TIMEOUT = 4
    READ = 5
    EVICTION = 6


NONE, ARRIVAL, DEPARTURE, REFUSAL, TIMEOUT, READ, EVICTION = map(int, Event)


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

# `start` and `count` locate a table in the batch's `tables`.
SAMPLER = record(
    kind=int, key=np.uint64, mean=float, a=float, b=float, c=float, start=int, count=int
)
SCHEDULE = record(kind=int, key=np.uint64, amplitude=float, frequency=float, start=int, count=int)
COST = record(kind=int, start=int, count=int, width=int, least=float)  # the least rate above zero

# Jobs are drawn a few at a time, so that the processor can overlap their logarithms.
BLOCK = 8  # a power of two

# A place in the stream of jobs. Job i's arrival time and size are at i % BLOCK, if it is among the
# BLOCK jobs before `drawn`. The phase is the schedule's when the last of those arrives.
CURSOR = record(
    times=(float, BLOCK), sizes=(float, BLOCK), index=int, drawn=int, phase=int, phase_end=float
)

TAPE_BLOCKS = 512  # a power of two
"""Queues that have the same jobs may share a tape: a cache of the blocks that were last drawn."""

# A job in a line that can lose jobs.
WAITING = record(index=int, size=float, arrived=float)

MEAN_SIZE = 2  # its place in a queue's `system`
LINE = 64  # bytes that the processor's cache moves together

# What a step touches, in eight cache lines. Their number sets the speed of a wide batch. A kind of
# server may add fields of its own, to this and to SLOT, in a batch that uses it.
QUEUE = record(
    # An endless line is only these two cursors: any job can be drawn again from its index.
    head=CURSOR,  # the first waiting job; with a `line`, its index is that job's place in the ring
    tail=CURSOR,  # the next job to arrive
    serving=int,
    waiting=int,
    max_level=np.int32,
    line=np.int32,  # where the ring of a line that loses jobs starts in `lines`, or zero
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
    phase=np.int16,  # which of the server's curves holds now
    returned=np.int16,  # of the waiting jobs, those that the server sent back
    kind=np.int8,  # of the server
    # The last step.
    event=np.int8,
    missed=np.int8,  # whether a job was refused, timed out or finished late
    first_read=np.int8,  # at a READ, whether it was the job's first
    cut_short=np.int8,  # and whether the job was cut short to fit
    level=np.int16,
    seat=np.int32,  # where the job that the event befell is recorded
    duration=float,
    cost=float,
    job_time=float,  # the integral of Z + Q
    work_time=float,  # the integral of the workload, had the speed been its mean throughout
    work_time_excess=float,  # what switches of the server within the step add to that
    speed=float,  # the mean over the step
)

# Where a queue's jobs and changes of curve come from, and the rules of its line and its cost.
# A plain step needs none of it, so it is kept apart.
SUPPLY = record(
    gaps=SAMPLER,
    sizes=SAMPLER,
    schedule=SCHEDULE,
    tape=np.int32,  # where it starts in `tapes`; zero if there is none
    pause_at=np.int32,  # this job never comes, so that a finite trace can drain
    first_row=np.int32,  # of a replayed trace
    block_rows=np.int32,  # above zero, the trace is replayed as random blocks of this length
    cost=COST,
    deadline=float,
    timeout=float,
    max_waiting=np.int32,
    newest_first=np.int32,
    server=SCHEDULE,
    prompts=SAMPLER,
    spare=(np.int64, 2),  # fills the last cache line
)

# Each queue has a row of max_level + 1 slots, which holds three tables side by side.
SLOT = record(
    # A binary min-heap of finishing marks in its first Z slots. Next come the seats of any jobs
    # that were sent back, the first in line first, and then the free seats.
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
