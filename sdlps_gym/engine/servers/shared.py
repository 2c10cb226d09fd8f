"""The paper's server: Z jobs share the rate μ(Z) equally, so the virtual clock counts work."""

from typing import Any

from sdlps_gym.compiling.jit import at, inline
from sdlps_gym.engine.records import DEPARTURE, MEAN_SIZE, NONE, Parts, Queue, Slots, Supply
from sdlps_gym.engine.servers import heap
from sdlps_gym.engine.servers.switching import run_through_switches
from sdlps_gym.model.scenario import Scenario

QUEUE_FIELDS: dict[str, Any] = {}
SLOT_FIELDS: dict[str, Any] = {}

remaining = heap.stay_left


def load(queue: Any, slots: Any, scenario: Scenario) -> None:
    """The curve is all that it needs, and every kind's slots have that."""


@inline
def clear(queue: Queue, slots: Slots) -> None:
    pass


@inline
def has_room(queue: Queue, slots: Slots, supply: Supply, parts: Parts) -> bool:
    return True


@inline
def admit(
    queue: Queue, slots: Slots, supply: Supply, parts: Parts, index: int, size: float, came: float
) -> None:
    heap.serve(queue, slots, index, size, came, size)


@inline
def advance(
    queue: Queue, slots: Slots, supply: Supply, parts: Parts, most: float, tie: float
) -> tuple[int, float, float]:
    serving = queue.serving
    share = slots[at(serving)].share
    to_departure = heap.stay_left(queue, slots, 0) * slots[at(serving)].stretch
    departs, duration = False, most
    if serving > 0:
        departs, duration = to_departure <= most + tie, min(to_departure, most)
    if parts is not None and queue.clock + duration >= queue.phase_end:
        duration, departs, share, queue.work_time_excess = run_through_switches(
            queue, slots, supply, parts.tables, most, tie
        )
    queue.virtual += share * duration
    return DEPARTURE if departs else NONE, duration, share * serving


@inline
def release(queue: Queue, slots: Slots) -> None:
    heap.release(queue, slots, queue.system[MEAN_SIZE])


@inline
def speed(queue: Queue, slots: Slots) -> float:
    return slots[at(queue.serving)].share * queue.serving


@inline
def memory(queue: Queue, slots: Slots, supply: Supply, parts: Parts) -> tuple[float, float]:
    """All of it is free, since jobs need none."""
    return 1.0, 0.0
