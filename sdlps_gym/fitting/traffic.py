"""What a log says about arrivals and sizes: two-moment fits, dependence and overload."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from sdlps_gym.arrays import Floats
from sdlps_gym.model.distribution import MAX_SCV

FEWEST_GAPS = 50
"""Fewer gaps than this are not tested for dependence."""
_SIGNIFICANCE = 1e-3
_STRONG_CORRELATION = 0.2
_STRONG_DISPERSION = 2.0
_LONGEST_RUN, _FEWEST_RUNS = 100, 20
_FEWEST_IN_STRETCH, _FEWEST_INSTANTS = 50, 10


def scv_of(values: Floats) -> float:
    """The variance over the squared mean."""
    return float(np.var(values / values.mean()))


def shape_with(scv: float, variable: str) -> dict[str, Any]:
    """The keys of a distribution with this SCV; ``variable`` is the family for SCVs above one."""
    if scv < 1 / MAX_SCV:
        return {"distribution": "deterministic"}
    if scv == 1:
        return {"distribution": "exponential"}
    return {"distribution": "gamma" if scv < 1 else variable, "scv": float(f"{scv:.4g}")}


def fit_shape(values: Floats, variable: str) -> dict[str, Any]:
    """A distribution with the values' SCV; exponential if a 5% test cannot tell that from one."""
    scv = scv_of(values)
    # The SCV of n exponential values has a standard deviation of 2 / sqrt(n).
    exponential = abs(scv - 1) < min(1.96 * 2 / math.sqrt(values.size), 0.5)
    return shape_with(1 if exponential else scv, variable)


def dependence(gaps: Floats) -> str | None:
    """The evidence that gaps are far from independent and alike; None if there is none.

    Two things are tested: the correlation of neighbouring gaps, and the variance of sums over
    runs of gaps, which shows slow changes of rate. Both use ranks, so that a few huge gaps can
    neither hide dependence nor feign it. An effect must be large as well as significant.
    """
    if gaps.size < FEWEST_GAPS or scv_of(gaps) < 1 / MAX_SCV:
        return None
    ranks = stats.zscore(stats.rankdata(gaps))
    evidence = []
    correlation = float(np.mean(ranks[1:] * ranks[:-1]))
    chance = 2 * stats.norm.sf(abs(correlation) * math.sqrt(gaps.size))
    if abs(correlation) > _STRONG_CORRELATION and chance < _SIGNIFICANCE:
        evidence.append(f"neighbouring gaps have rank correlation {correlation:.2f}")

    run = min(_LONGEST_RUN, gaps.size // _FEWEST_RUNS)
    sums = ranks[: gaps.size // run * run].reshape(-1, run).sum(axis=1)
    ratio, freedom = float(sums.var(ddof=1) / run), sums.size - 1
    low, high = stats.chi2.ppf([_SIGNIFICANCE / 2, 1 - _SIGNIFICANCE / 2], freedom) / freedom
    if not min(low, 1 / _STRONG_DISPERSION) <= ratio <= max(high, _STRONG_DISPERSION):
        evidence.append(f"runs of {run} gaps vary {ratio:.3g} times as much as independent ones")
    return ", and ".join(evidence) or None


class Stretch(NamedTuple):
    """For a time ``length``, ``requests`` brought work at ``height`` times the peak rate."""

    length: float
    height: float
    requests: int


def overloads(times: Floats, work: Floats) -> list[Stretch]:
    """The long stretches above the peak rate. ``work`` is each request's time at that rate.

    A stretch runs from an empty server to the top of its backlog. It counts if that backlog, less
    its largest job, is twice the most that Poisson arrivals would reach in a log of this length:
    ln(n) times the mean of the exponential backlog of heavy traffic.
    """
    gap = np.diff(times).mean()
    variance, spare = gap**2 + work.var(), max(gap - work.mean(), gap * 1e-9)  # per request
    # Near a load of one, the log ends before the backlog settles.
    chance = min(
        math.log(times.size) * variance / (2 * spare), 2 * math.sqrt(times.size * variance)
    )
    before = np.cumsum(work) - work - times
    found = before - np.minimum.accumulate(before)  # the backlog that each request finds
    starts = np.flatnonzero(found == 0)
    ends = np.append(starts[1:], times.size)
    stretches = []
    high = np.maximum.reduceat(found, starts) > 2 * chance
    for start, end in zip(starts[high], ends[high], strict=True):
        top = start + int(found[start:end].argmax())
        instants = np.count_nonzero(np.diff(times[start : top + 1]))
        many = top - start >= _FEWEST_IN_STRETCH and instants >= _FEWEST_INSTANTS
        if many and found[top] - work[start:top].max() > 2 * chance:
            length = float(times[top] - times[start])
            stretches.append(Stretch(length, float(1 + found[top] / length), int(top - start)))
    return stretches
