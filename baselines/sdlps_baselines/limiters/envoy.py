"""The gradient controller of Envoy's adaptive concurrency filter.

``docs/reference/limiters.md`` lists where it departs from the original.
"""

import math
from typing import Annotated, ClassVar

from pydantic import Field

from sdlps_baselines.limiters.base import Limiter, Memory, Scale, bounded
from sdlps_baselines.limiters.percentiles import MOST_SAMPLES, insert_in_order, percentile_of
from sdlps_gym import compile_rule
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Rest, SeenCompletions, pack
from sdlps_gym.compiling.jit import inline
from sdlps_gym.compiling.rules import Rule
from sdlps_gym.model.spec import Count, NonNegative, Positive

_PATIENCE_AT_LOWEST = 5  # windows
_ROUNDING = 1 + 1e-6  # Times are seen as float32.

_Samples = Annotated[Count, Field(le=MOST_SAMPLES)]


class _Memory(Memory):
    baseline: float  # zero during a probe
    since_probe: float
    windows: float
    at_lowest: float
    count: float
    latencies: Rest  # of the present window, in order


class Envoy(Limiter):
    """After each window the limit L becomes ``floor(g L + sqrt(g L))``.

    The gradient g is ``1 + buffer`` times a baseline latency over the window's, held between 0.5
    and 2; both are the ``percentile``. The baseline comes from a probe, which holds the level at
    ``lowest`` for ``probe_jobs`` jobs: at the start, every ``probe_every`` windows, and after five
    windows at ``lowest``.
    """

    _windows: ClassVar[tuple[int, ...]] = (16, 50, 200)
    initial: Count = 3
    lowest: Count = 3
    window: _Samples = 50
    probe_jobs: _Samples = 50
    probe_every: Count = 600
    buffer: NonNegative = 0.25
    percentile: Positive = Field(default=50.0, le=100)

    def _start(self, limit: int) -> tuple[Rule, Floats]:
        return _envoy, pack(_Memory, limit=limit, latencies=[0] * max(self.window, self.probe_jobs))

    @classmethod
    def _grid(cls, scale: Scale) -> list[dict[str, float]]:
        return [
            {"buffer": buffer, "probe_every": windows}
            for buffer in (0, 0.1, 0.25, 1)
            for windows in (60, 600)
        ]


@inline
def _take_percentile(settings: Envoy, memory: _Memory) -> float:
    """The percentile of the recorded latencies, which are then forgotten."""
    count, memory.count = memory.count, 0
    return percentile_of(memory.latencies, count, settings.percentile)


@inline
def _update(settings: Envoy, memory: _Memory, latency: float) -> None:
    gradient = min(max((1 + settings.buffer) * memory.baseline / latency, 0.5), 2.0)
    old, scaled = memory.limit, gradient * memory.limit
    new = bounded(settings, math.floor(scaled + math.sqrt(scaled)))
    memory.limit = new
    memory.windows += 1
    memory.at_lowest = memory.at_lowest + 1 if old == new == settings.lowest else 0
    if memory.windows >= settings.probe_every or memory.at_lowest >= _PATIENCE_AT_LOWEST:
        memory.baseline = memory.since_probe = memory.windows = memory.at_lowest = 0


@compile_rule
def _envoy(settings: Envoy, memory: _Memory, seen: SeenCompletions) -> int:
    memory.since_probe += seen.duration
    # Jobs that were in service when the last probe began do not count.
    if 0 < seen.latency <= memory.since_probe * _ROUNDING:
        insert_in_order(memory.latencies, memory.count, seen.latency)
        memory.count += 1
        if memory.baseline == 0:
            if memory.count >= settings.probe_jobs:
                memory.baseline = _take_percentile(settings, memory)
        elif memory.count >= settings.window:
            _update(settings, memory, _take_percentile(settings, memory))
    return int(memory.limit if memory.baseline > 0 else settings.lowest)
