"""Job i's arrival time and size, as pure functions of the seed and i.

Random bits come from SplitMix64 (Steele, Lea and Flood, 2014), whose i-th output needs no earlier
one. So a job is the same under every policy, and a waiting job takes no memory.
"""

import math
from typing import Any

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.jit import inline, outline
from sdlps_gym.engine import records as kinds
from sdlps_gym.engine.records import BLOCK, Record, Supply
from sdlps_gym.model.shapes import QUANTILE_REACH

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_NEVER = 1e30  # finite, so that the arithmetic of a drained queue stays finite


@inline
def bits(key: Any, index: int) -> Any:
    """The 64 random bits at this place of the stream named ``key``."""
    x = key + np.uint64(index) * _STRIDE
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@inline
def _uniform(key: Any, index: int) -> Any:
    """Uniform on the open interval (0, 1)."""
    return (np.int64(bits(key, index) >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def _normal(key: Any, index: int) -> float:
    radius = math.sqrt(-2 * math.log(_uniform(key, 2 * index)))
    return radius * math.cos(2 * math.pi * _uniform(key, 2 * index + 1))


@inline
def _gamma(key: Any, shape: float) -> float:
    """Marsaglia and Tsang's rejection method, on a stream of the job's own."""
    scale = 1.0
    if shape < 1:
        scale = _uniform(key, -1) ** (1 / shape)
        shape += 1
    d = shape - 1 / 3
    attempt = 0
    while True:
        attempt += 1
        x = _normal(key, attempt)
        v = (1 + x / math.sqrt(9 * d)) ** 3
        if v > 0 and math.log(_uniform(key, -1 - attempt)) < x * x / 2 + d * (1 - v + math.log(v)):
            return scale * d * v


@inline
def _trace_row(supply: Supply, rows: int, index: int) -> int:
    first = supply.first_row
    if supply.block_rows > 0:
        first = int(_uniform(supply.gaps.key, index // supply.block_rows) * rows)
    return (first + index) % rows


@outline
def _draw_other(supply: Supply, sampler: Record, tables: Floats, index: int) -> float:
    kind, start, count = sampler.kind, sampler.start, sampler.count
    u = _uniform(sampler.key, index)
    if kind == kinds.LOGNORMAL:  # a: the standard deviation of the logarithm
        return math.exp(sampler.a * (_normal(sampler.key, index) - sampler.a / 2))
    if kind == kinds.GAMMA:  # a: the shape
        return _gamma(bits(sampler.key, index), sampler.a) / sampler.a
    if kind == kinds.WEIBULL:  # a: 1 / shape; b: the scale
        return sampler.b * (-math.log(u)) ** sampler.a
    if kind == kinds.PARETO:  # a: the exponent; b: the lower bound; c: (lower / upper) ** a
        return sampler.b * (sampler.c + u * (1 - sampler.c)) ** (-1 / sampler.a)
    if kind == kinds.REPLAY:
        return tables[start + _trace_row(supply, count, index)]
    if kind == kinds.RESAMPLE:
        return tables[start + int(u * count)]
    if kind == kinds.QUANTILES:
        log_odds = min(max(math.log(u / (1 - u)) / QUANTILE_REACH, -1.0), 1 - 1e-12)
        place = (log_odds + 1) / 2 * (count - 1)
        below = start + int(place)
        return tables[below] + (place - int(place)) * (tables[below + 1] - tables[below])
    if kind == kinds.ATOMS:  # the table: cumulative probabilities, then values
        low, high = start, start + count - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if tables[middle] < u else (low, middle)
        return tables[low + count]
    return 1.0


@inline
def _two_phase(sampler: Record, u: float) -> float:
    """With probability a, mean b; otherwise mean c."""
    if u < sampler.a:
        return -sampler.mean * sampler.b * math.log(u / sampler.a)
    if sampler.c == 0:
        return 0.0
    return -sampler.mean * sampler.c * math.log((1 - u) / (1 - sampler.a))


@inline
def draw(supply: Supply, sampler: Record, tables: Floats | None, index: int) -> float:
    """The sampler's value for job ``index``. Every kind has mean one before it is scaled."""
    if sampler.kind == kinds.EXPONENTIAL:
        return -sampler.mean * math.log(_uniform(sampler.key, index))
    if tables is None or sampler.kind == kinds.TWO_PHASE:
        return _two_phase(sampler, _uniform(sampler.key, index))
    return sampler.mean * _draw_other(supply, sampler, tables, index)


@inline
def _sinusoid_time(schedule: Record, start: float, gap: float) -> float:
    """Solve for the time over which the relative rate integrates to ``gap``: guarded Newton."""
    swing = schedule.amplitude / schedule.frequency
    angle = (schedule.frequency * start) % (2 * math.pi)
    low, high, span = max(gap - 2 * swing, 0.0), gap + 2 * swing, gap
    for _ in range(100):
        half = schedule.frequency * span / 2
        excess = span + 2 * swing * math.sin(angle + half) * math.sin(half) - gap
        if abs(excess) <= 1e-10 * gap:
            break
        low, high = (low, span) if excess > 0 else (span, high)
        span -= excess / (1 + schedule.amplitude * math.sin(angle + 2 * half))
        if not low < span < high:
            span = (low + high) / 2
    return start + span


@inline
def phase_length(schedule: Record, mean: float, index: int) -> float:
    """How long the schedule's phase number ``index`` lasts, counted from the start of the run."""
    if schedule.kind == kinds.BURSTS:
        return mean * -math.log(_uniform(schedule.key, index))
    return mean


@outline
def _scheduled_time(
    schedule: Record, tables: Floats, cursor: Record, time: float, gap: float
) -> float:
    """Spend ``gap``, from ``time`` on, on a clock that runs at the schedule's relative rate."""
    if schedule.kind == kinds.SINUSOID:
        return _sinusoid_time(schedule, time, gap)
    while True:  # the table: relative rates, then durations
        rate = tables[schedule.start + cursor.phase % schedule.count]
        room = rate * (cursor.phase_end - time)
        if gap < room:
            return time + gap / rate
        gap -= room
        time = cursor.phase_end
        cursor.phase += 1
        mean = tables[schedule.start + schedule.count + cursor.phase % schedule.count]
        cursor.phase_end += phase_length(schedule, mean, cursor.phase)


@outline
def draw_block(supply: Supply, tables: Floats | None, cursor: Record) -> None:
    """Draw the cursor's next block of jobs. Those present at the start have negative indices."""
    first, time = cursor.drawn, cursor.times[BLOCK - 1]
    cursor.drawn = first + BLOCK
    _fill(supply, supply.sizes, tables, first, cursor.sizes)
    if first < 0:
        return
    _fill(supply, supply.gaps, tables, first, cursor.times)
    if first == 0 and supply.gaps.kind == kinds.REPLAY:
        cursor.times[0] = 0.0
    for place in range(BLOCK):
        if tables is not None and supply.schedule.kind != kinds.STEADY:
            time = _scheduled_time(supply.schedule, tables, cursor, time, cursor.times[place])
        else:
            time += _NEVER if first + place == supply.pause_at else cursor.times[place]
        cursor.times[place] = time


@inline
def _fill(supply: Supply, sampler: Record, tables: Floats | None, first: int, out: Floats) -> None:
    """``draw`` for a block. The commonest kinds take two passes, since the first is vectorised."""
    kind, key, mean = sampler.kind, sampler.key, sampler.mean
    for place in range(BLOCK):
        out[place] = _uniform(key, first + place)
    if kind == kinds.EXPONENTIAL:
        for place in range(BLOCK):
            out[place] = -mean * math.log(out[place])
    elif tables is None or kind == kinds.TWO_PHASE:
        for place in range(BLOCK):
            out[place] = _two_phase(sampler, out[place])
    else:
        for place in range(BLOCK):
            out[place] = draw(supply, sampler, tables, first + place)
