"""A limiter that reads the slope of the present curve off the ``speed`` observation.

Jobs come and go, so the speeds at neighbouring levels are seen within a few events of each other.
It is told neither the curves nor the phase: it has what an agent with ``speed`` has.
"""

from itertools import product
from typing import Any, ClassVar

from sdlps_baselines.limiters.base import BoundedLimit, Memory
from sdlps_baselines.tuning import best_of
from sdlps_gym import CompiledPolicy, compile_rule, load_scenario
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Rest, SeenSpeed, pack, unpack
from sdlps_gym.compiling.jit import inline
from sdlps_gym.compiling.rules import Rule
from sdlps_gym.model.spec import Count, Number, Positive
from sdlps_gym.scenarios.catalog import ScenarioLike

_TOLERANCES, _PATIENCES = (-1, -0.3, -0.1, 0.03, 0.1, 0.3, 1, 3), (1, 4, 16, 64, 256)
_REFINEMENTS = (2, 2**0.5)


class _Memory(Memory):
    events: float
    forgotten: float  # the count of events when the speeds were last forgotten
    readings: Rest  # for each level from 0 up, its speed and the count when that was seen


class SpeedLimiter(BoundedLimit):
    """Raises the limit until one more job would slow the server by more than it tolerates.

    With speeds s, level n is too high if ``n (s(n) / s(n - 1) - 1)`` is under
    ``-tolerance / (1 + Q / patience)``, so a long queue drives the limit to the curve's peak. A
    negative tolerance stops short of the peak. It forgets the speeds when one of them changes, and
    after ``forget_after`` events.
    """

    _feature: ClassVar[str] = "speed"
    initial: Count = 1
    tolerance: Number = 0.0
    patience: Positive = 16.0
    forget_after: Count = 10_000

    def _start(self, limit: int) -> tuple[Rule, Floats]:
        return _follow_speed, pack(_Memory, limit=limit, readings=[0, 0] * (self.highest + 1))

    @classmethod
    def tuned(cls, scenario: ScenarioLike) -> CompiledPolicy:
        """The best tolerance and patience in simulation, from a coarse grid and two finer ones."""
        queue = load_scenario(scenario).for_training()

        def best(tolerances: Any, patiences: Any) -> CompiledPolicy:
            limiters = [
                cls(highest=queue.max_level, tolerance=tolerance, patience=patience)
                for tolerance, patience in product(tolerances, patiences)
            ]
            return best_of(queue, [limiter.policy() for limiter in limiters])

        policy = best(_TOLERANCES, _PATIENCES)
        for factor in _REFINEMENTS:
            chosen = unpack(cls, policy.settings)
            centre = float(chosen.tolerance), float(chosen.patience)
            policy = best(*([value, value / factor, value * factor] for value in centre))
        return policy


@inline
def _known_speed(memory: _Memory, level: int) -> float:
    """The speed at this level, if it has been seen since the last change; otherwise zero."""
    speed, when = memory.readings[2 * level], memory.readings[2 * level + 1]
    return speed if when > memory.forgotten else 0.0


@inline
def _too_steep(memory: _Memory, level: int, least: float) -> bool:
    """Whether the curve's elasticity on the way up to this level is known to be under ``least``."""
    below, here = _known_speed(memory, level - 1), _known_speed(memory, level)
    return below > 0 and here > 0 and level * (here - below) < least * below


@compile_rule
def _follow_speed(settings: SpeedLimiter, memory: _Memory, seen: SeenSpeed) -> int:
    serving, limit = int(seen.serving), int(memory.limit)
    lowest, highest = int(settings.lowest), int(settings.highest)
    least = -settings.tolerance / (1 + seen.waiting / settings.patience)
    if serving <= highest:
        known = _known_speed(memory, serving)
        changed = known > 0 and known != seen.speed
        if changed or memory.events - memory.forgotten >= settings.forget_after:
            memory.forgotten = memory.events
        memory.events += 1
        memory.readings[2 * serving] = seen.speed
        memory.readings[2 * serving + 1] = memory.events
        if serving > lowest and _too_steep(memory, serving, least):
            limit = min(limit, serving - 1)
    while limit > lowest and _too_steep(memory, limit, least):
        limit -= 1
    while limit < highest and _known_speed(memory, limit) > 0:
        if _too_steep(memory, limit + 1, least):
            break
        limit += 1
    memory.limit = limit
    return limit
