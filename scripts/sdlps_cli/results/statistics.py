"""The benchmark's statistics, as pure functions of arrays.

A policy's costs on one scenario are a matrix with a row for each training seed and a column for
each replication. An exact cost has one column, and an unstable seed's row is infinite.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import trim_mean

from sdlps_gym.arrays import Floats
from sdlps_gym.simulation.estimates import mean_estimate

_RESAMPLES = 2000
TIE = 1e-4  # The tables show nothing smaller.


class Difference(NamedTuple):
    """A difference, and the 95% half widths due to simulation and to training seeds.

    That of two numbers of jobs is relative, and that of two shares is a share of all arrivals.
    """

    value: float
    simulation_half_width: float
    seed_half_width: float

    @property
    def half_width(self) -> float:
        """Both sources of error together."""
        return math.hypot(self.simulation_half_width, self.seed_half_width)

    def below(self, bound: float) -> bool:
        """Whether the whole interval lies under ``bound``, by more than a tie."""
        return self.value + self.half_width < bound - TIE

    def above(self, bound: float) -> bool:
        """Whether the whole interval lies over ``bound``, by more than a tie."""
        return self.value - self.half_width > bound + TIE

    @property
    def is_tie(self) -> bool:
        """Whether the whole interval is too near zero to matter."""
        return abs(self.value) + self.half_width <= TIE


def half_width(values: Floats) -> float:
    """Of the 95% interval of the mean; zero for a single value, or for equal ones."""
    return mean_estimate(values).half_width if np.ptp(values) else 0.0


def relative_difference(costs: Floats, reference: Floats) -> Difference:
    """The mean of ``costs`` over that of ``reference``, less one, paired by replication."""
    scale = reference.mean()
    ratio = costs.mean() / scale
    paired = costs.mean(0) - ratio * reference.mean(0)
    seeds = math.hypot(half_width(costs.mean(1)), ratio * half_width(reference.mean(1)))
    return Difference(float(ratio - 1), half_width(paired) / scale, seeds / scale)


def plain_difference(shares: Floats, reference: Floats) -> Difference:
    """The mean of ``shares`` less that of ``reference``, paired. Either may be zero."""
    seeds = math.hypot(half_width(shares.mean(1)), half_width(reference.mean(1)))
    paired = shares.mean(0) - reference.mean(0)
    return Difference(float(paired.mean()), half_width(paired), seeds)


def interquartile_mean(
    costs: Sequence[Floats], references: Sequence[Floats], seed: int = 0
) -> tuple[float, float, float]:
    """The interquartile mean gap over scenarios and seeds, and its 95% bootstrap interval.

    Seeds and replications are resampled within each scenario. Every scenario weighs the same,
    whatever its number of seeds.
    """
    generator = np.random.default_rng(seed)
    common = math.lcm(*(len(matrix) for matrix in costs))
    strata = []
    for matrix, reference in zip(costs, references, strict=True):
        seeds, runs = len(matrix), max(matrix.shape[1], reference.shape[1])
        # Row 0 is the sample itself.
        weights = generator.multinomial(runs, np.full(runs, 1 / runs), _RESAMPLES + 1) / runs
        picks = generator.integers(seeds, size=(_RESAMPLES + 1, seeds))
        weights[0], picks[0] = 1 / runs, np.arange(seeds)
        stable = np.isfinite(matrix[:, 0])
        means = weights @ np.broadcast_to(np.where(stable[:, None], matrix, 0), (seeds, runs)).T
        gaps = means / (weights @ np.broadcast_to(reference.mean(0), runs))[:, None] - 1
        drawn = np.take_along_axis(np.where(stable, gaps, np.inf), picks, axis=1)
        # Four copies let the quartiles fall between values, however few there are.
        strata.append(np.repeat(drawn, 4 * common // seeds, axis=1))
    means = trim_mean(np.hstack(strata), 0.25, axis=1)
    low, high = np.quantile(means[1:], (0.025, 0.975), method="nearest")
    return float(means[0]), float(low), float(high)
