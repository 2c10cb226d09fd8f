"""What a step costs. Minus that is its reward."""

import math

from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.jit import at, inline, outline
from sdlps_gym.engine.line import TIE
from sdlps_gym.engine.records import (
    DEPARTURE,
    MISSED,
    TABULATED,
    Parts,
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
def charge_time(queue: Queue, supply: Supply, parts: Parts) -> None:
    """Begin a step's cost with that of the jobs that it holds."""
    queue.cost = queue.job_time = (queue.serving + queue.waiting) * queue.duration
    if parts is not None:
        queue.missed = 0
        if supply.cost.kind == TABULATED:
            rate = table_rate(supply.cost, parts.tables, queue.serving, queue.waiting)
            queue.cost = rate * queue.duration
        elif supply.cost.kind == MISSED:
            queue.cost = 0.0


@inline
def charge_miss(queue: Queue, supply: Supply, missed: bool) -> None:
    """Say whether the step missed a job."""
    queue.missed = missed
    if supply.cost.kind == MISSED:
        queue.cost = missed


@inline
def charge_deadline(queue: Queue, slots: Slots, supply: Supply) -> None:
    """A job that has just finished is missed if it is late."""
    if supply.deadline < math.inf and queue.event == DEPARTURE:
        sojourn = queue.clock - slots[at(queue.seat)].arrived
        charge_miss(queue, supply, sojourn > supply.deadline + TIE * queue.clock)
