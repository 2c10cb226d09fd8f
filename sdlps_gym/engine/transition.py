"""The one transition of the queue: admit up to a level, then run to the next event."""

import math
from collections.abc import Callable
from typing import Any

from sdlps_gym.compiling.jit import inline
from sdlps_gym.engine import arrivals, cost, line
from sdlps_gym.engine.records import ARRIVAL, NONE, REFUSAL, TIMEOUT, Parts, Queue, Slots, Supply
from sdlps_gym.engine.servers import for_each_kind


@for_each_kind
def transition(server: Any) -> Callable[..., None]:
    """Take one step. If the clock reaches ``until`` before any event, it pauses there, with none.

    At one instant the order is: refusal, the server's own event, time-out, arrival.
    """

    def step(
        queue: Queue, slots: Slots, supply: Supply, parts: Parts, level: int, until: Any = None
    ) -> None:
        level = queue.level = min(max(level, 1), queue.max_level)
        while queue.waiting > 0 and queue.serving < level:
            if not server.has_room(queue, slots, supply, parts):
                break
            job = line.take_next(queue, slots, supply, parts)
            server.admit(queue, slots, supply, parts, *job)
        serving, waiting = queue.serving, queue.waiting

        # What comes next, unless the server has an event of its own before.
        event, due, tie = ARRIVAL, arrivals.next_time(queue), 0.0
        if until is not None and until < due:  # Without `until`, this is not even compiled.
            event, due = NONE, until
        if parts is not None and queue.line:
            event, due = line.next_loss(queue, supply, parts, event, due)
            tie = line.TIE * due
        own, duration, speed, queue.work_time_excess = NONE, 0.0, 0.0, 0.0
        if event != REFUSAL:
            most = max(due - queue.clock, 0.0)
            own, duration, speed = server.run(queue, slots, supply, parts, most, tie)
        queue.event = event = own or event

        _spend(queue, serving, waiting, duration, speed)
        if event == ARRIVAL:
            queue.clock = due
            line.join(queue, supply, parts, *arrivals.take(queue, supply, parts))
        elif parts is not None and (event == REFUSAL or event == TIMEOUT):  # noqa: SIM109
            line.lose(queue, slots, supply, parts, event)
        if parts is not None:
            cost.charge(queue, slots, supply, parts, serving, waiting)

    return step


@inline
def _spend(queue: Queue, serving: int, waiting: int, duration: float, speed: float) -> None:
    """Let the time of a step pass, with these jobs present. The cost is the paper's so far."""
    work = queue.work if serving > 0 else 0.0  # an idle server sheds rounding errors
    queue.duration, queue.speed = duration, speed
    queue.cost = queue.job_time = (serving + waiting) * duration
    queue.work_time = (work - 0.5 * speed * duration) * duration
    queue.work = work - speed * duration
    queue.clock += duration
    if queue.rate_window > 0:
        queue.recent_rate *= math.exp(-duration / queue.rate_window)
        queue.recent_rate += (queue.event == ARRIVAL) / queue.rate_window
