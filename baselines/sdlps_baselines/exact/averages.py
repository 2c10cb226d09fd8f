"""The long-run averages and the relative values of a chain."""

import math
from typing import Any, NamedTuple

import numpy as np

from sdlps_baselines.exact.chain import Chain
from sdlps_baselines.exact.tail import Descent
from sdlps_gym import Cost, Scenario
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.jit import jit, outline

TIE = 1e-11  # relative; a smaller gain changes no decision, so that rounding cannot cause cycles


def average(chain: Chain, descent: Descent, cost: Cost, beyond: int = 0) -> tuple[float, float]:
    """The mean cost, and the part of it that comes from times when N exceeds ``beyond``.

    States are eliminated from the top down without subtraction (Grassmann, Taksar and Heyman). A
    general solver fails on a policy that is unstable over a range of rarely reached queues, where
    the mean is a vanishing probability times an enormous cost.
    """
    costs = chain.costs(cost)
    rewards = np.column_stack((chain.durations, costs, costs * (chain.jobs > beyond)))
    tail = np.column_stack((descent.landing, descent.time, descent.cost, descent.cost))
    most, kinds = np.diff(chain.starts).max(), rewards.shape[1]
    above, block = np.zeros((2, most, 2 * most + kinds))
    above[: len(tail), : tail.shape[1]] = tail
    unit = _reduce(chain.starts, chain.moves, chain.chances, rewards, above, block)
    time, total, far = rewards[0] * unit + above[chain.moves[0, 0] - 1, 1 : 1 + kinds]
    return float(total / time), float(far / time)


@jit
def _reduce(starts: Any, moves: Any, chances: Any, rewards: Any, above: Any, block: Any) -> float:
    """Bring ``above`` down to the states with one job. Return the factor that scales its rewards.

    ``above`` holds, for each state with one job more, where it first lands and what it earns until
    then. Those rewards can outgrow floating point, so they are kept divided by ``exp(log_scale)``.
    ``block`` is room to work in. Both are large enough for any number of jobs.
    """
    kinds, log_scale = rewards.shape[1], 0.0
    for jobs in range(len(starts) - 3, 0, -1):
        below, first, stop = starts[jobs - 1], starts[jobs], starts[jobs + 1]
        count, places, unit = stop - first, stop - below, math.exp(-log_scale)
        # The columns are the states with this many jobs, those with one fewer, and the rewards.
        end = places + kinds
        for row in range(count):
            state = first + row
            _clear(block[row, :places])
            for kind in range(kinds):
                block[row, places + kind] = rewards[state, kind] * unit
            for side in range(2):
                target, chance = moves[state, side], 1 - chances[state] if side else chances[state]
                if target >= stop:
                    _add(block[row, :count], chance, above[target - stop, :count])
                    _add(block[row, places:end], chance, above[target - stop, count:])
                else:
                    block[row, target - first if target >= first else count + target - below] += (
                        chance
                    )
        _eliminate(block, count, places, end)
        lower, rescale = places - count, unit
        for row in range(count):
            rescale = max(rescale, block[row, places])
        for row in range(count):
            _clear(above[row, : lower + kinds])
            _add(above[row, :lower], 1.0, block[row, count:places])
            _add(above[row, lower : lower + kinds], 1 / rescale, block[row, places:])
        log_scale += math.log(rescale)
    return math.exp(-log_scale)


@outline
def _eliminate(block: Any, count: int, places: int, end: int) -> None:
    """Rewrite each row as where, and with what rewards, it leaves the block's own states."""
    for pivot in range(count):
        onward, leaving = block[pivot, pivot + 1 : end], 0.0
        for column in range(pivot + 1, places):
            leaving += block[pivot, column]
        for column in range(len(onward)):
            onward[column] /= leaving
        for row in range(pivot + 1, count):
            _add(block[row, pivot + 1 : end], block[row, pivot], onward)
    for pivot in range(count - 1, 0, -1):
        for row in range(pivot):
            _add(block[row, count:end], block[row, pivot], block[pivot, count:])


@outline
def _clear(row: Any) -> None:
    for column in range(len(row)):
        row[column] = 0.0


@outline
def _add(total: Any, weight: float, row: Any) -> None:
    if weight > 1e-290:  # Subnormal numbers are slow.
        for column in range(len(total)):
            total[column] += weight * row[column]


class Values(NamedTuple):
    """The mean cost, and the relative values.

    ``observed[Z, Q]`` is the cost that a start at (Z, Q) adds to that of an empty start.
    ``visits`` counts the entries into each state of the chain per unit time.
    """

    average: float
    observed: Floats
    visits: Floats


def solve_values(chain: Chain, descent: Descent, cost: Cost) -> Values:
    """Solve ``h = (cost - g) duration + P h``, with g in the place of the empty state's h = 0."""
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import splu

    count, (below, first) = len(chain.jobs), chain.starts[-3:-1]
    states, (tops, landings) = np.arange(count), np.nonzero(descent.landing)
    chances = chain.chances[:first]
    rows = np.concatenate((states, states[:first], states[:first], first + tops))
    columns = np.concatenate((states, *chain.moves[:first].T, below + landings))
    terms = np.concatenate(
        (np.ones(count), -chances, chances - 1, -descent.landing[tops, landings])
    )
    terms[columns == 0] = 0
    durations = np.concatenate((chain.durations[:first], descent.time))
    places = np.concatenate((rows, states)), np.concatenate((columns, np.zeros(count, int)))
    system = coo_array((np.concatenate((terms, durations)), places)).tocsc()
    system.eliminate_zeros()
    costs = np.concatenate((chain.costs(cost)[:first], descent.cost))
    factors = splu(system)
    solution = factors.solve(costs)
    # Values at long queues dwarf the others, whose digits one round of refinement restores.
    solution += factors.solve(costs - system @ solution)
    observed = np.where(chain.entries, solution[chain.entries], 0.0)
    return Values(float(solution[0]), observed, factors.solve(np.eye(1, count)[0], "T"))


def holding_values(scenario: Scenario, average: float, observed: Floats) -> Floats:
    """The relative value of admitting nobody until the next event, for all Q but the last."""
    serving, waiting = np.ogrid[: len(observed), : observed.shape[1] - 1]
    arrivals = scenario.arrival_rate
    departures = scenario.rates[: len(observed)] / scenario.mean_residual_size
    held = scenario.cost.rate(serving, waiting) - average + arrivals * observed[:, 1:]
    held[1:] += departures[1:, None] * observed[:-1, :-1]
    return held / (arrivals + departures[:, None])
