"""The one transition of the queue: admit up to a level, then run to the next event."""

from collections.abc import Callable
from typing import Any

from sdlps_gym.compiling.jit import inline
from sdlps_gym.engine import arrivals, cost, line
from sdlps_gym.engine.records import ARRIVAL, NONE, REFUSAL, Parts, Queue, Slots, Supply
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
            own, duration, speed = server.advance(queue, slots, supply, parts, most, tie)
        _spend(queue, duration, speed)
        cost.charge_time(queue, supply, parts)

        queue.event = event
        if own:
            queue.event = own
            server.release(queue, slots)
            if parts is not None:
                cost.charge_deadline(queue, slots, supply)
        elif event == ARRIVAL:
            queue.clock = due
            line.join(queue, supply, parts, *arrivals.take(queue, supply, parts))
        elif parts is not None and event != NONE:
            line.lose(queue, slots, supply, parts, event)
            cost.charge_miss(queue, supply, True)
        if queue.rate_window > 0:
            arrivals.follow_rate(queue)

    return step


@inline
def _spend(queue: Queue, duration: float, speed: float) -> None:
    """Let the time of a step pass."""
    work = queue.work if queue.serving > 0 else 0.0  # an idle server sheds rounding errors
    queue.duration, queue.speed = duration, speed
    queue.work_time = (work - 0.5 * speed * duration) * duration
    queue.work = work - speed * duration
    queue.clock += duration
