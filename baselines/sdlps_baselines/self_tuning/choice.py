"""The level to use on a given curve, for given arrivals and sizes.

The paper's formula (section 3.1) gives the best static level K and its mean number of jobs g. One
step of policy improvement on that level then follows the queue. Work is counted in mean jobs, so a
job found in service has ``m_e = (1 + c_s^2) / 2`` left. For the same work, each job more in service
means ``m_e - 1`` fewer in all. Against that stands the price of speed, which is the slope of the
static level's relative value. With ``excess`` work beyond that of K jobs in service, it is

    (K - g + excess) / spare + rate (c_a^2 + c_s^2) / 2 / spare^2,   spare = speed(K) - rate.

So a short queue gets a higher level, and a long one drives the level to the curve's peak. The
formula is for a queue that is near its steady state, so whatever it says, a rung that is believed
to be slow is never chosen.
"""

import math

import numpy as np

from sdlps_baselines.self_tuning.rungs import RUNGS, ByRung, at_level
from sdlps_gym.compiling.fields import Fields
from sdlps_gym.compiling.jit import inline, outline
from sdlps_gym.engine import static_formula

_HIGHEST_LOAD = 0.9  # A higher one is taken to pass; if it lasts, the queue raises the price.
_EXCESS_WEIGHT = 0.5  # At its full weight, a queue lowers the level too soon.
# What counts as excess work besides the queue: each recent arrival of a burst, which foretells
# more, and the remaining work of each job admitted beyond K, which cannot be sent back.
_SURGE_WEIGHT = 3.0
_COMMITMENT = 4.0
_MOST = 2.0  # times K, unless the peak lies further
# In an overload, a doubling of the level must add 3% of speed; or 7% if jobs are being lost, since
# their clients will not wait long in service either. Above level 16 that is 15%: lower down, a few
# jobs that never finish can make the curve look flat, and the level would then stay low.
_THRIFT = RUNGS ** -np.array([[0.04], [0.1]])
_THRIFT[1] *= np.maximum(RUNGS / 16, 1) ** -0.1

SLOW = 0.7
"""A rung is slow if it is believed to have less than this share of the highest speed."""


class Plan(Fields):
    """A curve, and what follows from it for the level."""

    speeds: ByRung
    odds: ByRung  # of a departure against an arrival, to the formula's power
    shares: ByRung  # of the highest believed speed; zero where the rung is ruled out
    rungs: float  # how many may be chosen
    fastest: float  # the rung with the highest believed speed
    static: float  # the rung of K
    residual: float  # m_e
    price: float  # with no excess
    price_slope: float


@inline
def _peak(speeds: ByRung, rungs: int) -> float:
    """The highest speed among the first rungs."""
    highest = 0.0
    for r in range(rungs):
        highest = max(highest, speeds[r])
    return highest


@inline
def allow(plan: Plan, believed: ByRung, first: int, rungs: int) -> None:
    """Keep to the rungs from ``first`` to before ``rungs``, and to those that are not slow."""
    fastest = first
    for r in range(first, rungs):
        if believed[r] > believed[fastest]:
            fastest = r
    for r in range(rungs):
        share = believed[r] / believed[fastest]
        plan.shares[r] = share if r >= first and share >= SLOW else 0.0
    plan.rungs, plan.fastest = rungs, fastest


@inline
def prefer_low_levels(plan: Plan, losing: bool) -> None:
    """Jobs in service beyond those that add speed only make each other late."""
    for r in range(int(plan.rungs)):
        plan.speeds[r] *= _THRIFT[int(losing), r]


@outline
def make_plan(plan: Plan, rate: float, arrival_scv: float, size_scv: float) -> None:
    """Find the best static level on ``plan.speeds``, and price its speed."""
    rungs = int(plan.rungs)
    rate = min(rate, _HIGHEST_LOAD * _peak(plan.speeds, rungs))
    residual, variability = (1 + size_scv) / 2, (arrival_scv + size_scv) / 2
    best, least = 0, math.inf
    level, full, mean = 0, 1.0, 0.0
    for r in range(rungs):
        plan.odds[r] = (plan.speeds[r] / rate) ** (residual / variability)
        while level < RUNGS[r]:
            level += 1
            full, mean = static_formula.raise_level(level, at_level(plan.odds, level), full, mean)
        jobs = static_formula.mean_jobs(level, plan.odds[r], full, mean, residual)
        if jobs < least * (1 - 1e-9):
            best, least = r, jobs
    spare = plan.speeds[best] - rate
    plan.static, plan.residual = best, residual
    plan.price = max(RUNGS[best] - least + rate * variability / spare, 0.0) / spare
    plan.price_slope = _EXCESS_WEIGHT / spare


@inline
def peak(plan: Plan) -> int:
    """The rung with the highest speed on the plan's curve, of those that may be chosen."""
    best = int(plan.fastest)
    for r in range(int(plan.rungs)):
        if plan.shares[r] and plan.speeds[r] > plan.speeds[best]:
            best = r
    return best


@inline
def choose(plan: Plan, serving: float, waiting: float, surge: float) -> int:
    """The rung for these numbers of jobs."""
    static, speed = RUNGS[int(plan.static)], plan.speeds[int(plan.static)]
    excess = max(plan.residual * (serving - static) + waiting, 0.0)
    busy = static + excess / plan.residual  # No more slots can be kept busy.
    most = min(busy, max(_MOST * static, RUNGS[int(plan.fastest)]))
    best, highest = int(plan.fastest), -math.inf
    for r in range(int(plan.rungs)):
        if not plan.shares[r]:
            continue
        committed = _COMMITMENT * plan.residual * max(RUNGS[r] - static, 0)
        price = plan.price + plan.price_slope * (excess + _SURGE_WEIGHT * surge + committed)
        worth = (plan.residual - 1) * RUNGS[r] + price * (plan.speeds[r] - speed)
        if worth > highest:
            best, highest = r, worth
        if RUNGS[r] >= most:
            break
    return best
