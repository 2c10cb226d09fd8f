"""Solving a chain in which the number of jobs N moves by steps, one block of states for each N."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sdlps_baselines.costs import MEAN
from sdlps_baselines.exact.chain import NoExactMethodError
from sdlps_baselines.exact.tail import Block, Descent
from sdlps_gym import Cost
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.jit import jit

_TIME, _COST = -3, -2  # of the rewards that end a descent; the last is the far part of the cost
_UNSEEN, _MOST_JOBS = 1e-15, 2_000_000  # A distribution ends where only this share is left.

Blocks = Callable[[int], Block]


def block_cost(
    blocks: Blocks, top: int, tail: Descent, cost: Cost, beyond: int
) -> tuple[float, float]:
    """The mean cost, and the part of it that comes from times when N exceeds ``beyond``.

    ``tail`` is the descent from ``top + 1``.
    """
    (last,) = deque(_descents(blocks, top, tail, cost, beyond), maxlen=1)
    _, (time, total, far) = _empty(blocks(0), *last, cost)
    return float(total / time), float(far / time)


def block_values(
    blocks: Blocks, top: int, tail: Descent, cost: Cost
) -> tuple[float, float, list[Floats]]:
    """The mean cost, its part from beyond ``top``, and relative values for N up to ``top + 1``."""
    descents = list(_descents(blocks, top, tail, cost, top))
    returns, (time, total, far) = _empty(blocks(0), *descents[-1], cost)
    average = total / time

    def excess(descent: Floats, unit: float) -> Floats:
        return (descent[:, _COST] - average * descent[:, _TIME]) / unit

    moves = returns[:, :_TIME]
    empty = np.linalg.solve(np.eye(len(moves)) - moves + 1, excess(returns, descents[-1][1]))
    values = [empty.astype(float)]
    for descent, unit in reversed(descents):
        values.append(np.einsum("ij,j", descent[:, :_TIME], values[-1]) + excess(descent, unit))
    return float(average), float(far / time), values


def block_shares(blocks: Blocks, top: int, tail: Descent) -> Floats:
    """The shares of time with 0, 1, 2, ... jobs. ``blocks`` must repeat from ``top + 1`` on."""
    from scipy.linalg.lapack import dgetrs

    descents = list(_descents(blocks, top, tail, MEAN, top))[::-1]
    block = blocks(0)
    visits = _balance(_empty(block, *descents[0], MEAN)[0][:, :_TIME])
    # The visits can leave floating point's range, so they are kept divided by exp(log_scale).
    log_scale, times = 0.0, [(visits @ block.durations, 0.0)]
    for jobs in range(1, top + 2):
        entries, block = visits @ block.up, blocks(jobs)
        above, no_rewards = descents[min(jobs, top)][0], np.zeros((len(block.up), 0))
        factors, pivots, _ = _factorise(block, above, no_rewards)
        visits = dgetrs(factors, pivots, entries)[0]
        log_scale += math.log(scale := visits.max())
        visits /= scale
        times.append((visits @ block.durations, log_scale))
    scaled, log_scales = np.array(times).T
    weights = np.exp(log_scales - log_scales.max())
    shares, visits = (scaled * weights).tolist(), visits * weights[-1]

    onward, time_above = dgetrs(factors, pivots, block.up.T)[0], block.up @ tail.time
    total = sum(shares) + visits @ time_above
    if visits @ np.linalg.matrix_power(onward.T, _MOST_JOBS) @ time_above > _UNSEEN * total:
        raise NoExactMethodError(f"the queue is too often longer than {_MOST_JOBS:,} jobs")
    while visits @ time_above > _UNSEEN * total:
        visits = onward @ visits
        shares.append(visits @ block.durations)
    return np.array(shares) / total


def _descents(
    blocks: Blocks, top: int, tail: Descent, cost: Cost, beyond: int
) -> Iterator[tuple[Floats, float]]:
    """For N from ``top + 1`` to 1: where each state first lands below N, and its rewards till then.

    The rewards can outgrow floating point, so each comes multiplied by the unit beside it.
    """
    from scipy.linalg.lapack import dgetrs

    descent = np.column_stack((tail.landing, tail.time, tail.cost, tail.cost))
    log_unit = 0.0
    yield descent, 1.0
    for jobs in range(top, 0, -1):
        unit, block = math.exp(log_unit), blocks(jobs)
        rates = cost.rate(block.serving, jobs - block.serving)
        rewards = unit * np.column_stack((np.ones(len(rates)), rates, rates * (jobs > beyond)))
        factors, pivots, exits = _factorise(block, descent, rewards)
        descent = np.ascontiguousarray(dgetrs(factors, pivots, exits, trans=1)[0])
        rescale = max(descent[:, _TIME].max(), unit)
        descent[:, _TIME:] /= rescale
        log_unit -= math.log(rescale)
        yield descent, math.exp(log_unit)


def _factorise(block: Block, above: Floats, rewards: Floats) -> tuple[Floats, Any, Floats]:
    """The LU factors of the transpose of ``_censor``'s system, their pivots, and its exits."""
    from scipy.linalg.lapack import dgetrf

    system, exits = _censor(block.up, block.stay, block.down, block.durations, above, rewards)
    # The transpose is dominant by columns, so no rows are swapped and no signs mix. That keeps
    # the digits of a tiny chance, which may lead to an enormous cost.
    factors, pivots, _ = dgetrf(system.T, overwrite_a=True)
    return factors, pivots, exits


@jit
def _censor(up: Any, stay: Any, down: Any, durations: Any, above: Any, rewards: Any) -> Any:
    """``I - P`` for the block with its excursions upwards cut out, and the ways of leaving it."""
    (count, places), kinds = down.shape, rewards.shape[1]
    system, exits = np.empty((count, count)), np.empty((count, places + kinds))
    for row in range(count):
        for column in range(count):
            system[row, column] = -stay[row, column]
        leaving = 0.0
        for column in range(places):
            exits[row, column] = down[row, column]
            leaving += down[row, column]
        for kind in range(kinds):
            exits[row, places + kind] = durations[row] * rewards[row, kind]
        for target in range(len(above)):
            chance = up[row, target]
            if chance > 0:
                for column in range(count):
                    system[row, column] -= chance * above[target, column]
                for kind in range(kinds):
                    exits[row, places + kind] += chance * above[target, count + kind]
        # Summing the other moves, and not subtracting from one, stops errors growing with N.
        system[row, row] = 0.0
        system[row, row] = leaving - system[row].sum()
    return system, exits


def _empty(block: Block, above: Floats, unit: float, cost: Cost) -> tuple[Floats, Floats]:
    """From each empty state to the next: the chances and rewards, and the mean rewards."""
    returns = block.up @ above
    returns[:, :_TIME] += block.stay
    returns[:, _TIME] += unit * block.durations
    returns[:, _COST] += unit * block.durations * cost.rate(block.serving, block.serving)
    return returns, _balance(returns[:, :_TIME]) @ returns[:, _TIME:]


def _balance(moves: Floats) -> Floats:
    """The stationary shares of a chain with these moves."""
    return np.linalg.solve(np.eye(len(moves)) - moves.T + 1, np.ones(len(moves))).astype(float)
