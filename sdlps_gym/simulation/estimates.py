"""Estimates with 95% intervals, as pure functions of arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sdlps_gym.arrays import Floats


class Estimate(NamedTuple):
    """A value, and the half width of its 95% confidence interval."""

    value: float
    half_width: float


def mean_estimate(values: ArrayLike) -> Estimate:
    """The mean of independent values, with Student's interval."""
    from scipy.special import stdtrit

    sample = np.asarray(values, dtype=float)
    error = sample.std(ddof=1) / np.sqrt(sample.size)
    return Estimate(float(sample.mean()), float(stdtrit(sample.size - 1, 0.975) * error))


def ratio_replicates(totals: Floats, weights: Floats, control: Floats | None = None) -> Floats:
    """Jackknife pseudo-values of ``totals.sum() / weights.sum()``, one for each replication.

    ``control`` has mean zero; the part of the error that a regression on it explains is removed.
    The jackknife carries the cost of estimating that regression into the interval, and keeps one
    value for each replication, so that two policies can still be paired.
    """
    count = len(totals)
    # Row 0 keeps every replication, and row i + 1 leaves out the i-th.
    kept = np.vstack((np.ones(count), 1 - np.eye(count)))
    weight = kept @ weights
    estimates = kept @ totals / weight
    if control is not None and np.ptp(control) > 0:
        drift = kept @ control / weight
        errors = kept * (totals - estimates[:, None] * weights)
        controls = kept * (control - drift[:, None] * weights)
        estimates -= drift * (errors * controls).sum(1) / (controls**2).sum(1)
    return count * estimates[0] - (count - 1) * estimates[1:]


def share_estimates(parts: Floats, wholes: Floats) -> tuple[Floats, Floats]:
    """Each column's total as a share of all ``wholes``, and its half width over the rows.

    One row has no interval.
    """
    from scipy.special import stdtrit

    count, shares = len(wholes), parts.sum(axis=0) / wholes.sum()
    if count == 1:
        return shares, np.zeros(len(shares))
    errors = (parts - wholes[:, None] * shares) / wholes.mean()
    return shares, stdtrit(count - 1, 0.975) * errors.std(axis=0, ddof=1) / np.sqrt(count)


def bootstrap_replicates(value: float, resampled: Floats) -> Floats:
    """Values with mean ``value`` whose standard error is the spread of ``resampled``."""
    return value + (resampled - resampled.mean()) * np.sqrt(len(resampled))


def histogram_quantile(counts: NDArray[np.int64], edges: Floats, share: float) -> Estimate:
    """A quantile, interpolated within its bin, and half of that bin's width. Bin 0 is zero."""
    below = np.cumsum(counts)
    rank = share * below[-1]
    place = int(np.searchsorted(below, rank))
    if place == 0:
        return Estimate(0.0, 0.0)
    width = edges[place + 1] - edges[place]
    return Estimate(edges[place + 1] - width * (below[place] - rank) / counts[place], width / 2)
