"""The limiter's rule: take in each event, and think again after each batch of them."""

import math

import numpy as np

from sdlps_baselines.self_tuning import ages, choice, curve, memories
from sdlps_baselines.self_tuning.ages import Ages
from sdlps_baselines.self_tuning.choice import Plan
from sdlps_baselines.self_tuning.curve import Curve, Evidence
from sdlps_baselines.self_tuning.memories import Memories
from sdlps_baselines.self_tuning.rungs import RUNGS, ByRung, at_level, nearest_rung
from sdlps_gym import compile_rule
from sdlps_gym.engine.fields import Fields, Rest, SeenCompletions
from sdlps_gym.engine.jit import inline, outline
from sdlps_gym.engine.sampling import bits

_FIRST_LEVEL = 4.0
_BATCH = 16.0  # events
_ARRIVALS = 1000.0  # that the arrival rate remembers
_LONGEST_GAP = 20.0  # mean gaps; an idle spell counts as no more
_SPREAD = 0.7  # of the curves that are drawn, as a share of the posterior's
_OVERLOAD_SPREAD = 0.7
_PERSISTENCE = 0.0
_KNOWN = 8.0  # completions at or above a level, that make it known
_REACH = 1.4  # times the highest level that is known


class Settings(Fields):
    """All that the limiter is told."""

    highest: float
    rungs: float


class Memory(Fields):
    """All that it has learned."""

    events: float  # in this batch
    batches: float
    present: float  # jobs in the system after the last event
    arrivals: float
    arrival_time: float  # that those took
    batch: Evidence
    ages: Ages
    memories: Memories
    plan: Plan
    noise: ByRung
    jobs: Rest


@compile_rule
def self_tune(settings: Settings, memory: Memory, seen: SeenCompletions) -> int:
    """The level after this event."""
    highest = int(settings.highest)
    duration = seen.duration if 0 < seen.duration < math.inf else 0.0
    _count_arrivals(memory, seen, duration)
    _watch_service(memory, seen, duration, highest)
    memory.events += 1
    if memory.events >= _BATCH:
        memory.events = 0
        _think(memory, int(settings.rungs))
    if not memory.batches:
        return min(int(_FIRST_LEVEL), highest)
    return min(choice.choose(memory.plan, seen.serving, seen.waiting), highest)


@inline
def _count_arrivals(memory: Memory, seen: SeenCompletions, duration: float) -> None:
    if memory.arrivals > _LONGEST_GAP and memory.arrival_time > 0:
        duration = min(duration, _LONGEST_GAP * memory.arrival_time / memory.arrivals)
    memory.arrival_time += duration
    present = seen.serving + seen.waiting
    if present > memory.present:
        memory.arrivals = memory.arrivals * (1 - 1 / _ARRIVALS) + 1
        memory.arrival_time *= 1 - 1 / _ARRIVALS
    memory.present = present


@inline
def _watch_service(memory: Memory, seen: SeenCompletions, duration: float, highest: int) -> None:
    """Add the time since the last event to the batch, and the completion that ended it."""
    finished = seen.latency >= 0
    # The observation tells who was in service, whatever became of the level that was asked for.
    serving = min(int(seen.serving) + finished, highest)
    ages.follow(memory.ages, memory.jobs, max(serving, 0))
    if serving <= 0:
        return
    rung, batch = nearest_rung(serving), memory.batch
    if memory.batches:
        speeds = trusted_curve(memory).speeds
        expected = ages.serve(memory.ages, memory.jobs, duration, at_level(speeds, serving))
        batch.exposures[rung] += expected / speeds[rung]
        if finished:
            batch.counts[rung] += ages.finish(memory.ages, memory.jobs, seen.latency)
    else:  # Ages need a speed, and the first batch is spent on a guess of it.
        ages.serve(memory.ages, memory.jobs, duration, 0.0)
        batch.exposures[rung] += duration
        batch.counts[rung] += finished


@inline
def trusted_curve(memory: Memory) -> Curve:
    """The estimate that the limiter acts on."""
    return memory.memories.curves[int(memory.memories.trusted)]


@outline
def _think(memory: Memory, rungs: int) -> None:
    batch, plan = memory.batch, memory.plan
    if memory.batches:
        slower = ages.refresh(memory.ages)
    elif _guess_speed(memory, rungs):
        slower = 1.0
    else:
        return
    memories.learn(memory.memories, rungs, batch, slower, plan.speeds)
    for r in range(rungs):
        batch.counts[r] = batch.exposures[r] = 0.0
    memory.batches += 1

    believed = trusted_curve(memory)
    reach = _reach(believed, rungs)
    rate = max(memory.arrivals, 1.0) / memory.arrival_time
    peak = 0.0
    for r in range(reach):
        peak = max(peak, believed.speeds[r])
    for r in range(rungs):
        uniform = np.int64(bits(np.uint64(r), int(memory.batches)) >> np.uint64(12)) * 2.0**-52
        fresh = (uniform - 0.5) * math.sqrt(12 * (1 - _PERSISTENCE**2))
        memory.noise[r] = _PERSISTENCE * memory.noise[r] + fresh
    curve.draw(
        believed, rungs, memory.noise, _SPREAD if peak > rate else _OVERLOAD_SPREAD, plan.speeds
    )
    choice.make_plan(plan, reach, rate, memory.ages.scv)


@inline
def _guess_speed(memory: Memory, rungs: int) -> bool:
    """Start the curves from the first batch and empty it, unless no job was served for any time."""
    batch, count, time, busiest = memory.batch, 1.0, 0.0, 0
    for r in range(rungs):
        count, time = count + batch.counts[r], time + batch.exposures[r]
        if batch.exposures[r] > batch.exposures[busiest]:
            busiest = r
    for r in range(rungs):
        batch.counts[r] = batch.exposures[r] = 0.0
    if time > 0:
        ages.start(memory.ages)
        memories.start(memory.memories, rungs, busiest, count / time)
    return time > 0


@inline
def _reach(believed: Curve, rungs: int) -> int:
    """How many rungs lie within reach of what is known."""
    known, count = rungs, 0.0
    while known > 0 and count < _KNOWN:
        known -= 1
        count += believed.counts[known]
    reach, furthest = min(known + 2, rungs), max(_REACH * RUNGS[known], 2 * _FIRST_LEVEL)
    while reach < rungs and RUNGS[reach] <= furthest:
        reach += 1
    return reach
