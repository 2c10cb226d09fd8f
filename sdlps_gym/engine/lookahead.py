"""What one decision costs: two copies of a queue, run on the same jobs until they meet again."""

from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.compiling.jit import inline, kernel, outline
from sdlps_gym.engine.records import ARRIVAL, Parts, Queue, Records, Slots, Supply
from sdlps_gym.engine.state import copy_queue
from sdlps_gym.engine.transition import transition


@inline
def _table_level(queue: Queue, table: Ints) -> int:
    return table[queue.serving, min(queue.waiting, table.shape[1] - 1)]


@inline
def _admitted(queue: Queue, level: int) -> int:
    return min(max(min(max(level, 1), queue.max_level) - queue.serving, 0), queue.waiting)


@outline
def _until_arrival(
    queue: Queue, slots: Slots, supply: Supply, parts: Parts, table: Ints, level: int
) -> float:
    """The cost up to the next arrival, under ``level`` for one step and then the table."""
    cost = 0.0
    while True:
        transition(queue, slots, supply, parts, level)
        cost += queue.cost
        if queue.event == ARRIVAL:
            return cost
        level = _table_level(queue, table)


@kernel
def look_ahead(
    queues: Records,
    slots: Slots,
    supplies: Records,
    parts: Parts,
    levels: Ints,
    table: Ints,
    horizon: int,
    copies: Records,
    copied_slots: Slots,
    extra: Floats,
) -> None:
    """Fill ``extra`` with the cost that each level adds, against following the table now.

    Both copies follow the table afterwards. They are alike for ever once one arrival finds both
    empty; ``horizon`` bounds the arrivals spent waiting for that. Lines must be endless.
    """
    for i in range(len(queues)):
        extra[i] = 0.0
        chosen, usual = levels[i], _table_level(queues[i], table)
        if _admitted(queues[i], chosen) == _admitted(queues[i], usual):
            continue
        for copy in range(2):
            copy_queue(queues, slots, supplies[i], parts, i, copies, copied_slots, copy)
        first, second = copies[0], copies[1]
        for _ in range(horizon):
            extra[i] += _until_arrival(first, copied_slots[0], supplies[i], parts, table, chosen)
            extra[i] -= _until_arrival(second, copied_slots[1], supplies[i], parts, table, usual)
            if first.serving + first.waiting + second.serving + second.waiting == 2:
                break
            chosen, usual = _table_level(first, table), _table_level(second, table)
