"""MongoDB's throughput probing, for one pool of tickets.

``docs/reference/limiters.md`` lists where it departs from the original.
"""

import math
from itertools import product
from typing import ClassVar

from pydantic import Field

from sdlps_baselines.limiters.base import Limiter, Memory, Scale, bounded
from sdlps_gym import compile_rule
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import SeenCompletions, pack
from sdlps_gym.compiling.jit import inline
from sdlps_gym.compiling.rules import Rule
from sdlps_gym.model.spec import Count, Positive


class _Memory(Memory):
    stable_limit: float
    stable_throughput: float
    probing: float
    busiest: float  # since the last stable window ended
    shrinking: float  # whether more jobs are in service than the limit allows
    time: float
    count: float


class MongoDB(Limiter):
    """Measures the throughput at a stable limit for one window, and at a probe for the next.

    The probe is higher by the share ``step_multiple`` if the limit was reached, and otherwise
    lower. If it has more throughput, the stable limit moves ``weight`` of the way to it.
    """

    _windows: ClassVar[tuple[int, ...]] = (50, 200, 1000)
    initial: Count = 4
    lowest: Count = 4
    window: Count = 50
    step_multiple: Positive = Field(default=0.1, ge=0.01, le=0.5)
    weight: Positive = Field(default=0.2, le=1)

    def _start(self, limit: int) -> tuple[Rule, Floats]:
        return _mongodb, pack(_Memory, limit=limit, stable_limit=limit)

    @classmethod
    def _grid(cls, scale: Scale) -> list[dict[str, float]]:
        return [
            {"step_multiple": step, "weight": weight}
            for step, weight in product((0.1, 0.3), (0.05, 0.2, 0.5, 1))
        ]


@inline
def _rounded(settings: MongoDB, limit: float) -> float:
    return bounded(settings, math.floor(limit + 0.5))


@inline
def _start_probe(settings: MongoDB, memory: _Memory) -> None:
    up = memory.limit <= memory.busiest and memory.limit < settings.highest
    if up or memory.busiest > settings.lowest:
        direction = 1 if up else -1
        probe = _rounded(settings, memory.stable_limit * (1 + direction * settings.step_multiple))
        memory.limit = bounded(settings, probe + direction) if probe == memory.limit else probe
        memory.probing = 1


@inline
def _end_probe(settings: MongoDB, memory: _Memory, throughput: float) -> None:
    if throughput > memory.stable_throughput:
        weight = settings.weight
        memory.stable_limit = (1 - weight) * memory.stable_limit + weight * memory.limit
    memory.limit, memory.probing = _rounded(settings, memory.stable_limit), 0


@compile_rule
def _mongodb(settings: MongoDB, memory: _Memory, seen: SeenCompletions) -> int:
    finished = seen.latency >= 0
    memory.busiest = max(memory.busiest, seen.serving + finished)
    if not memory.shrinking:
        memory.time += seen.duration
        memory.count += finished
    if memory.count >= settings.window and memory.time > 0:
        throughput = memory.count / memory.time
        memory.time = memory.count = 0
        if memory.probing:
            _end_probe(settings, memory, throughput)
        else:
            _start_probe(settings, memory)
            memory.stable_throughput, memory.busiest = throughput, seen.serving
    memory.shrinking = seen.serving > memory.limit
    return int(memory.limit)
