"""The best static level, from the exact cost of every stable one."""

from functools import lru_cache

import numpy as np

from sdlps_baselines.costs import no_finite_mean
from sdlps_baselines.exact.chain import NoExactMethodError
from sdlps_baselines.exact.losses import static_with_line
from sdlps_baselines.exact.phase_chain import mark_counts, phase_cost
from sdlps_baselines.exact.phases import phases_of
from sdlps_baselines.static import approximate_cost, best_static_level, lowest_best
from sdlps_gym import Scenario, load_scenario
from sdlps_gym.scenarios.catalog import ScenarioLike

_MOST_IN_BLOCK, _MOST_LEVELS = 160, 256  # Within these, all levels together take seconds.


def exact_static_level(scenario: ScenarioLike) -> tuple[int, float] | None:
    """The best static level and its exact cost.

    It is None where there is no exact method, no stable level, or too many states.
    """
    scenario = load_scenario(scenario)
    if scenario.is_markov:  # Here the formula is exact.
        level = best_static_level(scenario)
        return level, approximate_cost(scenario, level)
    try:
        return _best_with_line(scenario) if scenario.line else _best_with_phases(scenario)
    except NoExactMethodError:
        return None


def _best_with_line(scenario: Scenario) -> tuple[int, float]:
    costs = np.array([static_with_line(scenario, level).cost for level in scenario.usable_levels])
    best = lowest_best(costs)
    return best + 1, float(costs[best])


@lru_cache(maxsize=16)
def _best_with_phases(scenario: Scenario) -> tuple[int, float] | None:
    phases, levels = phases_of(scenario), scenario.stable_levels
    if not levels or levels[-1] > _MOST_LEVELS:
        return None
    tables = [np.full((1, level + 1, 1), level) for level in levels]
    if len(phases.switches) * mark_counts(phases, tables[-1]).sum(1).max() > _MOST_IN_BLOCK:
        return None
    costs = np.array([phase_cost(phases, table, scenario.cost)[0] for table in tables])
    if costs.min() == np.inf and scenario.cost.growth > 0:
        raise no_finite_mean(scenario.cost.growth, "at any static level")
    best = lowest_best(costs)
    return levels[best], float(costs[best])
