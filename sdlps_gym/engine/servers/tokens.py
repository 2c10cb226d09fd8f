"""A language model's server: every job in service gains one token a step, and holds it in memory.

Tokens are made continuously, so the virtual clock counts them. A step slows with the tokens held,
which makes the time to the next event a quadratic.
"""

import math
from typing import Any

from sdlps_gym.compiling.jit import at, inline, outline
from sdlps_gym.engine import line
from sdlps_gym.engine.records import (
    DEPARTURE,
    EVICTION,
    MEAN_SIZE,
    NONE,
    READ,
    AllParts,
    Queue,
    Slots,
    Supply,
)
from sdlps_gym.engine.sampling import draw
from sdlps_gym.engine.servers import heap
from sdlps_gym.model.scenario import Scenario

QUEUE_FIELDS = {
    "memory": float,
    "per_held": float,
    "per_read": float,
    "held": float,
    "reading": int,  # the seat of the job that is being read, or -1
    "to_read": float,  # the time that this still takes
    "admissions": int,
    "next_index": int,  # of the job whose prompt was last drawn
    "next_prompt": float,
}
SLOT_FIELDS = {
    "step_time": float,  # by the number in service
    # By seat.
    "prompt": float,
    "made": float,  # when it was evicted; -1 for any other job
    "turn": int,  # in the order of admission
}

remaining = heap.stay_left
_NOBODY = 1 << 62


def load(queue: Any, slots: Any, scenario: Scenario) -> None:
    server = scenario.server
    for name in ("memory", "per_held", "per_read"):
        queue[name] = getattr(server, name)
    slots["step_time"][1 : server.max_level + 1] = server.steps()


@inline
def clear(queue: Queue, slots: Slots) -> None:
    queue.held, queue.reading, queue.admissions, queue.next_index = 0.0, -1, 0, _NOBODY
    for seat in range(len(slots)):
        slots[seat].made = -1.0


@inline
def _prompt(queue: Queue, supply: Supply, parts: AllParts, index: int) -> float:
    """A job's whole prompt. The first in line is asked about at every event, so it is kept."""
    if index != queue.next_index:
        queue.next_index = index
        queue.next_prompt = draw(supply, supply.prompts, parts.tables, index)
    return queue.next_prompt


@inline
def _need(queue: Queue, slots: Slots, supply: Supply, parts: AllParts) -> float:
    """The tokens that the next job in line would hold."""
    if queue.returned:
        job = slots[at(slots[at(queue.serving)].seat)]
        return job.prompt + job.made
    prompt = _prompt(queue, supply, parts, line.next_index(queue, supply, parts))
    return min(prompt, queue.memory - 2)


@inline
def has_room(queue: Queue, slots: Slots, supply: Supply, parts: AllParts) -> bool:
    """If nothing is being read, and it fits with a token to spare for each job."""
    if queue.reading >= 0:
        return False
    wanted = queue.held + _need(queue, slots, supply, parts) + queue.serving + 1
    return wanted <= queue.memory or queue.serving == 0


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
    queue.reading = slots[at(queue.serving)].seat
    job = slots[at(queue.reading)]
    queue.first_read, queue.cut_short = job.made < 0, False
    if queue.first_read:  # A job that could not fit alone is cut short.
        prompt, whole = _prompt(queue, supply, parts, index), size
        job.prompt, job.made, job.admitted = min(prompt, queue.memory - 2), 0.0, queue.clock
        size = min(whole, queue.memory - 1 - job.prompt)
        queue.cut_short = size < whole or job.prompt < prompt
        queue.work -= whole - size
    admitted, holds = job.admitted, job.prompt + job.made
    heap.serve(queue, slots, index, size, came, size - job.made)
    job.admitted, job.made, job.turn = admitted, -1.0, queue.admissions
    queue.admissions += 1
    queue.held += holds
    queue.to_read = holds * queue.per_read


@inline
def _depart(queue: Queue, slots: Slots) -> None:
    heap.release(queue, slots, queue.system[MEAN_SIZE])
    job = slots[at(queue.seat)]
    queue.held = queue.held - job.prompt - job.size if queue.serving else 0.0
    for place in range(queue.serving, queue.serving + queue.returned):
        slots[at(place)].seat, slots[at(place + 1)].seat = slots[at(place + 1)].seat, queue.seat


@outline
def _evict(queue: Queue, slots: Slots) -> None:
    """Send the job that was admitted last back to the head of the line."""
    last = 0
    for place in range(1, queue.serving):
        if slots[at(slots[at(place)].seat)].turn > slots[at(slots[at(last)].seat)].turn:
            last = place
    job = slots[at(slots[at(last)].seat)]
    job.made = max(job.size - heap.stay_left(queue, slots, last), 0.0)
    heap.withdraw(queue, slots, last)
    queue.held -= job.prompt + job.made
    queue.waiting, queue.returned = queue.waiting + 1, queue.returned + 1


@inline
def advance(
    queue: Queue, slots: Slots, supply: Supply, parts: AllParts, most: float, tie: float
) -> tuple[int, float, float]:
    serving = queue.serving
    if serving == 0:
        return NONE, most, 0.0
    if queue.reading >= 0:
        if queue.to_read > most + tie:
            queue.to_read -= most
            return NONE, most, 0.0
        queue.seat, queue.reading = queue.reading, -1
        return READ, min(queue.to_read, most), 0.0

    # Each job makes `made` tokens in the time (step + slowing * made / 2) * made.
    step = slots[at(serving)].step_time + queue.per_held * queue.held
    slowing = queue.per_held * serving
    event, made = DEPARTURE, heap.stay_left(queue, slots, 0)
    if serving > 1 and made * serving > queue.memory - queue.held:
        event, made = EVICTION, max(queue.memory - queue.held, 0.0) / serving
    duration = (step + 0.5 * slowing * made) * made
    if duration > most + tie:
        event, made = NONE, 2 * most / (step + math.sqrt(step * step + 2 * slowing * most))
    duration = min(duration, most)
    queue.virtual += made
    queue.held = min(queue.held + made * serving, queue.memory)
    return event, duration, made * serving / duration if duration > 0 else 0.0


@inline
def release(queue: Queue, slots: Slots) -> None:
    if queue.event == DEPARTURE:
        _depart(queue, slots)
    elif queue.event == EVICTION:
        _evict(queue, slots)


@inline
def speed(queue: Queue, slots: Slots) -> float:
    if queue.serving == 0 or queue.reading >= 0:
        return 0.0
    return queue.serving / (slots[at(queue.serving)].step_time + queue.per_held * queue.held)


@inline
def memory(queue: Queue, slots: Slots, supply: Supply, parts: AllParts) -> tuple[float, float]:
    """The share that is free, and the share that the next job in line needs."""
    need = _need(queue, slots, supply, parts) if queue.waiting > 0 else 0.0
    return 1 - max(queue.held, 0.0) / queue.memory, need / queue.memory
