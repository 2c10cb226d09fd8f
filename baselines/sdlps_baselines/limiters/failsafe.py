"""The adaptive limiter of the failsafe-go library.

``docs/reference/limiters.md`` lists where it departs from the original.
"""

import math
from typing import Annotated

from pydantic import Field

from sdlps_baselines.limiters.base import Limiter, Memory, bounded
from sdlps_baselines.limiters.percentiles import MOST_SAMPLES, insert_in_order, percentile_of
from sdlps_gym import compile_rule
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Rest, SeenCompletions, pack
from sdlps_gym.compiling.jit import inline
from sdlps_gym.compiling.rules import Rule
from sdlps_gym.model.spec import Count, Positive

_WARM_UP, _SMOOTHED, _LONGEST_HISTORY = 10, 5, 200  # windows
_LEAST_VARIATION = 0.01  # below this coefficient of variation, a correlation counts as none


class _Memory(Memory):
    windows: float
    recent: float  # the smoothed latency
    baseline: float
    busiest: float
    count: float
    percentiles: Annotated[Floats, _SMOOTHED]  # a ring, of the last windows
    in_order: Annotated[Floats, _SMOOTHED]
    past_busiest: Annotated[Floats, _LONGEST_HISTORY]  # three rings
    past_latency: Annotated[Floats, _LONGEST_HISTORY]
    past_throughput: Annotated[Floats, _LONGEST_HISTORY]
    latencies: Rest  # of the present window, in order


class Failsafe(Limiter):
    """Vegas against a moving baseline, which also backs off when more jobs bring no throughput.

    The recent latency is each window's ``percentile``, smoothed over five windows. The baseline is
    its moving average, with the weight ``2 / (baseline_age + 1)``. The limit L gains a unit,
    ``max(1, floor(log10 L))``, while the backlog ``L (1 - baseline / recent)`` is under 3 units,
    and loses one above 6. A full limit also loses one if, over ``correlation_window`` windows,
    throughput falls as the jobs in service rise, or stays flat while latency rises with them. L
    tends to at most ``limit_factor`` times the most jobs in service in the window.
    """

    window: Count = Field(default=50, le=MOST_SAMPLES)
    percentile: Positive = Field(default=90.0, le=100)
    baseline_age: Count = 10
    correlation_window: Count = Field(default=50, ge=_WARM_UP, le=_LONGEST_HISTORY)
    limit_factor: Positive = Field(default=5.0, ge=1)

    def _start(self, limit: int) -> tuple[Rule, Floats]:
        return _failsafe, pack(_Memory, limit=limit, latencies=[0] * self.window)


@inline
def _averaged(average: float, value: float, age: float, count: float) -> float:
    """A moving average with its ``count``-th value in it. It starts as a plain mean."""
    return average + (value - average) * (1 / count if count <= _WARM_UP else 2 / (age + 1))


@inline
def _note_window(settings: Failsafe, memory: _Memory) -> None:
    latency = percentile_of(memory.latencies, memory.count, settings.percentile)
    memory.percentiles[int(memory.windows % _SMOOTHED)] = latency
    place = int(memory.windows % settings.correlation_window)
    memory.windows += 1
    if memory.windows >= _SMOOTHED:
        for i in range(_SMOOTHED):
            insert_in_order(memory.in_order, i, memory.percentiles[i])
        latency = memory.in_order[_SMOOTHED // 2]
    memory.recent = _averaged(memory.recent, latency, _SMOOTHED, memory.windows)
    age = settings.baseline_age
    memory.baseline = _averaged(memory.baseline, memory.recent, age, memory.windows)
    memory.past_busiest[place], memory.past_latency[place] = memory.busiest, memory.recent
    memory.past_throughput[place] = memory.busiest / memory.recent  # by Little's law


@inline
def _correlation(x: Floats, y: Floats, count: int) -> tuple[float, float]:
    """That of the first ``count`` pairs, and the coefficient of variation of ``y``."""
    mean_x = mean_y = xx = yy = xy = 0.0
    for i in range(count):
        mean_x, mean_y = mean_x + x[i] / count, mean_y + y[i] / count
    for i in range(count):
        dx, dy = x[i] / mean_x - 1, y[i] / mean_y - 1
        xx, yy, xy = xx + dx * dx / count, yy + dy * dy / count, xy + dx * dy / count
    varies = min(xx, yy) >= _LEAST_VARIATION**2
    return xy / math.sqrt(xx * yy) if varies else 0.0, math.sqrt(yy)


@inline
def _more_jobs_do_not_help(settings: Failsafe, memory: _Memory) -> bool:
    count = int(min(memory.windows, settings.correlation_window))
    if count < _WARM_UP:
        return False
    with_throughput, variation = _correlation(memory.past_busiest, memory.past_throughput, count)
    with_latency, _ = _correlation(memory.past_busiest, memory.past_latency, count)
    flat = with_throughput < 0.3 or variation < 0.2
    return with_throughput < 0 or (flat and with_latency > 0.5)


@inline
def _next_limit(settings: Failsafe, memory: _Memory, full: bool) -> float:
    limit, most = memory.limit, settings.limit_factor * memory.busiest
    unit = max(1, math.floor(math.log10(limit)))
    backlog = math.ceil(limit * (1 - memory.baseline / memory.recent))
    if limit > most or backlog > 6 * unit or (full and _more_jobs_do_not_help(settings, memory)):
        return limit - unit
    return min(limit + unit, most) if backlog < 3 * unit else limit


@compile_rule
def _failsafe(settings: Failsafe, memory: _Memory, seen: SeenCompletions) -> int:
    if seen.latency > 0:
        in_service = seen.serving + 1  # with the job that has just finished
        insert_in_order(memory.latencies, memory.count, seen.latency)
        memory.count += 1
        memory.busiest = max(memory.busiest, in_service)
        if memory.count >= settings.window:
            _note_window(settings, memory)
            full = in_service >= int(memory.limit)
            memory.limit = bounded(settings, _next_limit(settings, memory, full))
            memory.count = memory.busiest = 0
    return int(memory.limit)
