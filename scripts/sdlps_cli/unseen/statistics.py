"""A policy's scores over servers, summed up with 95% intervals."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.stats import binomtest, quantile_test

from sdlps_gym.arrays import Floats
from sdlps_gym.simulation.estimates import mean_estimate

NEAR = 0.1
"""A score that is worse than 1 by at most this is near the best static level."""
FAILURE = 2.0
"""A score that is worse than 1 by more than this factor counts as a failure."""


class Interval(NamedTuple):
    """A figure and its interval. Where the servers are too few for an end, it is 0 or infinite."""

    value: float
    low: float
    high: float

    def inverse(self) -> "Interval":
        """That of one over the figure."""
        return Interval(*_inverse(np.array([self.value, self.high, self.low])).tolist())


class Spread(NamedTuple):
    """The distribution of a policy's scores."""

    median: Interval
    nine_in_ten: Interval
    geometric_mean: Interval
    worst: float
    failures: int


class Share(NamedTuple):
    """So many ``servers`` of a ``total``, and the exact binomial interval of that share."""

    servers: int
    total: int
    low: float
    high: float

    @property
    def value(self) -> float:
        """The share itself."""
        return self.servers / self.total


def share_of(flags: ArrayLike) -> Share:
    """The share of these that are true."""
    count, total = int(np.count_nonzero(flags)), np.size(flags)
    return Share(count, total, *map(float, binomtest(count, total).proportion_ci(0.95)))


def is_near(scores: Floats, higher_is_better: bool = False) -> NDArray[np.bool_]:
    """Whether each score is within ``NEAR`` of the best static level, or better."""
    return scores >= 1 - NEAR if higher_is_better else scores <= 1 + NEAR


def quantile(scores: Floats, share: float) -> Interval:
    """The least score that this share of servers do not exceed, between two order statistics."""
    low, high = np.r_[0.0, np.sort(scores), np.inf][_ranks(len(scores), share)].tolist()
    value = float(np.quantile(scores, share, method="inverted_cdf"))
    return Interval(value, low, high)


@cache
def _ranks(count: int, share: float) -> list[int]:
    """Which of so many scores end that interval, from 1. An open end lies just outside them."""
    low, high = quantile_test(np.arange(1.0, count + 1), p=share).confidence_interval(0.95)
    return [0 if np.isnan(low) else int(low), count + 1 if np.isnan(high) else int(high)]


def geometric_mean(scores: Floats) -> Interval:
    """With Student's interval of the logarithms."""
    if not np.isfinite(scores).all():
        return Interval(np.inf, np.inf, np.inf)
    mean, half_width = mean_estimate(np.log(scores))
    return Interval(*np.exp([mean, mean - half_width, mean + half_width]).tolist())


def spread(scores: Floats, higher_is_better: bool = False) -> Spread:
    """The figures of the tables. Nine in ten servers are at least as good as ``nine_in_ten``."""
    if higher_is_better:
        found = spread(_inverse(scores))
        middle, tail, mean = (figure.inverse() for figure in found[:3])
        return Spread(middle, tail, mean, float(scores.min()), found.failures)
    middle, tail = quantile(scores, 0.5), quantile(scores, 0.9)
    failures = int((scores > FAILURE).sum())
    return Spread(middle, tail, geometric_mean(scores), float(scores.max()), failures)


def _inverse(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return 1 / values
