"""The paper's mean number of jobs under a static level (section 3.1), one level after another.

``odds`` are those of a departure against an arrival at a level, to the formula's power. Given at
most ``level`` jobs in all, ``full`` is the chance of that many, and ``mean`` their mean number.
At level 0 they are 1 and 0.
"""

import math

from sdlps_gym.compiling.jit import inline


@inline
def raise_level(level: int, odds: float, full: float, mean: float) -> tuple[float, float]:
    """``full`` and ``mean`` at this level, from those at the level below."""
    full /= full + odds
    return full, mean + full * (level - mean)


@inline
def mean_jobs(level: int, odds: float, full: float, mean: float, residual: float) -> float:
    """The mean jobs, with ``m_e / m`` as ``residual``; infinite if the level is unstable."""
    if not odds > 1:
        return math.inf
    beyond = 1 / (odds - 1)
    return (mean + full * beyond * (level + residual * (1 + beyond))) / (1 + full * beyond)
