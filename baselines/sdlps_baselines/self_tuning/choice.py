"""The level to use on a given curve, at a given load and size SCV.

The paper's formula (section 3.1, with Poisson arrivals) gives the best static level K and its mean
number of jobs g. One step of policy improvement on that level then follows the queue. Sizes are
in mean jobs, so a job found in service has ``m_e = (1 + SCV) / 2`` left, and the work in the system
is ``m_e Z + Q``. For the same work, each job more in service means ``m_e - 1`` fewer in all.
Against that stands the price of speed, which is the slope of the static level's relative value:

    (K + (work - m_e K) - g) / (speed - load) + load m_e / (speed - load)^2

So a short queue gets a higher level, and a long one drives the level to the curve's peak.
"""

import math

from sdlps_baselines.self_tuning.rungs import RUNGS, ByRung, at_level
from sdlps_gym.engine.fields import Fields
from sdlps_gym.engine.jit import inline, outline

_CAUTION = 1.0
_UP = 100.0
_MARGIN = 1.0


class Plan(Fields):
    """A curve, and what follows from it for the level."""

    speeds: ByRung
    rungs: float  # how many may be chosen
    static: float  # the best static level; the peak, if none is stable
    residual: float  # m_e
    price: float  # at the work of a full server and no queue; infinite if no level is stable
    price_slope: float


@outline
def make_plan(plan: Plan, rungs: int, load: float, scv: float) -> None:
    """Find the best static level among the first rungs of ``plan.speeds``, and price its speed."""
    speeds, residual = plan.speeds, (1 + scv) / 2
    best, least, peak = -1, math.inf, 0
    # With at most `level` jobs in all: the chance of that many, and the mean number.
    level, full, mean = 0, 1.0, 0.0
    for r in range(rungs):
        while level < RUNGS[r]:
            level += 1
            full = load * full / (load * full + at_level(speeds, level))
            mean += full * (level - mean)
        if speeds[r] > speeds[peak]:
            peak = r
        if speeds[r] > load:
            beyond = load / (speeds[r] - load)
            jobs = (mean + full * beyond * (level + residual * (1 + beyond))) / (1 + full * beyond)
            if jobs < least * (1 - 1e-9):
                best, least = r, jobs
    plan.rungs, plan.residual = rungs, residual
    if best < 0:
        plan.static, plan.price, plan.price_slope = RUNGS[peak], math.inf, 0.0
    else:
        spare = speeds[best] - load
        plan.static, plan.price_slope = RUNGS[best], _CAUTION / spare
        plan.price = (plan.static - least + load * residual / spare) * plan.price_slope


@inline
def choose(plan: Plan, serving: float, waiting: float) -> int:
    """The level for these numbers of jobs."""
    excess = plan.residual * (serving - plan.static) + waiting
    if excess <= 0 or plan.price == math.inf:
        return int(plan.static)
    price, most = plan.price + plan.price_slope * excess, plan.static + excess / plan.residual
    best, highest = 0, -math.inf
    for r in range(int(plan.rungs)):
        worth = (plan.residual - 1) * RUNGS[r] + price * plan.speeds[r]
        if worth > highest:
            best, highest = r, worth
        if RUNGS[r] >= min(most, plan.static * _UP):
            break
    return RUNGS[best]
