"""A server that changes its curve: where in its schedule it starts, and steps that span a switch.

The slots always hold the curve of the present phase, so a step without a switch costs what it does
on a fixed server. The switches depend on the seed and the clock alone, never on the policy.
"""

import math
from bisect import bisect

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.compiling.jit import inline, outline
from sdlps_gym.engine.records import BURSTS, Queue, Record, Slots, Supply
from sdlps_gym.engine.sampling import phase_length
from sdlps_gym.engine.streams import draw_key, in_turn


def start_schedules(
    queues: NDArray[np.void],
    slots: NDArray[np.void],
    supplies: NDArray[np.void],
    tables: Floats,
    rows: Ints,
    keys: Ints,
    phase: int | None,
) -> None:
    """Put these alike servers at the beginning of ``phase``; with None, at a random moment."""
    server, width = supplies[rows[0]]["server"], queues[rows[0]]["max_level"] + 1
    count, bursts = server["count"], bool(server["kind"] == BURSTS)
    durations, shares = np.split(tables[server["start"] :][: count * (1 + width)], [count])
    ends = np.cumsum(durations / durations.sum())
    ends, draws = (ends / ends[-1]).tolist(), []
    for generator in in_turn(keys.tolist()):
        key, first, left = draw_key(generator), phase, 1.0
        if phase is None:
            first, left = bisect(ends, generator.random()), generator.random()
        # What is left of an exponential time is like a whole one.
        draws.append((key, first, generator.standard_exponential() if bursts else left))
    supplies["server"]["key"][rows], phases, lefts = map(np.array, zip(*draws, strict=True))
    queues["phase"][rows], queues["switches"][rows] = phases, 0
    queues["phase_end"][rows] = lefts * durations[phases]
    busy = shares.reshape(count, width)[phases, 1:]
    slots["share"][rows, 1:width], slots["stretch"][rows, 1:width] = busy, 1 / busy


@inline
def _share(queue: Queue, server: Record, tables: Floats, serving: int) -> float:
    # The server's table: the durations, then each phase's shares from 0 jobs up.
    return tables[server.start + server.count + queue.phase * (queue.max_level + 1) + serving]


@inline
def _switch(queue: Queue, server: Record, tables: Floats) -> None:
    queue.switches += 1
    queue.phase = queue.phase + 1 if queue.phase + 1 < server.count else 0
    queue.phase_end += phase_length(server, tables[server.start + queue.phase], queue.switches)


@inline
def _take_curve(queue: Queue, slots: Slots, server: Record, tables: Floats) -> None:
    for jobs in range(1, queue.max_level + 1):
        slots[jobs].share = _share(queue, server, tables, jobs)
        slots[jobs].stretch = 1 / slots[jobs].share


@inline
def _has_drained(queue: Queue, supply: Supply) -> bool:
    """The wait for the next job would never end, so the schedule stops."""
    drained = queue.serving + queue.waiting == 0 and queue.tail.index == supply.pause_at
    if drained:
        queue.phase_end = math.inf
    return drained


@outline
def follow_schedule(queue: Queue, slots: Slots, supply: Supply, tables: Floats, now: float) -> None:
    """Take the curve that holds at this time, for a server whose jobs keep their speed."""
    if not _has_drained(queue, supply):
        while queue.phase_end <= now:
            _switch(queue, supply.server, tables)
        _take_curve(queue, slots, supply.server, tables)


@outline
def run_through_switches(
    queue: Queue, slots: Slots, supply: Supply, tables: Floats, most: float, tie: float
) -> tuple[float, bool, float, float]:
    """Move a shared server's schedule on to its next departure, or by the time ``most``.

    Returns the time to it, whether it is a departure, each job's mean speed on the way, and how far
    the integral of the workload exceeds what that mean speed would give.
    """
    server, serving = supply.server, queue.serving
    if _has_drained(queue, supply):
        return most, False, 0.0, 0.0
    needed = max(slots[0].mark - queue.virtual, 0.0) if serving > 0 else math.inf
    elapsed = service = service_time = 0.0
    while True:
        share = _share(queue, server, tables, serving)
        to_departure = elapsed + max(needed - service, 0.0) / share
        to_event, to_switch = min(to_departure, most), max(queue.phase_end - queue.clock, 0.0)
        span = min(to_event, to_switch) - elapsed
        service_time += (service + 0.5 * share * span) * span
        service += share * span
        elapsed = min(to_event, to_switch)
        if to_event < to_switch:
            break
        _switch(queue, server, tables)
    _take_curve(queue, slots, server, tables)
    mean_share = service / elapsed if elapsed > 0 else share
    excess = serving * (0.5 * service * elapsed - service_time)
    return elapsed, to_departure <= most + tie, mean_share, excess
