"""Measuring runs: the meters, and the compiled loops that feed them."""

from typing import Any

import numpy as np

from sdlps_gym.engine.jit import at, inline, kernel
from sdlps_gym.engine.observation import observe
from sdlps_gym.engine.records import record
from sdlps_gym.engine.rules import call_rule
from sdlps_gym.engine.transition import DEPARTURE, transition

# A meter runs from the arrival of job `first - 1` to that of job `last - 1`: the same stretch of
# time under every policy. With `drains` set it runs on until the system is empty.
METER = record(
    first=int,
    last=int,
    drains=int,
    done=int,
    time=float,
    job_time=float,
    drift=float,  # the integral of workload times (offered work - speed)
    sojourn=float,
    departures=int,
    offered_work=float,
    bins_per_time=float,
    last_clear=int,  # jobs that had arrived when nobody last waited
    shortfall=float,  # since then, the integral of offered work - speed
    longest_queue=int,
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


@inline
def _tally(queue: Any, slots: Any, meter: Any, histogram: Any) -> None:
    departed = queue.event == DEPARTURE
    arrived, deficit = queue.tail.index, meter.offered_work - queue.speed
    if arrived + departed > meter.first:
        meter.time += queue.duration
        meter.job_time += queue.job_time
        meter.drift += queue.work_time * deficit
        if departed:
            sojourn = max(queue.clock - slots[at(queue.seat)].arrived, 0.0)
            meter.sojourn += sojourn
            meter.departures += 1
            leading = np.float64(sojourn * meter.bins_per_time).view(np.int64) >> (52 - _BIN_BITS)
            histogram[min(max(leading - 1023 * _BINS_PER_OCTAVE + 1, 0), BINS - 1)] += 1
    meter.longest_queue = max(meter.longest_queue, queue.waiting)
    waited = queue.waiting + departed > 1  # A job that has only just arrived has not waited yet.
    meter.last_clear = meter.last_clear if waited else arrived
    meter.shortfall = (meter.shortfall + queue.duration * deficit) * waited
    if arrived >= meter.last and not (meter.drains and queue.serving + queue.waiting):
        meter.done = 1


@kernel
def tally_all(queues: Any, slots: Any, meters: Any, histograms: Any) -> int:
    """Record the step that each queue has just taken, and count the meters still running."""
    running = 0
    for i in range(len(queues)):
        if not meters[i].done:
            _tally(queues[i], slots[i], meters[i], histograms[i])
            running += 1 - meters[i].done
    return running


@kernel
def run_table(
    queues: Any, slots: Any, pool: Any, meters: Any, histogram: Any, until: int, table: Any
) -> None:
    """Run the first queue under a table, until its meter stops or ``until`` jobs have arrived."""
    queue, row, meter, widest = queues[0], slots[0], meters[0], table.shape[1] - 1
    while not meter.done and queue.tail.index < until:
        transition(queue, row, pool, table[at(queue.serving), at(min(queue.waiting, widest))])
        _tally(queue, row, meter, histogram)


@kernel
def run_rule(
    queues: Any,
    slots: Any,
    pool: Any,
    meters: Any,
    histogram: Any,
    until: int,
    layout: Any,
    observation: Any,
    address: int,
    settings: Any,
    memory: Any,
    highest: int,
) -> int:
    """The same under a rule capped at ``highest``; stops with any level that the server lacks."""
    queue, row, meter = queues[0], slots[0], meters[0]
    while not meter.done and queue.tail.index < until:
        observe(queue, row, layout, observation)
        for column in range(len(observation)):  # The rule sees what the environment would show.
            observation[column] = np.float32(observation[column])
        level = min(call_rule(address, settings, memory, observation), highest)
        if level > queue.max_level:
            return level
        transition(queue, row, pool, level)
        _tally(queue, row, meter, histogram)
    return 0
