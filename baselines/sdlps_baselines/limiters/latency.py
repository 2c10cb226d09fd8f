"""The AIMD, Vegas and gradient limiters of production servers, as compiled policies.

Each moves a real-valued limit by the mean latency in service of the last ``window`` completed jobs,
and never raises it while less than half of it is in use. The defaults are the usual constants.
"""

import math
from itertools import product
from typing import ClassVar

from pydantic import Field

from sdlps_baselines.limiters.base import Limiter, Memory, Scale
from sdlps_gym import compile_rule
from sdlps_gym.arrays import Floats
from sdlps_gym.engine.fields import SeenCompletions, pack
from sdlps_gym.engine.jit import inline
from sdlps_gym.engine.rules import Rule
from sdlps_gym.model.spec import Count, Positive


class _Memory(Memory):
    total: float  # of the present window's latencies
    count: float
    busiest: float
    baseline: float  # the latency that the present one is compared with
    updates: float


class _ByMeanLatency(Limiter):
    _feature: ClassVar[str] = "last_event"


class AIMD(_ByMeanLatency):
    """Times ``backoff`` when the latency passes ``timeout``; otherwise plus ``increase``."""

    timeout: Positive
    increase: Positive = 1.0
    backoff: Positive = Field(default=0.9, lt=1)

    def _start(self, limit: int) -> tuple[Rule, Floats]:
        return _aimd, pack(_Memory, limit=limit)

    @classmethod
    def _grid(cls, scale: Scale) -> list[dict[str, float]]:
        return [
            {"timeout": patience * scale.latency, "increase": share * scale.level}
            for patience, share in product((0.25, 0.5, 1, 2), (0.01, 0.05))
        ]


class Vegas(_ByMeanLatency):
    """Steers the backlog ``L (1 - lowest latency / latency)`` to between 3 and 6 units.

    A unit is ``scale max(1, floor(log10 L))``. The lowest latency is forgotten every
    ``forget_after`` updates.
    """

    scale: Positive = 1.0
    forget_after: Count = 600

    def _start(self, limit: int) -> tuple[Rule, Floats]:
        return _vegas, pack(_Memory, limit=limit)

    @classmethod
    def _grid(cls, scale: Scale) -> list[dict[str, float]]:
        unit = scale.level / max(1, math.floor(math.log10(scale.level)))
        return [
            {"scale": share * unit, "forget_after": updates}
            for share, updates in product((0.05, 0.1, 0.14, 0.2), (60, 600))
        ]


class Gradient(_ByMeanLatency):
    """Moves ``smoothing`` of the way to ``gradient L + headroom``.

    The gradient is ``tolerance`` times the mean of about ``long_window`` latencies over the current
    one, held between 0.5 and 1.
    """

    headroom: Positive = 4.0
    tolerance: Positive = 1.5
    smoothing: Positive = Field(default=0.2, le=1)
    long_window: Count = 600

    def _start(self, limit: int) -> tuple[Rule, Floats]:
        return _gradient, pack(_Memory, limit=limit)

    @classmethod
    def _grid(cls, scale: Scale) -> list[dict[str, float]]:
        return [
            {"headroom": share * scale.level, "tolerance": tolerance}
            for share, tolerance in product((0.025, 0.05, 0.1, 0.2), (1.0, 1.5))
        ]


@inline
def _window_latency(settings: Limiter, memory: _Memory, seen: SeenCompletions) -> float:
    """The mean latency of a window that has just filled; zero at any other time."""
    if seen.latency < 0:
        return 0.0
    if memory.count == 0:
        memory.total = memory.busiest = 0.0
    memory.total += seen.latency
    memory.busiest = max(memory.busiest, seen.serving + 1)
    memory.count += 1
    if memory.count < settings.window:
        return 0.0
    memory.count = 0
    return memory.total / settings.window


@inline
def _move(settings: Limiter, memory: _Memory, limit: float) -> None:
    if limit < memory.limit or 2 * memory.busiest >= memory.limit:
        memory.limit = min(max(limit, settings.lowest), settings.highest)


@compile_rule
def _aimd(settings: AIMD, memory: _Memory, seen: SeenCompletions) -> int:
    latency, limit = _window_latency(settings, memory, seen), memory.limit
    if latency > 0:
        late = latency > settings.timeout
        _move(settings, memory, limit * settings.backoff if late else limit + settings.increase)
    return int(memory.limit)


@compile_rule
def _vegas(settings: Vegas, memory: _Memory, seen: SeenCompletions) -> int:
    latency, limit = _window_latency(settings, memory, seen), memory.limit
    if latency > 0:
        if memory.updates % settings.forget_after == 0 or latency < memory.baseline:
            memory.baseline = latency
        memory.updates += 1
        backlog = limit * (1 - memory.baseline / latency)
        unit = settings.scale * max(1.0, math.floor(math.log10(limit)))
        if backlog < 3 * unit:
            _move(settings, memory, limit + (6 * unit if backlog <= unit else unit))
        elif backlog > 6 * unit:
            _move(settings, memory, limit - unit)
    return int(memory.limit)


@compile_rule
def _gradient(settings: Gradient, memory: _Memory, seen: SeenCompletions) -> int:
    latency, limit = _window_latency(settings, memory, seen), memory.limit
    if latency > 0:
        memory.updates = min(memory.updates + 1, settings.long_window)
        memory.baseline += (latency - memory.baseline) / memory.updates
        gradient = min(max(settings.tolerance * memory.baseline / latency, 0.5), 1.0)
        target = gradient * limit + settings.headroom
        _move(settings, memory, limit + settings.smoothing * (target - limit))
    return int(memory.limit)
