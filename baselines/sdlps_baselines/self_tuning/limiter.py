"""The limiter's rule: take in each event, and think again after each batch of them."""

import math

from sdlps_baselines.self_tuning import ages, choice, exploring, memories, traffic
from sdlps_baselines.self_tuning.ages import Ages
from sdlps_baselines.self_tuning.choice import Plan
from sdlps_baselines.self_tuning.curve import Evidence
from sdlps_baselines.self_tuning.exploring import FIRST_LEVEL, NO_PROBE, Explorer
from sdlps_baselines.self_tuning.memories import Memories
from sdlps_baselines.self_tuning.rungs import RUNGS, at_level, nearest_rung
from sdlps_baselines.self_tuning.traffic import Traffic
from sdlps_gym import compile_rule
from sdlps_gym.compiling.fields import Fields, Rest, SeenCompletions
from sdlps_gym.compiling.jit import inline, outline

_BATCH = 16  # events; arrivals count, so that it thinks even while nothing finishes


class Settings(Fields):
    """All that the limiter is told."""

    highest: float
    rungs: float  # that the curve has, to span the levels


class Memory(Fields):
    """All that it has learned."""

    started: float  # whether it has a curve yet
    events: float  # in this batch
    present: float  # jobs in the system after the last event
    probe: float  # a rung that takes the place of the plan's
    batch: Evidence
    traffic: Traffic
    ages: Ages
    memories: Memories
    explorer: Explorer
    plan: Plan
    jobs: Rest


@compile_rule
def self_tune(settings: Settings, memory: Memory, seen: SeenCompletions) -> int:
    """The level after this event."""
    highest, present = int(settings.highest), seen.serving + seen.waiting
    duration = seen.duration if 0 < seen.duration < math.inf else 0.0
    arrived = present > memory.present
    traffic.observe(memory.traffic, duration, arrived)
    _watch_service(memory, seen, duration, highest)
    memory.present, memory.events = present, memory.events + 1
    if memory.events >= _BATCH:
        _learn(memory, int(settings.rungs))
        if memory.started:
            _plan(settings, memory, seen)
    if exploring.stalled(memory.explorer, arrived, seen.latency >= 0):
        return min(max(int(seen.serving), 0) + 1, highest)
    if not memory.started:
        return min(FIRST_LEVEL, highest)
    rung = int(memory.probe)
    if rung == NO_PROBE:
        rung = choice.choose(memory.plan, seen.serving, seen.waiting, traffic.surge(memory.traffic))
    return highest if rung == nearest_rung(highest) else RUNGS[rung]


@inline
def _watch_service(memory: Memory, seen: SeenCompletions, duration: float, highest: int) -> None:
    """Add the time since the last event to the batch, and the completion that ended it.

    The observation tells who was in service, whatever became of the level that was asked for. A job
    that leaves with no latency has failed: it took time, and completed nothing.
    """
    finished, staying = seen.latency >= 0, min(max(int(seen.serving), 0), highest)
    serving = min(staying + finished, highest)
    ages.follow(memory.ages, memory.jobs, serving)
    if serving:
        rung, batch = nearest_rung(serving), memory.batch
        speeds = memories.trusted(memory.memories).speeds  # zero until it has started
        expected = ages.serve(memory.ages, memory.jobs, duration, at_level(speeds, serving))
        batch.exposures[rung] += expected / speeds[rung] if memory.started else duration
        if finished:
            counts = ages.finish(memory.ages, memory.jobs, seen.latency)
            batch.counts[rung] += counts or not memory.started


@outline
def _learn(memory: Memory, rungs: int) -> None:
    """Use up the batch. Ages need a speed, so the first is spent on a guess of it."""
    batch, room = memory.batch, memory.plan.odds
    if not memory.started:
        memory.started = memories.restart(memory.memories, rungs, batch)
        ages.start(memory.ages)
        _empty(batch, rungs)
    if memory.started:
        memories.learn(memory.memories, rungs, batch, ages.refresh(memory.ages), room)
        _empty(batch, rungs)
    memory.events = 0


@inline
def _empty(batch: Evidence, rungs: int) -> None:
    for r in range(rungs):
        batch.counts[r] = batch.exposures[r] = 0.0


@outline
def _plan(settings: Settings, memory: Memory, seen: SeenCompletions) -> None:
    """Make the plan for the next batch, or choose a rung to probe."""
    rungs, plan, known = int(settings.rungs), memory.plan, memory.memories
    believed, rate = memories.trusted(known), traffic.rate(memory.traffic)
    arrival_scv, size_scv = traffic.scv(memory.traffic), memory.ages.scv
    top = nearest_rung(int(settings.highest))
    within = exploring.reach(believed, top + 1)
    exploring.draw(memory.explorer, believed, rungs, plan.speeds)
    choice.make_plan(plan, within, rate, arrival_scv, size_scv)

    load = traffic.lasting_rate(memory.traffic) / choice.peak(believed.speeds, within)
    if exploring.sounds_alarm(memory.explorer, load, memory.present):
        memories.doubt(known, rungs)
    jobs = exploring.backlog(load, seen.serving, seen.waiting, (arrival_scv + size_scv) / 2)
    chosen = int(plan.static)
    memory.probe = exploring.probe(known, within, chosen, chosen == top, jobs, rate, load)
