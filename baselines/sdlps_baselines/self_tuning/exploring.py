"""Trying other levels: a little at all times, and on purpose when a backlog builds up.

The level is chosen on a curve drawn from the posterior, among the rungs within reach of those that
are known. That is not enough on the flat far side of a cliff, where all nearby levels are alike, or
when the server has changed only at levels that are not in use. Both end in a backlog.
"""

import math

import numpy as np

from sdlps_baselines.self_tuning import curve
from sdlps_baselines.self_tuning.choice import SLOW, Plan
from sdlps_baselines.self_tuning.curve import Curve
from sdlps_baselines.self_tuning.memories import MIDDLE, Memories
from sdlps_baselines.self_tuning.rungs import RUNGS, ByRung
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Fields
from sdlps_gym.compiling.jit import inline, outline
from sdlps_gym.engine.sampling import bits

NO_PROBE = -1

_SPREAD = 0.4  # of the curves that are drawn, as a share of the posterior's
# From one draw to the next. Jobs are admitted at once but leave slowly, so a level that jumped
# about would act as its highest value.
_PERSISTENCE = 0.8
_KNOWN = 3.0  # completions at or above a level, that make it known
_REACH = 1.7  # times the highest level that is known
# For a backlog it is up to this, where log speed rises at least so steeply with log level over the
# last few rungs: there, latency is about flat.
_FAR_REACH, _STEEP, _SPAN = 4.5, 0.8, 3

OVERLOAD = 0.97
"""The load above which the server seems overloaded."""

_BACKLOG = 50.0  # jobs; more where they vary, unless the server seems overloaded
# Completions after a restart before any probe. The draws soon find a better level that is higher,
# and a probe would interrupt them.
_SETTLED = 300.0
# A rung is probed for the time of a tenth as many arrivals as are waiting, within these limits.
_PROBE_SHARE = 0.1
_LONGEST_PROBE = 20.0
_PROBE_PER_COMPLETION = 0.01  # since a restart
# The limits are this much longer while a backlog only grows: the way off a cliff's far side leads
# through levels that must first be seen not to be slow.
_SEARCHING = 3.0
# Probes keep to levels with this share of the highest speed, or in an overload to any that are not
# slow, and to this many rungs above the chosen one.
_FLAT = 0.85
_RUNGS_UP = 3
# Gates that share a server each gain by a higher level, and all lose when they all take it. So if
# the server turns slower while jobs are lost, the level is held to this share of its recent mean.
# That ceiling then grows by a factor of e in so many completions.
_RETREAT, _RETURN = 0.7, 1000.0
# A stall is this many arrivals with no completion, and the time for this many completions.
_STALL, _OVERDUE = 128.0, 10.0


class Explorer(Fields):
    """What exploring remembers."""

    draws: float
    noise: ByRung
    alarm: float  # the number of jobs at which an overload next casts doubt on the curves
    ceiling: float  # on the level, since a retreat; zero if there is none
    unanswered: float  # arrivals since the last completion
    overdue: float  # completions that were to be expected since then
    patience: float  # how many arrivals had come when a stall last let a job in


@outline
def draw(explorer: Explorer, believed: Curve, rungs: int, speeds: Floats) -> None:
    """Write the next curve to plan on. The noise depends on nothing but the count of draws."""
    explorer.draws += 1
    for r in range(rungs):
        uniform = np.int64(bits(np.uint64(r), int(explorer.draws)) >> np.uint64(12)) * 2.0**-52
        fresh = (uniform - 0.5) * math.sqrt(12 * (1 - _PERSISTENCE**2))
        explorer.noise[r] = _PERSISTENCE * explorer.noise[r] + fresh
    curve.draw(believed, rungs, explorer.noise, _SPREAD, speeds)


@inline
def reach(believed: Curve, rungs: int, jobs: float) -> int:
    """How many of the first rungs lie within reach of what is known.

    It is further where the speed still grows with the level, and there are ``jobs`` to fill it.
    """
    known, count = 0, 0.0
    for r in range(rungs - 1, -1, -1):
        if believed.counts[r] > 0:
            known, count = r, count + believed.counts[r]
        if count >= _KNOWN:
            break
    low, high, logs = max(known - _SPAN, 0), max(known, 1), believed.log_speeds
    slope = (logs[high] - logs[low]) / math.log(RUNGS[high] / RUNGS[low])
    far = min(_FAR_REACH * min(slope / _STEEP, 1.0) * RUNGS[known], jobs)
    within, furthest = known + 1, max(_REACH * RUNGS[known], far)
    while within < rungs and RUNGS[within] <= furthest:
        within += 1
    return within


@inline
def retreat(explorer: Explorer, level: float) -> None:
    """The server has turned slower than it was at about this level."""
    former = explorer.ceiling if explorer.ceiling > 0 else math.inf
    explorer.ceiling = max(min(_RETREAT * level, former), 1.0)


@inline
def advance(explorer: Explorer, completions: float, losing: bool, highest: float) -> None:
    """Raise the ceiling after these completions. It lasts only while the line is losing jobs."""
    explorer.ceiling *= 1 + completions / _RETURN
    if not losing or explorer.ceiling >= highest:
        explorer.ceiling = 0.0


@inline
def backlog(load: float, serving: float, waiting: float, variability: float) -> float:
    """The jobs that suggest a wrong level; zero if they are few enough to be chance.

    ``variability`` is the mean of the SCVs of the arrivals and the sizes.
    """
    jobs = serving + waiting if load > OVERLOAD else waiting / variability
    return jobs if jobs > _BACKLOG else 0.0


@inline
def sounds_alarm(explorer: Explorer, load: float, jobs: float) -> bool:
    """Whether to doubt the curves: once in an overload, and again when its backlog has doubled."""
    if jobs < explorer.alarm / 8:
        explorer.alarm = 0.0
    sounds = load > OVERLOAD and jobs > max(explorer.alarm, _BACKLOG)
    if sounds:
        explorer.alarm = 2 * jobs
    return sounds


@inline
def stalled(explorer: Explorer, arrived: bool, finished: bool, expected: float) -> bool:
    """Whether to admit one job more, since those in service may never finish.

    ``expected`` is the completions for which the event's duration had room. Each further one takes
    twice as long, so a server that is down is not flooded.
    """
    explorer.unanswered += arrived
    explorer.overdue += expected
    if finished:
        explorer.unanswered = explorer.overdue = explorer.patience = 0.0
    due = explorer.unanswered >= max(2 * explorer.patience, _STALL) and explorer.overdue > _OVERDUE
    if due:
        explorer.patience = explorer.unanswered
    return due


@outline
def probe(known: Memories, plan: Plan, jobs: float, rate: float, load: float, losing: bool) -> int:
    """The furthest rung that has had too little use of late, for a backlog of these jobs.

    It looks down from the plan's rung and then up, for as long as the curve is about flat.
    """
    if not jobs or known.since <= _SETTLED:
        return NO_PROBE
    chosen, least, found = int(plan.static), SLOW if load > OVERLOAD else _FLAT, NO_PROBE
    longest = min(_LONGEST_PROBE, _PROBE_PER_COMPLETION * known.since)
    longest *= _SEARCHING if load > OVERLOAD and not losing else 1.0
    needed = min(_PROBE_SHARE * jobs, longest) / rate
    for step in (-1, 1):
        r = chosen + step
        while 0 <= r < min(plan.rungs, chosen + _RUNGS_UP + 1) and plan.shares[r] >= least:
            if known.curves[MIDDLE].exposures[r] < needed:
                found = r
            r += step
        if found != NO_PROBE:
            break
    return found
