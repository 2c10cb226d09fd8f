"""The paper's approximation for a fixed level (section 3.1), and the level that it recommends.

The birth-death law of the queue under Poisson arrivals and exponential sizes is raised to the power
``(1 + c_s^2) / (c_a^2 + c_s^2)``, and its part above the level is stretched by ``m_e / m``. With
Poisson arrivals and exponential or H* sizes the result is exact.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sdlps_baselines.diffusion.problem import long_run_arrival_scv, total_scv
from sdlps_gym import InputError, Scenario, load_scenario
from sdlps_gym.model.spec import whole_number
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.simulation.stability import require_stable_level

_TAIL_REACH = 60.0  # a geometric tail is cut where it has fallen by e to this power
_BLOCK_GROWTH = 2.5e-4  # relative width of the blocks in which very long queues are summed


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
    """The approximate law of the number of jobs at a stable ``level``.

    This is Proposition 2 on whole numbers; ``stationary_law`` gives its continuous form.
    """
    scenario = load_scenario(scenario)
    level = whole_number("level", level, 1, scenario.max_level)
    if level not in scenario.stable_levels:
        raise InputError(f"level: {level} cannot carry the load, so there is no steady state")
    return _distribution(scenario, scenario.rates[1 : level + 1])


def approximate_mean_jobs(scenario: ScenarioLike, level: int) -> float:
    """The approximate mean number of jobs at ``level``; infinite if the level is unstable."""
    scenario = load_scenario(scenario)
    level = whole_number("level", level, 1, scenario.max_level)
    if level not in scenario.stable_levels:
        return np.inf
    return static_distribution(scenario, level).mean_jobs


def best_static_level(scenario: ScenarioLike, cost: Callable[[int], float] | None = None) -> int:
    """The lowest stable level that minimises the approximate mean of ``cost(jobs)``.

    The default cost is the number of jobs. ``lambda jobs: jobs > 20`` gives the level at which
    more than twenty are rarest.
    """
    scenario = load_scenario(scenario)
    require_stable_level(scenario, "static")
    levels, rates = scenario.stable_levels, scenario.rates
    laws = [_distribution(scenario, rates[1 : level + 1]) for level in levels]
    means = np.array([law.mean_jobs for law in laws] if cost is None else _mean_costs(laws, cost))
    if not np.isfinite(means.min()):
        raise InputError("cost: must give a number for every count of jobs, with a finite mean")
    return levels[lowest_best(means)]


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


def _mean_costs(laws: list[StaticDistribution], cost: Callable[[int], float]) -> list[float]:
    reaches = [law.level + 1 + _TAIL_REACH / law._decay for law in laws]
    starts = [0]
    while starts[-1] <= max(reaches):
        starts.append(starts[-1] + max(1, int(_BLOCK_GROWTH * (starts[-1] - laws[-1].level))))
    edges = np.array(starts, dtype=float)
    costs = np.array([cost(int(jobs)) for jobs in (edges[:-1] + edges[1:]) // 2], dtype=float)
    means = []
    for law, reach in zip(laws, reaches, strict=True):
        blocks = int(np.searchsorted(edges, reach))
        means.append(float(-np.diff(law.at_least(edges[: blocks + 1])) @ costs[:blocks]))
    return means
