"""From a real level k(w) to admissions in the queue (section 4.1 of the paper).

The workload is not observed, so ``m_e Z + m Q`` stands in for it. All of these use the scenario's
long-run arrival rate and SCVs.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sdlps_baselines.costs import state_cost
from sdlps_baselines.diffusion.algorithms import solve_diffusion
from sdlps_baselines.diffusion.any_cost import CostSolution, solve_for_cost
from sdlps_baselines.diffusion.grid import Choices, Grid, build_grid, levels_at, most_efficient
from sdlps_baselines.diffusion.problem import DiffusionProblem, modelled
from sdlps_baselines.diffusion.solution import DiffusionSolution
from sdlps_baselines.diffusion.sweeps import fluid_choices
from sdlps_gym import Cost, InputError, Scenario, TablePolicy
from sdlps_gym.arrays import Floats
from sdlps_gym.policies.tabulating import trim
from sdlps_gym.scenarios.catalog import ScenarioLike

Levels = NDArray[np.int64]

_MOST_ENTRIES = 2**21  # a table that has not settled by this size moves to its last column early


def diffusion_policy(
    scenario: ScenarioLike, solution: DiffusionSolution | None = None
) -> TablePolicy:
    """The paper's diffusion policy, which aims at the mean number of jobs, as a table of levels.

    The diffusion gives a level k(w) for each workload w. A job is admitted if the rounded k(w), at
    the workload proxy that its admission would give, leaves room for it. The table's last column is
    the whole level of highest service rate, to which k(w) tends in a long queue. Without a
    ``solution``, the scenario's own problem is solved.
    """
    return _look_ahead(_optimal_rule(modelled(scenario), solution))


def diffusion_cost_policy(scenario: ScenarioLike) -> TablePolicy:
    """The diffusion policy solved for the scenario's cost; for mean jobs, it is the paper's."""
    scenario = modelled(scenario)
    return policy_for_cost(scenario, DiffusionProblem.from_scenario(scenario), state_cost(scenario))


def policy_for_cost(
    scenario: Scenario, problem: DiffusionProblem, cost: Cost, blur: float = 0.0
) -> TablePolicy:
    """The table of this problem's optimal control, with ``blur`` as in ``solve_for_cost``."""
    if cost.is_mean:  # The paper's algorithms use the cost's shape, and are quicker and finer.
        return diffusion_policy(scenario, solve_diffusion(problem))
    return cost_table(scenario, solve_for_cost(problem, cost, blur))


def cost_table(scenario: Scenario, solution: CostSolution) -> TablePolicy:
    """The admissions that follow from a solution of ``solve_for_cost``."""
    return _look_ahead(_Rule(scenario, solution.grid, solution.choices), solution.confirms)


def fluid_policy(scenario: ScenarioLike) -> TablePolicy:
    """The fluid policy: of the levels that the workload can fill, the one that serves fastest."""
    scenario = modelled(scenario)
    # The variance plays no part in this policy, but the grid needs there to be one.
    problem = dataclasses.replace(DiffusionProblem.from_scenario(scenario), arrival_scv=1.0)
    grid = build_grid(problem)
    return _look_ahead(_Rule(scenario, grid, fluid_choices(grid)))


def literal_rule_tables(scenario: ScenarioLike) -> tuple[TablePolicy, TablePolicy]:
    """The paper's rule as printed: the levels after an arrival, and those after a departure.

    It reads k(w) at the present workload, and admits at most one job after an arrival and two
    after a departure.
    """
    rule = _optimal_rule(modelled(scenario))
    serving = np.arange(rule.scenario.max_level + 1)[:, None]
    wanted = rule.whole_levels(serving, np.arange(rule.width()))
    wanted[:, -1] = rule.long_queue_level()
    one, two = (TablePolicy(trim(np.minimum(wanted, serving + most))) for most in (1, 2))
    return one, two


@dataclasses.dataclass(frozen=True)
class _Rule:
    """A policy of the diffusion, read at the states of the queue."""

    scenario: Scenario
    grid: Grid
    choices: Choices

    def whole_levels(self, serving: Levels | int, waiting: Levels) -> Levels:
        x = serving + waiting / self.grid.stretch
        return _rounded(levels_at(self.grid, self.choices, x))

    def long_queue_level(self) -> int:
        # Rounding the real peak could give its slower neighbour, which may not carry the load.
        return 1 + most_efficient(self.scenario.rates[1:], self.grid.stretch)

    def width(self) -> int:
        """Enough columns that, in every row, the rounded level has stopped changing."""
        edges, rows = self.grid.edges, self.scenario.max_level + 1
        unsettled = np.flatnonzero(_rounded(edges[self.choices]) != _rounded(edges[self.grid.peak]))
        settled_at = edges[min(unsettled[-1] + 2, edges.size - 1)] if unsettled.size else 0.0
        # Each admission shortens the queue by one, so a row looks back by up to `rows` columns.
        return min(int(settled_at * self.grid.stretch) + rows + 2, _MOST_ENTRIES // rows)


def _optimal_rule(scenario: Scenario, solution: DiffusionSolution | None = None) -> _Rule:
    solution = solution or solve_diffusion(scenario)
    if (levels := solution.problem.max_level) != scenario.max_level:
        raise InputError(f"solution: is for {levels} levels, not {scenario.max_level}")
    return _Rule(scenario, solution._grid, solution._choices)


def _rounded(levels: Floats) -> Levels:
    return np.maximum(np.floor(levels + 0.5), 1).astype(np.int64)


def _look_ahead(
    rule: _Rule, confirms: Callable[[int, Levels], NDArray[np.bool_]] | None = None
) -> TablePolicy:
    top, waiting = rule.scenario.max_level, np.arange(rule.width())
    table = np.empty((top + 1, waiting.size), np.int64)
    for serving in range(top, -1, -1):
        # Where nobody is admitted, the entry is the level to which the server is draining.
        table[serving] = np.minimum(rule.whole_levels(serving, waiting), max(serving, 1))
        if serving < top:
            admits = rule.whole_levels(serving + 1, waiting[:-1]) > serving
            if confirms and serving:
                admits &= confirms(serving, waiting[1:])
            onward = np.maximum(table[serving + 1, :-1], serving + 1)
            table[serving, 1:][admits] = onward[admits]
    table[:, -1] = rule.long_queue_level()
    return TablePolicy(trim(table))
