"""The limiter's rule: take in each event, and think again after each batch of them."""

import math

from sdlps_baselines.self_tuning import (
    ages,
    batches,
    choice,
    events,
    exploring,
    jobs,
    latencies,
    memories,
    traffic,
)
from sdlps_baselines.self_tuning.ages import Ages
from sdlps_baselines.self_tuning.batches import Batch
from sdlps_baselines.self_tuning.choice import Plan
from sdlps_baselines.self_tuning.events import ARRIVAL, COMPLETION, FAILURE, LOSS, Events
from sdlps_baselines.self_tuning.exploring import NO_PROBE, Explorer
from sdlps_baselines.self_tuning.jobs import Jobs
from sdlps_baselines.self_tuning.latencies import Latencies
from sdlps_baselines.self_tuning.memories import Memories
from sdlps_baselines.self_tuning.rungs import RUNGS, nearest_rung
from sdlps_baselines.self_tuning.traffic import Traffic
from sdlps_gym import compile_rule
from sdlps_gym.compiling.fields import Fields, Rest, SeenCompletions
from sdlps_gym.compiling.jit import inline, outline

USUAL_START = 8
"""The first level that suits the servers which the curve's prior describes."""

_BATCH = 16  # events
_FEWEST = 4  # completions in the first batch, and in any while only its reach holds a backlog up
_OUTAGE = 16  # failures in a row


class Settings(Fields):
    """All that the limiter is told."""

    highest: float
    rungs: float  # that the curve has, to span the levels
    lowest: float
    start: float
    formula: float  # whether the paper's formula chooses the level; if not, it is the curve's peak


class Memory(Fields):
    """All that it has learned."""

    started: float  # whether it has a curve yet
    level: float  # that it chose last
    furthest: float  # the highest level within reach
    probe: float  # a rung that takes the place of the plan's
    failures: float  # since the last completion
    stricken: float  # jobs that were in service during an outage, and have yet to leave
    batch: Batch
    events: Events
    traffic: Traffic
    latencies: Latencies
    ages: Ages
    memories: Memories
    explorer: Explorer
    plan: Plan
    jobs: Jobs
    rows: Rest  # of the jobs


@compile_rule
def limit(settings: Settings, memory: Memory, seen: SeenCompletions) -> int:
    """The level after this event."""
    duration = seen.duration if 0 < seen.duration < math.inf else 0.0
    kind = events.read(memory.events, seen)
    arrived, finished = kind == ARRIVAL, kind == COMPLETION
    traffic.observe(memory.traffic, duration, arrived, seen.waiting > arrived)
    traffic.count_losses(memory.traffic, kind == LOSS, finished)
    if _is_time_to_think(settings, memory, seen):
        _learn(settings, memory)
        if memory.started:
            _plan(settings, memory, seen)
    speed = _watch_service(memory, seen, duration, int(settings.highest))
    if finished or kind == FAILURE:
        _watch_for_outage(settings, memory, seen, finished)
    if memory.started:
        rung, waiting = int(memory.probe), seen.waiting + memory.traffic.lost
        if rung == NO_PROBE and not settings.formula:
            rung = choice.peak(memory.plan)
        elif rung == NO_PROBE:
            rung = choice.choose(memory.plan, seen.serving, waiting, traffic.surge(memory.traffic))
        memory.level = _level_at(settings, rung)
    level, expected = memory.level, speed * duration if memory.started else 1.0
    if exploring.stalled(memory.explorer, arrived, finished, expected):
        level = min(max(level, seen.serving + 1), settings.highest)
    events.remember(memory.events, seen, kind, level)
    return int(level)


@inline
def _level_at(settings: Settings, rung: int) -> float:
    """The level that a rung stands for. The bounds take the place of the rungs nearest to them."""
    if rung >= nearest_rung(int(settings.highest)):
        return settings.highest
    return settings.lowest if rung <= nearest_rung(int(settings.lowest)) else RUNGS[rung]


@inline
def _watch_service(memory: Memory, seen: SeenCompletions, duration: float, highest: int) -> float:
    """Add the event and the time before it to the batch, and return the believed speed then.

    The observation tells who was in service, whatever became of the level that was asked for.
    """
    finished, staying = seen.latency >= 0, min(max(int(seen.serving), 0), highest)
    serving, speeds = min(staying + finished, highest), memories.trusted(memory.memories).speeds
    batch, sizes, present, rows = memory.batch, memory.ages, memory.jobs, memory.rows
    batch.events += 1
    jobs.follow(present, rows, serving, duration)
    if serving:
        batches.add_time(batch, sizes, present, rows, duration, speeds)
    if finished:
        batches.add_completion(batch, sizes, present, rows, memory.latencies, seen.latency, speeds)
    return speeds[nearest_rung(serving)]


@inline
def _watch_for_outage(
    settings: Settings, memory: Memory, seen: SeenCompletions, finished: bool
) -> None:
    """A job has left service. While all fail, nothing is to be learned about any level."""
    memory.failures = 0.0 if finished else memory.failures + 1
    if not finished:  # Failures make a server look slow, whether or not it is crowded.
        memory.explorer.ceiling = 0.0
    if memory.failures >= _OUTAGE:
        memory.stricken = min(seen.serving, settings.highest) + 1
    if memory.failures == _OUTAGE and memories.undo_restart(memory.memories, int(settings.rungs)):
        _plan(settings, memory, seen)
    if memory.stricken > 0:
        memory.stricken -= 1
        batches.empty(memory.batch, int(settings.rungs))


@inline
def _is_time_to_think(settings: Settings, memory: Memory, seen: SeenCompletions) -> bool:
    """It waits for completions, since a crowd of arrivals alone would give a false speed."""
    batch = memory.batch
    if batch.events >= _BATCH:
        return batch.completions >= (1 if memory.started else _FEWEST)
    held_up = 0 < memory.furthest <= memory.level < min(settings.highest, seen.waiting)
    return held_up and batch.completions >= _FEWEST


@outline
def _learn(settings: Settings, memory: Memory) -> None:
    """Use up the batch. Ages need a speed, so the first is spent on a guess of it."""
    rungs, known, batch = int(settings.rungs), memory.memories, memory.batch
    if not memory.started:
        memories.expect_scale(known, nearest_rung(max(int(settings.start / USUAL_START), 1)))
        batches.trim_first(batch, rungs, memory.latencies)
        memory.started = memories.restart(known, rungs, batch.evidence)
        ages.start(memory.ages)
        batches.empty(batch, rungs)
    if memory.started:
        # Latencies give the speed in jobs, whatever the ages make of the mean size.
        slower = ages.refresh(memory.ages) ** (1 - batch.by_latency)
        slowed_at = memories.learn(known, rungs, batch.evidence, slower, memory.plan.odds)
        # Jobs that hang also slow a server, but not the jobs that it finishes.
        if slowed_at > 0 and latencies.have_risen(memory.latencies):
            exploring.retreat(memory.explorer, slowed_at)
        losing = traffic.is_losing(memory.traffic)
        exploring.advance(memory.explorer, batch.completions, losing, settings.highest)
        batches.empty(batch, rungs)
        batch.by_latency = memory.latencies.weight


@outline
def _plan(settings: Settings, memory: Memory, seen: SeenCompletions) -> None:
    """Make the plan for the next batch, or choose a rung to probe."""
    rungs, plan, known = int(settings.rungs), memory.plan, memory.memories
    believed, rate = memories.trusted(known), traffic.rate(memory.traffic)
    arrival_scv, size_scv = traffic.scv(memory.traffic), memory.ages.scv
    first, top = nearest_rung(int(settings.lowest)), nearest_rung(int(settings.highest))
    waiting = seen.waiting + memory.traffic.lost
    within = exploring.reach(believed, top + 1, seen.serving + waiting)
    within = max(within, nearest_rung(int(settings.start)) + 1)
    ceiling = memory.explorer.ceiling
    if ceiling > 0:
        within = min(within, max(nearest_rung(int(ceiling + 0.5)), first, 1) + 1)
    memory.furthest = _level_at(settings, within - 1)
    choice.allow(plan, believed.speeds, first, within)
    load = traffic.lasting_rate(memory.traffic) / believed.speeds[int(plan.fastest)]
    backlog = exploring.backlog(load, seen.serving, waiting, (arrival_scv + size_scv) / 2)

    exploring.draw(memory.explorer, believed, rungs, plan.speeds)
    losing = traffic.is_losing(memory.traffic)
    # Without a line a freed slot stands empty, so the server runs below its level as it is.
    thrifty = seen.waiting > 1 if losing else backlog > 0 and load > exploring.OVERLOAD
    if thrifty:
        choice.prefer_low_levels(plan, losing)
    choice.make_plan(plan, rate, arrival_scv, size_scv)
    if exploring.sounds_alarm(memory.explorer, load, seen.serving + waiting):
        memories.doubt(known, rungs)
    memory.probe = exploring.probe(known, plan, backlog, rate, load, losing)
