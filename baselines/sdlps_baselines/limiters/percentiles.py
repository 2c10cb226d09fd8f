"""Percentiles of a window's latencies, for compiled rules."""

import math

from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.jit import inline

MOST_SAMPLES = 10_000


@inline
def insert_in_order(values: Floats, count: float, value: float) -> None:
    """Add a value to the first ``count``, which are sorted."""
    place = int(count)
    while place > 0 and values[place - 1] > value:
        values[place] = values[place - 1]
        place -= 1
    values[place] = value


@inline
def percentile_of(values: Floats, count: float, percentile: float) -> float:
    """That of the first ``count`` values, which are sorted, with linear interpolation."""
    rank = percentile / 100 * (count - 1)
    below, above = values[math.floor(rank)], values[math.ceil(rank)]
    return below + (rank - math.floor(rank)) * (above - below)
