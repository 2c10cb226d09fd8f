"""Jobs that are alike: when they finish in a clump, and when a latency measures the speed.

Jobs that are alike and begin together also end together. Their completions are then far from a
Poisson count: as a batch drains, they all fall at levels where no time was spent. So a clump counts
as one event. And if all jobs are alike, then by Little's law each gives the speed at its own mean
level, sooner and more exactly than a count could.
"""

from sdlps_gym.compiling.fields import Fields
from sdlps_gym.compiling.jit import inline

_MEMORY = 200.0  # completions
_ALIKE, _UNLIKE = 0.12, 0.18  # SCVs
_DOUBT = 0.3  # is added to the SCV of one completion, and less to that of more
_TWIN = 0.02  # of a latency, by which those of a clump may differ
_CLOSE = 0.25  # of the usual gap between completions


class Moments(Fields):
    """Moving averages of a quantity and its square."""

    mean: float
    square: float


class Latencies(Fields):
    """A change of level spreads the latencies of a full server, but not their shares of it."""

    count: float
    last: float
    window: float  # the time left, in which a job with that latency would join the last one's clump
    clumped: float  # whether the present event is within a clump
    whole: Moments
    shared: Moments  # of the latency over the level
    weight: float  # of latencies as evidence, from 0 to 1; counts of completions have the rest


@inline
def _scv_with(moments: Moments, value: float, weight: float) -> float:
    moments.mean += weight * (value - moments.mean)
    moments.square += weight * (value**2 - moments.square)
    return moments.square / moments.mean**2 - 1


@inline
def follow_clump(latencies: Latencies, duration: float, latency: float) -> None:
    """Let this much time pass, up to an event with this latency; a negative one if it has none."""
    latencies.window = max(latencies.window - duration, 0.0)
    twin = abs(latency - latencies.last) < _TWIN * latency
    latencies.clumped = latencies.window > 0 and (twin or latency < 0)


@inline
def observe(latencies: Latencies, latency: float, level: float) -> None:
    """Take in a job that has finished, and its mean level."""
    latencies.count = min(latencies.count + 1, _MEMORY)
    latencies.last, latencies.window = latency, _CLOSE * latency / level
    step = 1 / latencies.count
    whole = _scv_with(latencies.whole, latency, step)
    scv = min(whole, _scv_with(latencies.shared, latency / level, step)) + _DOUBT * step
    latencies.weight = min((_UNLIKE - scv) / (_UNLIKE - _ALIKE), 1.0) if scv < _UNLIKE else 0.0
