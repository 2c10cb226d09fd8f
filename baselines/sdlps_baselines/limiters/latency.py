"""AIMD, Vegas and Gradient2 of Netflix's concurrency-limits library, as compiled policies.

Each moves its limit by the mean latency in service of the last ``window`` finished jobs.
``docs/reference/limiters.md`` lists where they depart from the originals.
"""

import math
from itertools import product

from pydantic import Field

from sdlps_baselines.limiters.base import Limiter, Memory, Scale, bounded
from sdlps_gym import CompiledPolicy, compile_rule
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import SeenCompletions, pack
from sdlps_gym.compiling.jit import inline
from sdlps_gym.compiling.rules import Rule
from sdlps_gym.model.spec import Count, Positive

_MEAN_JITTER = 0.75
_JITTER_STRIDE = (math.sqrt(5) - 1) / 4  # The golden ratio spreads jitters evenly from 0.5 to 1.
_WARM_UP = 10  # updates, over which the long latency is a plain mean
_DECAY = 0.95


class _Memory(Memory):
    total: float  # of the present window's latencies
    count: float
    busiest: float
    baseline: float  # the latency that the present one is compared with
    updates: float


class _VegasMemory(_Memory):
    jitter: float


class AIMD(Limiter):
    """Times ``backoff``, rounded down, if the latency passes ``timeout``; or plus ``increase``."""

    timeout: Positive
    increase: Positive = 1.0
    backoff: Positive = Field(default=0.9, lt=1)

    def _start(self, limit: int) -> tuple[Rule, Floats]:
        return _aimd, pack(_Memory, limit=limit)

    @classmethod
    def _grid(cls, scale: Scale) -> list[dict[str, float]]:
        return [
            {"timeout": patience * scale.latency, "increase": share * scale.level}
            for patience, share in product((1, 2, 4, 8), (0.01, 0.05))
        ]


class Vegas(Limiter):
    """Steers the backlog ``L (1 - lowest latency / latency)`` to between 3 and 6 units.

    A unit is ``scale max(1, floor(log10 L))``. A probe forgets the lowest latency, after a half to
    all of ``probe_multiplier L`` updates; or after ``forget_after`` updates, if that is given.
    """

    scale: Positive = 1.0
    forget_after: Count | None = None
    probe_multiplier: Positive = 30.0

    def _start(self, limit: int) -> tuple[Rule, Floats]:
        return _probing_vegas, pack(_VegasMemory, limit=limit, jitter=_MEAN_JITTER)

    @classmethod
    def _grid(cls, scale: Scale) -> list[dict[str, float]]:
        unit = scale.level / max(1, math.floor(math.log10(scale.level)))
        return [
            {"scale": share * unit, "probe_multiplier": updates / (_MEAN_JITTER * scale.level)}
            for share, updates in product((0.05, 0.1, 0.14, 0.2), (60, 600))
        ]


class Gradient(Limiter):
    """Gradient2, which moves ``smoothing`` of the way to ``gradient L + headroom``.

    The gradient is ``tolerance`` times the long latency over the present one, held between 0.5 and
    1. The long latency is a moving average, with the weight ``2 / (long_window + 1)``.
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
    if seen.latency <= 0:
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
def _half_used(in_service: float, limit: float) -> bool:
    return 2 * in_service >= limit


@compile_rule
def _aimd(settings: AIMD, memory: _Memory, seen: SeenCompletions) -> int:
    latency = _window_latency(settings, memory, seen)
    if latency > settings.timeout:
        memory.limit = bounded(settings, math.floor(memory.limit * settings.backoff))
    elif latency > 0 and _half_used(memory.busiest, memory.limit):
        memory.limit = bounded(settings, memory.limit + settings.increase)
    return int(memory.limit)


@inline
def _probe_is_due(settings: Vegas, memory: _VegasMemory) -> bool:
    if settings.forget_after:
        return memory.updates >= settings.forget_after
    return memory.updates >= memory.jitter * settings.probe_multiplier * memory.limit


@inline
def _vegas_change(settings: Vegas, memory: _VegasMemory, latency: float) -> float:
    """The backlog and the unit are counted in steps of ``scale`` jobs."""
    backlog = math.ceil(memory.limit * (1 - memory.baseline / latency) / settings.scale)
    unit = max(1, math.floor(math.log10(memory.limit)))
    if backlog < 3 * unit:
        return settings.scale * (6 * unit if backlog <= unit else unit)
    return -settings.scale * unit if backlog > 6 * unit else 0.0


@compile_rule
def _probing_vegas(settings: Vegas, memory: _VegasMemory, seen: SeenCompletions) -> int:
    latency = _window_latency(settings, memory, seen)
    if latency > 0:
        memory.updates += 1
        if _probe_is_due(settings, memory):
            memory.baseline, memory.updates = latency, 0
            memory.jitter = 0.5 + (memory.jitter + _JITTER_STRIDE) % 0.5
        elif memory.baseline == 0 or latency < memory.baseline:
            memory.baseline = latency
        elif _half_used(memory.busiest, memory.limit):
            change = _vegas_change(settings, memory, latency)
            memory.limit = bounded(settings, memory.limit + change)
    return int(memory.limit)


def _vegas(settings: Floats, memory: Floats) -> CompiledPolicy:
    """The policy for a pickle that names this as its rule, and has no fields for probing."""
    lowest, highest, window, scale, forget_after = settings.tolist()
    return Vegas(
        initial=int(memory[0]),
        lowest=int(lowest),
        highest=int(highest),
        window=int(window),
        scale=scale,
        forget_after=int(forget_after),
    ).policy()


@inline
def _long_latency(settings: Gradient, memory: _Memory, latency: float) -> float:
    """The average with this latency in it. If that is far too high, the next one starts lower."""
    warm = memory.updates >= _WARM_UP
    weight = 2 / (settings.long_window + 1) if warm else 1 / (memory.updates + 1)
    average = memory.baseline + weight * (latency - memory.baseline)
    memory.updates = min(memory.updates + 1, _WARM_UP)
    decays = average > 2 * latency and memory.updates >= _WARM_UP
    memory.baseline = _DECAY * average if decays else average
    return average


@compile_rule
def _gradient(settings: Gradient, memory: _Memory, seen: SeenCompletions) -> int:
    latency, limit = _window_latency(settings, memory, seen), memory.limit
    if latency > 0:
        long_latency = _long_latency(settings, memory, latency)
        if _half_used(memory.busiest, memory.limit):
            gradient = min(max(settings.tolerance * long_latency / latency, 0.5), 1.0)
            target, share = gradient * limit + settings.headroom, settings.smoothing
            memory.limit = bounded(settings, (1 - share) * limit + share * target)
    return int(memory.limit)
