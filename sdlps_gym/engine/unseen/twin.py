"""The twin of a queue: the same jobs, under the paper's static level for the true server.

Luck moves both queues alike, so their difference is a far steadier reward than either's cost.
"""

import math

from sdlps_gym.compiling.jit import inline, outline
from sdlps_gym.engine import static_formula
from sdlps_gym.engine.records import Queue, Slots

_HIGHEST_LOAD = 0.95  # A higher one is taken to pass.


@inline
def peak_level(queue: Queue, slots: Slots) -> int:
    """The lowest level at which the curve that holds now is fastest."""
    best = 1
    for level in range(2, queue.max_level + 1):
        if level * slots[level].share > best * slots[best].share * (1 + 1e-9):
            best = level
    return best


@inline
def octaves_astray(level: float, one: int, other: int) -> float:
    """How far a level lies outside the range between two others."""
    return math.log2(max(level / max(one, other), min(one, other) / level, 1.0))


@outline
def paper_level(queue: Queue, slots: Slots) -> tuple[int, float]:
    """The best static level of section 3.1 for the curve that holds now, and its mean jobs."""
    rate, arrival_scv, mean_size, size_scv = queue.system
    fastest = peak_level(queue, slots)
    peak = fastest * slots[fastest].share
    offered = min(rate * mean_size, _HIGHEST_LOAD * peak)
    residual, power = (1 + size_scv) / 2, (1 + size_scv) / max(arrival_scv + size_scv, 0.1)
    best, least = 1, math.inf
    full, mean = 1.0, 0.0
    for level in range(1, queue.max_level + 1):
        odds = (level * slots[level].share / offered) ** power
        full, mean = static_formula.raise_level(level, odds, full, mean)
        jobs = static_formula.mean_jobs(level, odds, full, mean, residual)
        if jobs < least * (1 - 1e-9):
            best, least = level, jobs
    return best, least
