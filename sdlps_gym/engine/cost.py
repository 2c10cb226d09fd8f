"""What a step costs. Minus that is its reward."""

import math

from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.jit import at, inline, outline
from sdlps_gym.engine.line import TIE
from sdlps_gym.engine.records import (
    DEPARTURE,
    MISSED,
    REFUSAL,
    TABULATED,
    TIMEOUT,
    AllParts,
    Queue,
    Record,
    Slots,
    Supply,
)
from sdlps_gym.model.cost_table import DENSE


@outline
def _far_rate(cost: Record, tables: Floats, serving: int, waiting: int) -> float:
    """Between two rows of the table, or after the last. The rows' lengths follow their values."""
    lengths = cost.start + cost.count * cost.width
    low, high = DENSE - 1, cost.count - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if tables[lengths + middle] <= waiting else (low, middle)
    along = (waiting - tables[lengths + low]) / (tables[lengths + high] - tables[lengths + low])
    below = tables[cost.start + low * cost.width + serving]
    return max(below + along * (tables[cost.start + high * cost.width + serving] - below), 0.0)


@inline
def table_rate(cost: Record, tables: Floats, serving: int, waiting: int) -> float:
    """The cost per unit time with these jobs."""
    if waiting > DENSE:
        return _far_rate(cost, tables, serving, waiting)
    return tables[at(cost.start + waiting * cost.width + serving)]


@inline
def charge(
    queue: Queue, slots: Slots, supply: Supply, parts: AllParts, serving: int, waiting: int
) -> None:
    """Say whether the last step missed a job, and what it cost. It held these jobs."""
    queue.missed = (queue.event == REFUSAL) | (queue.event == TIMEOUT)
    if supply.deadline < math.inf and queue.event == DEPARTURE:
        sojourn = queue.clock - slots[at(queue.seat)].arrived
        queue.missed = sojourn > supply.deadline + TIE * queue.clock
    if supply.cost.kind == TABULATED:
        queue.cost = table_rate(supply.cost, parts.tables, serving, waiting) * queue.duration
    elif supply.cost.kind == MISSED:
        queue.cost = queue.missed
