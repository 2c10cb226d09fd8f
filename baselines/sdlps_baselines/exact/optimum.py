"""The optimal dynamic policy, by policy iteration.

The iteration runs on a relaxed problem in which jobs are admitted one by one, each showing whether
it has a size before the next decision. No policy that is blind to sizes does better than that. The
environment admits in batches, and a table loses nothing by it when the best level does not rise
with the number of jobs. On some curves with a dip it does rise, and ``refinement`` takes over.
"""

from dataclasses import dataclass

import numpy as np

from sdlps_baselines.exact import averages
from sdlps_baselines.exact.chain import MOST_STATES, NoExactMethodError
from sdlps_baselines.exact.evaluation import markov_scenario, table_cost
from sdlps_baselines.exact.one_by_one import Admissions, admission_values
from sdlps_baselines.exact.refinement import refine
from sdlps_gym import ConvergenceError, Scenario, TablePolicy
from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.policies.tabulating import trim
from sdlps_gym.scenarios.catalog import ScenarioLike

_FIRST_WIDTH, _MOST_ITERATIONS = 32, 200
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class OptimalSolution:
    """The best table, its exact mean number of jobs, and a bound that no policy can beat.

    The two figures are equal, which proves the table optimal, except on some curves with a dip.
    """

    policy: TablePolicy
    mean_jobs: float
    lower_bound: float


def solve_optimal(scenario: ScenarioLike) -> OptimalSolution:
    """The policy with the fewest jobs on average, for Poisson arrivals and exponential or H* sizes.

    Very long queues are served at the fastest level. The range of queues in which the policy is
    free to differ doubles until that no longer lowers the cost.
    """
    scenario = markov_scenario(scenario)
    fastest = np.flatnonzero(scenario.rates == scenario.rates.max())[-1]
    admit = np.arange(scenario.max_level + 1)[:, None] < fastest
    width, previous = _FIRST_WIDTH, np.inf
    while True:
        if len(admit) * width > MOST_STATES:
            raise NoExactMethodError("the queue reaches too many states for an exact optimum")
        admit = np.pad(admit, ((0, 0), (0, width + 1 - admit.shape[1])), "edge")
        admit, bound = _iterate(scenario, admit)
        levels = _batch_levels(admit)
        mean_jobs, from_tail = table_cost(scenario, levels[None], width)
        if min(previous - bound, from_tail) <= _NEGLIGIBLE * bound:
            break
        width, previous = 2 * width, bound
    if mean_jobs > bound * (1 + _NEGLIGIBLE):
        levels, mean_jobs = refine(scenario, levels, width)
    if mean_jobs > bound * (1 + _NEGLIGIBLE):
        note = (
            "The best table found. On this curve it may not be optimal, but no policy is more "
            f"than {100 * (1 - bound / mean_jobs):.2g}% cheaper."
        )
        return OptimalSolution(TablePolicy(levels, note), mean_jobs, bound)
    return OptimalSolution(TablePolicy(levels, "The exact optimum."), mean_jobs, mean_jobs)


def _iterate(scenario: Scenario, admit: Admissions) -> tuple[Admissions, float]:
    """Improve all columns but the last until nothing changes."""
    for _ in range(_MOST_ITERATIONS):
        mean_jobs, values = admission_values(scenario, admit)
        improved = _improve(scenario, admit, mean_jobs, values)
        if np.array_equal(improved, admit):
            return admit, mean_jobs
        admit = improved
    raise ConvergenceError(f"policy iteration did not settle in {_MOST_ITERATIONS} rounds")


def _improve(scenario: Scenario, admit: Admissions, mean_jobs: float, values: Floats) -> Admissions:
    """The best run of admissions from each state, if ``values`` apply from the next event on."""
    best = averages.holding_values(scenario, mean_jobs, values)
    margins = averages.TIE * (np.abs(best) + mean_jobs / scenario.arrival_rate)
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
