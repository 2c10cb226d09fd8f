"""A limiter that climbs the curve by the throughput that it measures."""

from typing import ClassVar

from sdlps_baselines.limiters.base import Limiter, Memory, Scale, bounded
from sdlps_gym import compile_rule
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import SeenCompletions, pack
from sdlps_gym.compiling.rules import Rule
from sdlps_gym.model.spec import Count


class _Memory(Memory):
    full: float  # whether the number in service equals the limit
    time: float
    count: float
    last_time: float
    falling: float


class HillClimber(Limiter):
    """Moves the limit by ``step`` after each window, and turns round if the throughput fell.

    It starts upwards, and also turns at its bounds. Throughput is jobs finished per unit time,
    counted only while the number in service equals the limit.
    """

    _windows: ClassVar[tuple[int, ...]] = (16, 50, 200, 500, 1000, 5000)
    window: Count = 200
    step: Count = 1

    def _start(self, limit: int) -> tuple[Rule, Floats]:
        return _hill_climber, pack(_Memory, limit=limit)

    @classmethod
    def _grid(cls, scale: Scale) -> list[dict[str, float]]:
        least = max(round(0.05 * scale.level), 1)
        return [{"step": times * least} for times in (1, 2, 3, 6)]


@compile_rule
def _hill_climber(settings: HillClimber, memory: _Memory, seen: SeenCompletions) -> int:
    # With fewer jobs than the limit, throughput measures the arrivals; with more, the last limit.
    if memory.full:
        memory.time += seen.duration
        memory.count += seen.latency >= 0
    if memory.count >= settings.window:
        if memory.time > memory.last_time > 0:
            memory.falling = 1 - memory.falling
        if memory.limit == (settings.lowest if memory.falling else settings.highest):
            memory.falling = 1 - memory.falling
        limit = memory.limit + (-settings.step if memory.falling else settings.step)
        memory.limit = bounded(settings, limit)
        memory.last_time, memory.time, memory.count = memory.time, 0, 0
    serving = seen.serving
    memory.full = serving <= memory.limit <= serving + seen.waiting
    return int(memory.limit)
