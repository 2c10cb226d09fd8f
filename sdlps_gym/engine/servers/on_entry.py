"""A server that fixes a job's speed when it is admitted: as the nth in service, at μ(n) / n.

Jobs gain work at different speeds, so the virtual clock counts time.
"""

from sdlps_gym.compiling.jit import at, inline
from sdlps_gym.engine.records import DEPARTURE, MEAN_SIZE, NONE, AllParts, Queue, Slots, Supply
from sdlps_gym.engine.servers import heap, shared
from sdlps_gym.engine.servers.switching import follow_schedule

QUEUE_FIELDS = {"total_pace": float}
SLOT_FIELDS = {"pace": float}  # by seat

load, has_room, memory = shared.load, shared.has_room, shared.memory


@inline
def clear(queue: Queue, slots: Slots) -> None:
    queue.total_pace = 0.0


@inline
def admit(
    queue: Queue,
    slots: Slots,
    supply: Supply,
    parts: AllParts,
    index: int,
    size: float,
    came: float,
) -> None:
    crowd = slots[at(queue.serving + 1)]
    heap.serve(queue, slots, index, size, came, size * crowd.stretch).pace = crowd.share
    queue.total_pace += crowd.share


@inline
def advance(
    queue: Queue, slots: Slots, supply: Supply, parts: AllParts, most: float, tie: float
) -> tuple[int, float, float]:
    event, duration = NONE, most
    to_departure = heap.stay_left(queue, slots, 0)
    if queue.serving > 0 and to_departure <= most + tie:
        event, duration = DEPARTURE, min(to_departure, most)
    queue.virtual = queue.virtual + duration if queue.serving else 0.0
    if queue.clock + duration >= queue.phase_end:
        follow_schedule(queue, slots, supply, parts.tables, queue.clock + duration)
    return event, duration, queue.total_pace


@inline
def release(queue: Queue, slots: Slots) -> None:
    heap.release(queue, slots, queue.system[MEAN_SIZE] * slots[1].stretch)
    queue.total_pace = queue.total_pace - slots[at(queue.seat)].pace if queue.serving else 0.0


@inline
def remaining(queue: Queue, slots: Slots, place: int) -> float:
    return heap.stay_left(queue, slots, place) * slots[at(slots[at(place)].seat)].pace


@inline
def speed(queue: Queue, slots: Slots) -> float:
    return queue.total_pace
