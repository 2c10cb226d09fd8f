"""All that a controller remembers of the events, and the level that its action stands for.

It is shown what the feature ``completions`` shows. A step is a fixed number of events, so it has no
unit of time. Stored networks depend on every constant of this folder but the twin's.
"""

import math
from typing import Annotated

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Fields, layout
from sdlps_gym.compiling.jit import at, inline, outline
from sdlps_gym.engine.unseen import ages, evidence
from sdlps_gym.engine.unseen.ages import Ages
from sdlps_gym.engine.unseen.changes import Changes, has_changed
from sdlps_gym.engine.unseen.evidence import RUNG_OF, ByRung, Evidence

STEP_EVENTS = 128
REACH = 1.5  # octaves from the anchor, of an action of 1
SHORT, MIDDLE, LONG = range(3)

_KEPT = 1 - 1 / np.array([5.0, 40.0, 320.0])  # of each memory, from one step to the next
_FIRST_ANCHOR = 3.0  # octaves
_PULL = 0.25  # of the way from the anchor to a step's level
_SLACK = 1.0  # octaves
_FULL_PULL = 8.0  # completions; a batch that arrives all at once shows nothing, and moves nothing
_QUIET = 0.05  # mean jobs in service; with fewer, every level looks the same, and the anchor rests
_SWAY, _MORE_SWAY, _LONG_LINE = 0.2, 0.5, 100.0  # octaves, octaves, and jobs
_DRAINING, _FILLING = -4.0, 12.0  # jobs a step, between which the further sway sets in
_GROWTH_STEPS = 8.0  # that the growth is averaged over
_WAVE = np.sin(np.arange(8) * np.pi / 4)
_LONGEST_GAP = 20.0  # mean gaps; an idle spell counts as no more
_LONGEST_SERVICE = 50.0  # mean jobs between two events; any more is taken for a pause


class Summary(Fields):
    """It begins as zeros, but for the highest level."""

    highest: float
    level: float
    wanted: float  # the level before it was swayed, rounded and bounded
    anchor: float  # in octaves
    steps: float  # that have begun
    serving: float
    waiting: float
    longest_gap: float  # zero until it is known
    growth: float  # of the number of jobs in a step, as a moving average
    # Of this step.
    events: float
    completions: float
    most_serving: float
    serving_time: float  # the integral of Z
    full_time: float  # with Z at the level or above
    longest_idle: float
    ages: Ages
    changes: Changes
    rates: ByRung  # completions per unit of exposure; zero until there has been one
    step: Evidence
    memories: Annotated[list[Evidence], 3]


SUMMARY = layout(Summary)


def job_floats(highest: int) -> int:
    """The length of the ``jobs`` that go with a summary."""
    return 2 * highest


@inline
def rungs_of(summary: Summary) -> int:
    """How many rungs it takes to reach the highest level."""
    return int(RUNG_OF[at(summary.highest)]) + 1


@inline
def note(
    summary: Summary, jobs: Floats, serving: float, waiting: float, duration: float, latency: float
) -> bool:
    """Take in an event, and say whether it ends a step. The first call only sees the start.

    The event tells who was in service, whatever became of the level that was asked for.
    """
    before, step = summary.serving + summary.waiting, summary.step
    summary.serving, summary.waiting = serving, waiting
    if summary.steps == 0:
        return True
    finished, duration = latency >= 0, duration if 0 < duration < math.inf else 0.0
    change = serving + waiting + finished - before
    step.arrivals += max(change, 0.0)
    step.losses += max(-change, 0.0)
    busy = int(min(max(serving, 0.0) + finished, summary.highest))
    ages.follow(summary.ages, jobs, busy)
    if busy:
        duration = _watch_service(summary, jobs, busy, duration, latency)
    elif summary.longest_gap > 0:
        duration = min(duration, summary.longest_gap)
    else:
        summary.longest_idle = max(summary.longest_idle, duration)
    step.time += duration
    step.job_time += before * duration
    summary.serving_time += busy * duration
    summary.full_time += (busy >= summary.level) * duration
    summary.most_serving = max(summary.most_serving, busy)
    summary.events += 1
    return summary.events >= STEP_EVENTS


@inline
def _watch_service(
    summary: Summary, jobs: Floats, busy: int, duration: float, latency: float
) -> float:
    """Add the service since the last event to the step, and say how much of that time counts."""
    rung = RUNG_OF[at(busy)]
    speed, counted = summary.rates[rung] * summary.ages.scale, duration
    if speed * duration > _LONGEST_SERVICE:
        counted = _LONGEST_SERVICE / speed
    weight = ages.serve(summary.ages, jobs, duration, speed * counted / busy)
    summary.step.exposures[rung] += weight * counted
    if latency >= 0:
        summary.step.counts[rung] += ages.finish(summary.ages, jobs, latency, speed > 0)
        summary.completions += 1
    return counted


@outline
def close_step(summary: Summary, jobs: Floats) -> None:
    """Add the step that has ended to the memories, and move the anchor towards its level."""
    if summary.steps == 0:
        summary.anchor = min(_FIRST_ANCHOR, math.log2(summary.highest))
        summary.level = np.rint(2**summary.anchor)
        ages.start(summary.ages)
        return
    rungs, step, middle = rungs_of(summary), summary.step, summary.memories[MIDDLE]
    # A gate may stand idle for hours before its first request, when no gap is known yet.
    others = max(step.time - summary.longest_idle, 0.0)
    step.time = min(step.time, others * (1 + _LONGEST_GAP / max(step.arrivals - 1, 1.0)))
    gained = step.arrivals - step.losses - summary.completions
    summary.growth += (gained - summary.growth) / _GROWTH_STEPS
    if has_changed(summary.changes, step, middle, summary.rates, rungs):
        evidence.forget_speeds(summary.memories[SHORT], rungs)
        evidence.forget_speeds(middle, rungs)
    for each in range(len(_KEPT)):
        evidence.absorb(summary.memories[each], step, _KEPT[each], rungs, summary.rates)
        evidence.keep_up(summary.memories[each], summary.memories[SHORT])
    ages.refresh(summary.ages, jobs)
    evidence.estimate(middle, rungs, summary.rates)
    summary.longest_gap = _LONGEST_GAP * middle.time / max(middle.arrivals, 1.0)
    # It does not rise to a level that Z never reached, of which nothing was learned. Nor does it
    # stay far above Z, where a level costs nothing until a change of the server floods it.
    # Yet a quiet spell takes it no lower than it began.
    most = math.log2(max(summary.most_serving, 1.0))
    ceiling = max(most + _SLACK, _FIRST_ANCHOR)
    target = min(math.log2(summary.level), max(most, min(summary.anchor, ceiling)))
    pull = _PULL * min(summary.completions / _FULL_PULL, 1.0)
    if summary.serving_time >= _QUIET * step.time:
        summary.anchor += pull * (target - summary.anchor)


@inline
def _sway(summary: Summary) -> float:
    """The octaves by which the next level strays from the one that is wanted.

    A backlog holds Z at the level, so a level that stood still would show nothing of any other.
    But one that drains shows that the level is good, and swaying far would only slow it.
    """
    filling = min(max((summary.growth - _DRAINING) / (_FILLING - _DRAINING), 0.0), 1.0)
    height = _SWAY + _MORE_SWAY * filling * min(max(summary.waiting, 0.0) / _LONG_LINE, 1.0)
    return height * _WAVE[int(summary.steps) % len(_WAVE)]


@outline
def open_step(summary: Summary, action: float) -> None:
    """Begin a step at the level that this action stands for."""
    summary.wanted = 2 ** (summary.anchor + REACH * min(max(action, -1.0), 1.0))
    sway = _sway(summary)
    # A short line hides a backlog, and around level 1 a sway would be rounded away.
    lowest = 2.0 if sway > _SWAY / 2 and summary.step.losses > summary.completions else 1.0
    summary.level = min(max(np.rint(summary.wanted * 2**sway), lowest), summary.highest)
    summary.steps += 1
    summary.events = summary.completions = summary.most_serving = 0.0
    summary.serving_time = summary.full_time = summary.longest_idle = 0.0
    evidence.empty(summary.step, rungs_of(summary))
