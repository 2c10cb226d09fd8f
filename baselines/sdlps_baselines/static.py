"""The paper's approximation for a fixed level (section 3.1), and the level that it recommends.

The birth-death law of the queue under Poisson arrivals and exponential sizes is raised to the power
``(1 + c_s^2) / (c_a^2 + c_s^2)``, and its part above the level is stretched by ``m_e / m``. With
Poisson arrivals and exponential or H* sizes the result is exact.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sdlps_baselines.costs import no_finite_mean, reach, state_cost
from sdlps_baselines.diffusion.problem import long_run_arrival_scv, modelled, total_scv
from sdlps_gym import Cost, InputError, Scenario
from sdlps_gym.arrays import Floats
from sdlps_gym.model.spec import whole_number
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.simulation.stability import require_stable_level

_BLOCK_GROWTH = 2.5e-4  # relative width of the blocks in which very long queues are summed
_STEEPER_THAN_A_POWER = (
    1e6  # what doubling the jobs must multiply a cost by, to count as exponential
)


@dataclass(frozen=True, eq=False)
class StaticDistribution:
    """The approximate steady state of the number of jobs under a fixed level.

    ``in_service[n]`` is the probability of n jobs in service. While the server is full, the number
    waiting is geometric with mean ``mean_waiting_when_full``.
    """

    in_service: NDArray[np.float64]
    mean_waiting_when_full: float

    @property
    def level(self) -> int:
        """The most jobs in service."""
        return self.in_service.size - 1

    @property
    def mean_jobs(self) -> float:
        """The mean number of jobs in the system."""
        waiting = self.in_service[-1] * self.mean_waiting_when_full
        return float(self.in_service @ np.arange(self.level + 1) + waiting)

    def at_least(self, jobs: ArrayLike) -> NDArray[np.float64]:
        """The probability of this many jobs in the system, or more."""
        count = np.ceil(np.asarray(jobs, dtype=float))
        upper_sums = np.cumsum(self.in_service[::-1])[::-1]
        waiting = np.maximum(count - self.level, 0)
        return upper_sums[count.clip(0, self.level).astype(int)] * np.exp(-self._decay * waiting)

    def probability(self, jobs: ArrayLike) -> NDArray[np.float64]:
        """The probability of exactly this many jobs in the system."""
        return self.at_least(jobs) - self.at_least(np.floor(jobs) + 1)

    @property
    def _decay(self) -> float:
        return float(np.log1p(1 / max(self.mean_waiting_when_full, 1e-300)))


def static_distribution(scenario: ScenarioLike, level: int) -> StaticDistribution:
    """The approximate steady-state distribution of the number of jobs at a stable ``level``.

    This is the paper's Proposition 2 on whole numbers; ``stationary_law`` gives its continuous
    form.
    """
    scenario = modelled(scenario)
    level = whole_number("level", level, 1, scenario.max_level)
    if level not in scenario.stable_levels:
        raise InputError(f"level: {level} cannot carry the load, so there is no steady state")
    return _distribution(scenario, scenario.rates[1 : level + 1])


def approximate_mean_jobs(scenario: ScenarioLike, level: int) -> float:
    """The approximate mean number of jobs at ``level``; infinite if the level is unstable."""
    scenario = modelled(scenario)
    level = whole_number("level", level, 1, scenario.max_level)
    if level not in scenario.stable_levels:
        return np.inf
    return static_distribution(scenario, level).mean_jobs


def approximate_cost(scenario: ScenarioLike, level: int) -> float:
    """The approximate mean of the scenario's cost at ``level``, which may be infinite.

    The paper's formula has no losses, so for the cost ``missed`` it gives the mean number of jobs.
    """
    scenario = modelled(scenario)
    level = whole_number("level", level, 1, scenario.max_level)
    if level not in scenario.stable_levels:
        return np.inf
    return _scenario_costs([static_distribution(scenario, level)], state_cost(scenario))[0]


def best_static_level(scenario: ScenarioLike, cost: Callable[[int], float] | None = None) -> int:
    """The lowest stable level that minimises the approximate mean of the scenario's cost.

    A function ``cost`` of Z + Q replaces the scenario's: ``lambda jobs: jobs > 20`` minimises the
    probability of more than twenty jobs. A cost that has no finite mean at any level is refused.
    """
    scenario = modelled(scenario)
    require_stable_level(scenario, "static")
    levels, rates = scenario.stable_levels, scenario.rates
    laws = [_distribution(scenario, rates[1 : level + 1]) for level in levels]
    if cost is None:
        means, growth = _scenario_costs(laws, state_cost(scenario)), scenario.cost.growth
    else:
        means, growth = _function_costs(laws, cost)
    if min(means) == np.inf:
        raise no_finite_mean(growth, "at any static level")
    return levels[lowest_best(np.array(means))]


def lowest_best(costs: NDArray[np.float64]) -> int:
    """The first place at which the cost is least, but for rounding."""
    return int(np.argmax(costs <= costs.min() + 1e-11 * abs(costs.min())))


def _distribution(scenario: Scenario, rates: NDArray[np.float64]) -> StaticDistribution:
    power = (1 + scenario.size_scv) / total_scv(long_run_arrival_scv(scenario), scenario.size_scv)
    log_ratios = power * np.log(scenario.offered_work / rates)
    log_weights = np.concatenate(([0.0], np.cumsum(log_ratios)))
    complement = -np.expm1(log_ratios[-1])
    log_weights[-1] -= np.log(complement)  # the geometric tail, summed
    weights = np.exp(log_weights - log_weights.max())
    stretch = scenario.mean_residual_size / scenario.mean_size
    waiting = stretch * np.exp(log_ratios[-1]) / complement
    return StaticDistribution(weights / weights.sum(), float(waiting))


def _scenario_costs(laws: list[StaticDistribution], cost: Cost) -> list[float]:
    if cost.is_mean:
        return [law.mean_jobs for law in laws]

    def rates(level: int, jobs: Floats) -> Floats:
        return cost.rate(np.minimum(jobs, level), np.maximum(jobs - level, 0))

    return _mean_costs(laws, rates, cost.growth, cost.threshold)


def _function_costs(
    laws: list[StaticDistribution], function: Callable[[int], float]
) -> tuple[list[float], float]:
    """The means of a function of the number of jobs, and the exponent with which it grows."""

    def rate(jobs: float) -> float:
        try:
            with np.errstate(over="ignore"):
                return float(function(int(jobs)))
        except OverflowError:
            return np.inf

    far = laws[-1].level + (reach(min(law._decay for law in laws), 0.0) or 0)
    while far > 1 and rate(far) == np.inf:
        far //= 2
    near, known = rate(far // 2), np.empty(0)
    rise = rate(far) / near if near > 0 else 0.0
    growth = math.log(rise) / (far - far // 2) if rise > _STEEPER_THAN_A_POWER else 0.0

    def rates(_: int, jobs: Floats) -> Floats:
        nonlocal known  # Every level asks for the first so many of the same numbers.
        known = np.append(known, [rate(count) for count in jobs[len(known) :]])
        if not np.isfinite(known).all():
            raise InputError("cost: must give a finite number for every count of jobs")
        return known[: len(jobs)]

    return _mean_costs(laws, rates, growth, None), growth


def _mean_costs(
    laws: list[StaticDistribution],
    rates: Callable[[int, Floats], Floats],
    growth: float,
    threshold: int | None,
) -> list[float]:
    """Under each law, the mean of ``rates(level, jobs)``, which grows like ``exp(growth jobs)``."""
    reaches = [reach(law._decay, growth, threshold) for law in laws]
    starts, whole = [0], laws[-1].level + (threshold or 0)
    while starts[-1] <= laws[-1].level + max(length or 0 for length in reaches):
        starts.append(starts[-1] + max(1, int(_BLOCK_GROWTH * (starts[-1] - whole))))
    edges, means = np.array(starts, dtype=float), []
    for law, length in zip(laws, reaches, strict=True):
        if length is None:
            means.append(np.inf)
            continue
        ends = edges[: np.searchsorted(edges, law.level + length) + 1]
        terms = -np.diff(law.at_least(ends)) * rates(law.level, (ends[:-1] + ends[1:]) // 2)
        terms[-1] /= -math.expm1((growth - law._decay) * (ends[-1] - ends[-2]))  # all that is left
        means.append(float(terms.sum()))
    return means
