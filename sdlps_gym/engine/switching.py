"""A server that changes its curve: where in its schedule it starts, and steps that span a switch.

The slots always hold the curve of the present phase, so a step without a switch costs what it does
on a fixed server. The switches depend on the seed and the clock alone, never on the policy.
"""

import math

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.engine.jit import inline, outline
from sdlps_gym.engine.records import BURSTS, Queue, Slots
from sdlps_gym.engine.sampling import phase_length


def start_schedule(queue: np.void, slots: Slots, pool: Floats, key: int, phase: int | None) -> None:
    """Put the server at the beginning of ``phase``; with None, at a random moment of its cycle."""
    server, generator = queue["server"], np.random.default_rng(key)
    count, width = server["count"], queue["max_level"] + 1
    durations, shares = np.split(pool[server["start"] :][: count * (1 + width)], [count])
    server["key"] = generator.integers(2**63)
    left = 1.0
    if phase is None:
        phase, left = generator.choice(count, p=durations / durations.sum()), generator.random()
    if server["kind"] == BURSTS:  # What is left of an exponential time is like a whole one.
        left = generator.exponential()
    queue["phase"], queue["switches"], queue["phase_end"] = phase, 0, left * durations[phase]
    slots["share"][1:width] = shares.reshape(count, width)[phase, 1:]
    slots["stretch"][1:width] = 1 / slots["share"][1:width]


@inline
def _share(queue: Queue, pool: Floats, serving: int) -> float:
    server = queue.server  # Its table: the durations, then each phase's shares from 0 jobs up.
    return pool[server.start + server.count + queue.phase * (queue.max_level + 1) + serving]


@outline
def run_through_switches(
    queue: Queue, slots: Slots, pool: Floats, to_arrival: float
) -> tuple[float, bool, float, float]:
    """Move the schedule on to the next event.

    Returns the time to it, whether it is a departure, each job's mean speed on the way, and how far
    the integral of the workload exceeds what that mean speed would give.
    """
    server, serving = queue.server, queue.serving
    if serving == 0 and queue.tail.index == queue.pause_at:  # Drained: the wait would never end.
        queue.phase_end = math.inf
        return to_arrival, False, 0.0, 0.0
    needed = max(slots[0].mark - queue.virtual, 0.0) if serving > 0 else math.inf
    elapsed = service = service_time = 0.0
    while True:
        share = _share(queue, pool, serving)
        to_departure = elapsed + max(needed - service, 0.0) / share
        to_event, to_switch = min(to_departure, to_arrival), max(queue.phase_end - queue.clock, 0.0)
        span = min(to_event, to_switch) - elapsed
        service_time += (service + 0.5 * share * span) * span
        service += share * span
        elapsed = min(to_event, to_switch)
        if to_event < to_switch:
            break
        queue.switches += 1
        queue.phase = queue.phase + 1 if queue.phase + 1 < server.count else 0
        queue.phase_end += phase_length(server, pool[server.start + queue.phase], queue.switches)
    for jobs in range(1, queue.max_level + 1):
        slots[jobs].share = _share(queue, pool, jobs)
        slots[jobs].stretch = 1 / slots[jobs].share
    mean_share = service / elapsed if elapsed > 0 else share
    excess = serving * (0.5 * service * elapsed - service_time)
    return elapsed, to_departure <= to_arrival, mean_share, excess
