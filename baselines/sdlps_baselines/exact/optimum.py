"""The optimal dynamic policy, by policy iteration.

The iteration runs on a relaxed problem in which jobs are admitted one by one, each showing whether
it has a size before the next decision. No policy that is blind to sizes does better than that. The
environment admits in batches, and a table loses nothing by it when the best level does not rise
with the number of jobs. For a tail, and on some curves with a dip, it does rise, and
``refinement`` takes over.
"""

import math
from dataclasses import dataclass

import numpy as np

from sdlps_baselines.costs import MEAN, no_finite_mean
from sdlps_baselines.exact import averages
from sdlps_baselines.exact.chain import MOST_STATES, NoExactMethodError
from sdlps_baselines.exact.evaluation import markov_scenario, table_cost
from sdlps_baselines.exact.one_by_one import Admissions, admission_values, queue_ratios
from sdlps_baselines.exact.refinement import refine
from sdlps_gym import ConvergenceError, Scenario, TablePolicy
from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.policies.tabulating import trim
from sdlps_gym.scenarios.catalog import ScenarioLike

_FIRST_WIDTH, _MOST_ITERATIONS = 32, 200
_NEGLIGIBLE = 1e-9
_MOST_FROM_TAIL = 0.05  # With more of a cost beyond the free range, gains may yet lie out there.
_MOST_RISE = 65.0  # An exponential cost is tabulated only so far, which limits the exponent.


@dataclass(frozen=True)
class OptimalSolution:
    """The best ``policy`` found, its exact ``cost`` and mean jobs, and a bound for all policies.

    Where ``lower_bound`` equals ``cost``, the policy is proved optimal. Otherwise, as for a tail
    cost, the policy's ``note`` gives the gap.
    """

    policy: TablePolicy
    mean_jobs: float
    lower_bound: float
    cost: float = math.nan

    def __post_init__(self) -> None:
        if math.isnan(self.cost):
            object.__setattr__(self, "cost", self.mean_jobs)


def solve_optimal(scenario: ScenarioLike) -> OptimalSolution:
    """The policy of least long-run average cost on a Markov queue, by policy iteration.

    It needs ``scenario.is_markov``. Very long queues are served at the level of highest service
    rate. The range of queue lengths in which the policy may differ doubles until that no longer
    lowers the cost.
    """
    scenario = markov_scenario(scenario)
    levels, cost, bound, width = _relaxed_optimum(scenario)
    if cost > bound * (1 + _NEGLIGIBLE):
        levels, cost = refine(scenario, levels, width)
    mean_jobs = cost if scenario.cost.is_mean else table_cost(scenario, levels[None], MEAN)[0]
    if cost > bound * (1 + _NEGLIGIBLE):
        note = (
            f"The best table found. It may not be optimal, but no policy is more than "
            f"{100 * (1 - bound / cost):.2g}% cheaper, not even one that admits jobs one by one "
            "and sees at once whether each has a size."
        )
        return OptimalSolution(TablePolicy(levels, note), mean_jobs, bound, cost)
    return OptimalSolution(TablePolicy(levels, "The exact optimum."), mean_jobs, cost, cost)


def _relaxed_optimum(scenario: Scenario) -> tuple[Ints, float, float, int]:
    """The table of the best admissions one by one, its cost, their own, and their free range."""
    admit, width, previous = _long_queue_admissions(scenario), _FIRST_WIDTH, np.inf
    growth = scenario.cost.growth
    while len(admit) * width <= MOST_STATES and growth * (width - _FIRST_WIDTH) <= _MOST_RISE:
        admit = np.pad(admit, ((0, 0), (0, width + 1 - admit.shape[1])), "edge")
        admit, bound = _iterate(scenario, admit)
        levels = _batch_levels(np.pad(admit, ((0, scenario.max_level + 1 - len(admit)), (0, 0))))
        settled = previous - bound <= _NEGLIGIBLE * bound
        if scenario.cost.is_mean:
            cost, far = table_cost(scenario, levels[None], MEAN, width)
        else:  # It may be zero at short queues, or at long ones.
            wide = np.pad(levels, ((0, 0), (0, width)), "edge")[None]
            cost, far = table_cost(scenario, wide, scenario.cost, width)
            mean_jobs, far_jobs = table_cost(scenario, wide, MEAN, width)
            far = max(far, cost * far_jobs / mean_jobs)
            settled = settled and (far <= _MOST_FROM_TAIL * cost or growth > 0)
        if settled or far <= _NEGLIGIBLE * bound:
            return levels, cost, bound, width
        width, previous = 2 * width, bound
    raise NoExactMethodError("the queue reaches too many states for an exact optimum")


def _long_queue_admissions(scenario: Scenario) -> Admissions:
    """One column that fills the fastest level, with a row for each Z whose mean cost is finite."""
    fastest = np.flatnonzero(scenario.rates == scenario.rates.max())[-1]
    finite = np.log(queue_ratios(scenario, fastest)) < -scenario.cost.growth
    if not finite[0]:
        raise no_finite_mean(scenario.cost.growth, "under any policy")
    return np.arange(fastest + finite.cumprod().sum())[:, None] < fastest


def _iterate(scenario: Scenario, admit: Admissions) -> tuple[Admissions, float]:
    """Improve all columns but the last until nothing changes."""
    for _ in range(_MOST_ITERATIONS):
        average, values = admission_values(scenario, admit)
        improved = _improve(scenario, admit, average, values)
        if np.array_equal(improved, admit):
            return admit, average
        admit = improved
    raise ConvergenceError(f"policy iteration did not settle in {_MOST_ITERATIONS} rounds")


def _improve(scenario: Scenario, admit: Admissions, average: float, values: Floats) -> Admissions:
    """The best run of admissions from each state, if ``values`` apply from the next event on."""
    best = averages.holding_values(scenario, average, values)
    margins = averages.TIE * (np.abs(best) + average / scenario.arrival_rate)
    best[0, 1:] = np.inf  # An empty server must take a job.

    has_size = scenario.mean_size / scenario.mean_residual_size
    # A row for each Q, so that the loop reads memory in order.
    limits = (best + np.where(admit[:, :-1], margins, -margins)).T.copy()
    best, improved = best.T.copy(), admit.T.copy()
    for waiting in range(1, len(best)):
        admitting = has_size * best[waiting - 1, 1:] + (1 - has_size) * best[waiting - 1, :-1]
        improved[waiting, :-1] = chosen = admitting < limits[waiting, :-1]
        np.copyto(best[waiting, :-1], admitting, where=chosen)
    return improved.T


def _batch_levels(admit: Admissions) -> Ints:
    """The level that the admissions reach from each state if every job has a size."""
    rows = len(admit)
    admit = np.pad(admit, ((0, 0), (0, rows)), "edge")
    levels = np.repeat(np.arange(rows)[:, None], admit.shape[1], axis=1)
    for serving in range(rows - 2, -1, -1):
        levels[serving, 1:] = np.where(admit[serving, 1:], levels[serving + 1, :-1], serving)
    return trim(levels)
