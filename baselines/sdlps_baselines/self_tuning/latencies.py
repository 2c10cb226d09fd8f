"""Whether the jobs are so much alike that a latency measures the speed.

Jobs that are alike and begin together also end together, so their completions are far from a
Poisson count. But by Little's law each of them gives the speed at its own level, sooner and more
exactly than a count could.
"""

from sdlps_baselines.self_tuning.rungs import ByRung, nearest_rung
from sdlps_gym.compiling.fields import Fields
from sdlps_gym.compiling.jit import inline

_MEMORY = 200.0  # completions
_RECENT = 8.0  # completions
_RISE = 1.3
_ALIKE, _UNLIKE = 0.12, 0.18  # SCVs
_DOUBT = 0.3  # is added to the SCV of one completion, and less to that of more


class Moments(Fields):
    """Moving averages of a quantity and its square."""

    mean: float
    square: float


class Latencies(Fields):
    """A change of level spreads the latencies too, so the least of three measures is their SCV.

    The first suits a server with room, and the second a full one. The third suits any, but needs
    several jobs at one rung.
    """

    count: float
    recent: float  # the mean of the last few
    whole: Moments
    shared: Moments  # of the latency over the level
    scatter: float  # about the mean latency of the job's own rung
    compared: float  # jobs in `scatter`
    means: ByRung
    counts: ByRung
    weight: float  # of latencies as evidence, from 0 to 1; counts of completions have the rest


@inline
def _scv_with(moments: Moments, value: float, weight: float) -> float:
    moments.mean += weight * (value - moments.mean)
    moments.square += weight * (value**2 - moments.square)
    return moments.square / moments.mean**2 - 1


@inline
def _compare(latencies: Latencies, latency: float, rung: int, weight: float) -> None:
    """The difference is bounded, so that a change of the server's speed is soon forgotten."""
    known, mean = latencies.counts[rung], latencies.means[rung]
    if known:
        share, apart = weight * known / (known + weight), 2 * (latency - mean) / (latency + mean)
        latencies.compared = min(latencies.compared + share, _MEMORY)
        latencies.scatter += (apart**2 - latencies.scatter) * share / latencies.compared
    latencies.counts[rung] = min(known + weight, _MEMORY)
    latencies.means[rung] += (latency - mean) * weight / latencies.counts[rung]


@inline
def have_risen(latencies: Latencies) -> bool:
    """Whether the last few jobs took clearly longer than is usual."""
    return latencies.recent > _RISE * latencies.whole.mean


@inline
def observe(latencies: Latencies, latency: float, level: float, weight: float) -> None:
    """Take in a job that has finished, its level, and how far that level can be trusted."""
    latencies.count = min(latencies.count + 1, _MEMORY)
    step = 1 / latencies.count
    latencies.recent += (latency - latencies.recent) * max(step, 1 / _RECENT)
    whole = _scv_with(latencies.whole, latency, step)
    scv = min(whole, _scv_with(latencies.shared, latency / level, step)) + _DOUBT * step
    if weight > 0:
        _compare(latencies, latency, nearest_rung(int(level + 0.5)), weight)
    if latencies.compared:
        scv = min(scv, latencies.scatter + _DOUBT / latencies.compared)
    latencies.weight = min((_UNLIKE - scv) / (_UNLIKE - _ALIKE), 1.0) if scv < _UNLIKE else 0.0
