"""Recording what a meter does not keep: each job's times, and the time with each number of jobs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.jit import at, inline
from sdlps_gym.engine.metering import is_measured
from sdlps_gym.engine.records import (
    ARRIVAL,
    DEPARTURE,
    EVICTION,
    READ,
    REFUSAL,
    TIMEOUT,
    Queue,
    Record,
    Records,
    Slots,
    record,
)

OUTCOMES = ("done", "late", "refused", "timed_out")
JOB = record(arrived=float, admitted=float, left=float, size=float)
READING = record(first_token=float, evictions=int)


class Ledger(NamedTuple):
    """Arrays with a row for each queue. Those of jobs have a column for each, in order of arrival.

    A kernel that is given None in place of a ledger is compiled without any of this.
    """

    time_with: Floats  # by the number of jobs; the last column also takes all higher numbers
    jobs: Records
    outcomes: NDArray[np.int8]  # places in OUTCOMES
    readings: Records  # where jobs hold memory

    def rows(self, rows: slice) -> "Ledger":
        """The part for these queues."""
        return Ledger._make(array[rows] for array in self)


def new_ledger(queues: int, counts: int = 0, jobs: int = 0, readings: bool = False) -> Ledger:
    """Room for the time with fewer than ``counts`` jobs, and for records of the first ``jobs``."""
    return Ledger(
        np.zeros((queues, counts)),
        np.zeros((queues, jobs), JOB).view(np.recarray),
        np.zeros((queues, jobs), np.int8),
        np.zeros((queues, jobs * readings), READING).view(np.recarray),
    )


@inline
def note_step(queue: Queue, slots: Slots, meter: Record, ledger: Ledger, i: int) -> None:
    """Record the step that queue i has just tallied. Its meter stops with the last job's record."""
    event, counts, wanted = queue.event, ledger.time_with.shape[1], ledger.jobs.shape[1]
    ended = (event == DEPARTURE) | (event == REFUSAL) | (event == TIMEOUT)
    if counts > 0 and is_measured(queue, meter):
        present = queue.serving + queue.waiting + ended - (event == ARRIVAL)
        ledger.time_with[at(i), at(min(present, counts - 1))] += queue.duration
    job = slots[at(queue.seat)]
    if event <= ARRIVAL or not 0 <= job.index < wanted:
        return
    place = at(i), at(job.index)
    if ended:
        kept = ledger.jobs[place]
        kept.arrived, kept.admitted = job.arrived, job.admitted
        kept.left, kept.size = queue.clock, job.size
        ledger.outcomes[place] = queue.missed + (event == REFUSAL) + 2 * (event == TIMEOUT)
        meter.recorded += 1
        meter.done = meter.recorded == wanted
    elif event == EVICTION:
        ledger.readings[place].evictions += 1
    elif event == READ and queue.first_read:
        ledger.readings[place].first_token = queue.clock
