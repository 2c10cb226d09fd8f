"""Measuring runs: the meters, and how a step is added to one."""

from typing import Any

import numpy as np

from sdlps_gym.arrays import Ints
from sdlps_gym.compiling.jit import at, inline
from sdlps_gym.engine.records import (
    ARRIVAL,
    DEPARTURE,
    EVICTION,
    READ,
    REFUSAL,
    TIMEOUT,
    Queue,
    Record,
    Slots,
    record,
)

# A meter runs from the arrival of job `first - 1` to that of job `last - 1`: the same stretch of
# time under every policy. With `drains` set it runs on until the system is empty.
METER = record(
    first=int,
    last=int,
    drains=int,
    done=int,
    time=float,
    job_time=float,
    cost=float,
    drift=float,  # the integral of workload times (offered work - speed)
    sojourn=float,
    departures=int,
    offered_work=float,
    bins_per_time=float,
    last_clear=int,  # jobs that had arrived when nobody last waited, or the line last lost one
    shortfall=float,  # since then, the integral of offered work - speed
    longest_queue=int,
    most_jobs=int,  # that a departure found, itself included
    steps=int,  # of an episode, which has no histogram
    recorded=int,  # jobs whose records are in a ledger
    refused=int,
    timed_out=int,
    late=int,  # of the departures
    evictions=int,
    first_tokens=int,  # jobs whose first reading has ended
    time_to_first_token=float,  # the sum of their times from arrival
    cut_short=int,  # of those
)

# Sojourn times are binned by the leading bits of their floating-point form, which is a cheap
# logarithm. Bin 0 holds everything below one unit.
_BIN_BITS, _OCTAVES = 8, 48
_BINS_PER_OCTAVE = 1 << _BIN_BITS
BINS = _OCTAVES * _BINS_PER_OCTAVE + 1
UNITS_PER_SERVICE_TIME = 2.0**20


def bin_edges() -> Any:
    """The edges of the sojourn histogram, in units. Bin 0 counts as zero time."""
    octave, step = np.divmod(np.arange(BINS), _BINS_PER_OCTAVE)
    return np.concatenate(([0.0], 2.0**octave * (1 + step / _BINS_PER_OCTAVE)))


def on_time(meters: Any) -> Any:
    """The jobs that were answered in time."""
    return meters["departures"] - meters["late"]


@inline
def count_miss(queue: Queue, counts: Record) -> None:
    """Add any job that the last step missed to the right one of a record's three counts."""
    if queue.missed:
        counts.refused += queue.event == REFUSAL
        counts.timed_out += queue.event == TIMEOUT
        counts.late += queue.event == DEPARTURE


@inline
def is_measured(queue: Queue, meter: Record) -> bool:
    """Whether the last step came after the warm-up."""
    return queue.tail.index + (queue.event != ARRIVAL) > meter.first


@inline
def tally(queue: Queue, slots: Slots, meter: Record, histogram: Ints) -> None:
    """Add the last step. With no histogram, keep only the totals that an episode's player has."""
    departed = queue.event == DEPARTURE
    meter.longest_queue = max(meter.longest_queue, queue.waiting)
    if len(histogram) == 0:
        meter.time += queue.duration
        meter.job_time += queue.job_time
        meter.cost += queue.cost
        meter.departures += departed
        meter.steps += 1
        count_miss(queue, meter)
        meter.done = queue.tail.index >= meter.last
        return
    arrived, deficit = queue.tail.index, meter.offered_work - queue.speed
    no_arrival = queue.event != ARRIVAL
    if is_measured(queue, meter):
        meter.time += queue.duration
        meter.job_time += queue.job_time
        meter.cost += queue.cost
        meter.drift += queue.work_time * deficit + queue.work_time_excess * meter.offered_work
        count_miss(queue, meter)
        if departed:
            sojourn = max(queue.clock - slots[at(queue.seat)].arrived, 0.0)
            meter.sojourn += sojourn
            meter.departures += 1
            meter.most_jobs = max(meter.most_jobs, queue.serving + queue.waiting + 1)
            leading = np.float64(sojourn * meter.bins_per_time).view(np.int64) >> (52 - _BIN_BITS)
            histogram[min(max(int(leading) - 1023 * _BINS_PER_OCTAVE + 1, 0), BINS - 1)] += 1
        elif queue.event >= READ:
            meter.evictions += queue.event == EVICTION
            if queue.event == READ and queue.first_read:
                meter.first_tokens += 1
                meter.time_to_first_token += queue.clock - slots[at(queue.seat)].arrived
                meter.cut_short += queue.cut_short
    # A job that has only just arrived has not waited yet.
    waited = (queue.waiting + no_arrival > 1) & (queue.event != REFUSAL) & (queue.event != TIMEOUT)
    meter.last_clear = meter.last_clear if waited else arrived
    meter.shortfall = (meter.shortfall + queue.duration * deficit) * waited
    if arrived >= meter.last and not (meter.drains and queue.serving + queue.waiting):
        meter.done = 1
