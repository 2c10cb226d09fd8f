"""The optimal dynamic policy, by policy iteration.

The iteration runs on a relaxed problem in which jobs are admitted one by one, each showing whether
it has a size before the next decision. No policy that is blind to sizes does better than that. The
environment admits in batches, and a table loses nothing by it when the best level does not rise
with the number of jobs.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sdlps_baselines.exact import averages
from sdlps_baselines.exact.chain import Floats, Ints, build_chain
from sdlps_baselines.exact.evaluation import markov_scenario, table_cost, trim
from sdlps_baselines.exact.tail import descend
from sdlps_gym import ConvergenceError, Scenario, TablePolicy
from sdlps_gym.catalog import ScenarioLike

Admissions = NDArray[np.bool_]  # whether to admit one job at [Z, Q]; the last column holds beyond

_FIRST_WIDTH, _MOST_ITERATIONS = 32, 200
_NEGLIGIBLE = 1e-11


@dataclass(frozen=True)
class OptimalSolution:
    """The best table, its exact mean number of jobs, and a bound that no policy can beat."""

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
        admit = np.pad(admit, ((0, 0), (0, width + 1 - admit.shape[1])), "edge")
        admit, bound = _iterate(scenario, admit)
        if previous - bound <= _NEGLIGIBLE * bound:
            break
        width, previous = 2 * width, bound
    levels = _batch_levels(admit)
    mean_jobs = table_cost(scenario, levels[None])[0]
    note = "The exact optimum for this scenario."
    return OptimalSolution(TablePolicy(levels, note), mean_jobs, min(bound, mean_jobs))


def _iterate(scenario: Scenario, admit: Admissions) -> tuple[Admissions, float]:
    """Improve all columns but the last until nothing changes."""
    serving = np.arange(len(admit))[:, None]
    for _ in range(_MOST_ITERATIONS):
        chain = build_chain(scenario, (serving + admit)[None], admit.shape[1], one_by_one=True)
        descent = descend(chain)
        assert descent is not None  # The last column holds the fastest level.
        mean_jobs, values = averages.state_values(chain, descent)
        improved = _improve(scenario, admit, mean_jobs, values[chain.entries])
        if np.array_equal(improved, admit):
            return admit, mean_jobs
        admit = improved
    raise ConvergenceError(f"policy iteration did not settle in {_MOST_ITERATIONS} rounds")


def _improve(scenario: Scenario, admit: Admissions, mean_jobs: float, values: Floats) -> Admissions:
    """The best run of admissions from each state, if ``values`` apply from the next event on."""
    serving, waiting = np.ogrid[: len(admit), : admit.shape[1] - 1]
    arrivals, departures = scenario.arrival_rate, scenario.rates / scenario.mean_residual_size
    best = serving + waiting - mean_jobs + arrivals * values[:, 1:]
    best[1:] += departures[1:, None] * values[:-1, :-1]
    best /= arrivals + departures[:, None]
    # Only a clear gain changes a decision, so that rounding cannot make ties cycle.
    margins = _NEGLIGIBLE * (np.abs(best) + mean_jobs / arrivals)
    best[0, 1:] = np.inf  # An empty server must take a job.

    has_size = scenario.mean_size / scenario.mean_residual_size
    improved = admit.copy()
    for column in range(1, best.shape[1]):
        holding, margin = best[:-1, column], margins[:-1, column]
        admitting = has_size * best[1:, column - 1] + (1 - has_size) * best[:-1, column - 1]
        chosen = admitting < holding + np.where(admit[:-1, column], margin, -margin)
        improved[:-1, column], best[:-1, column] = chosen, np.where(chosen, admitting, holding)
    return improved


def _batch_levels(admit: Admissions) -> Ints:
    """The level that the admissions reach from each state if every job has a size."""
    rows = len(admit)
    admit = np.pad(admit, ((0, 0), (0, rows)), "edge")
    levels = np.repeat(np.arange(rows)[:, None], admit.shape[1], axis=1)
    for serving in range(rows - 2, -1, -1):
        levels[serving, 1:] = np.where(admit[serving, 1:], levels[serving + 1, :-1], serving)
    return trim(levels)
