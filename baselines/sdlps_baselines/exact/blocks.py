"""Solving a chain in which the number of jobs N moves by steps, one block of states for each N."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sdlps_baselines.exact.tail import Descent
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.jit import jit

_TIME, _JOB_TIME = -3, -2  # of the rewards that end a descent; the last is the far job-time


class Block(NamedTuple):
    """The states with one N: their chances of moving to N + 1, N and N - 1, and mean durations."""

    up: Floats
    stay: Floats
    down: Floats
    durations: Floats


Blocks = Callable[[int], Block]


def block_cost(blocks: Blocks, top: int, tail: Descent, beyond: int) -> tuple[float, float]:
    """The mean of N, and the part of it that comes from times when N exceeds ``beyond``.

    ``tail`` is the descent from ``top + 1``.
    """
    (last,) = deque(_descents(blocks, top, tail, beyond), maxlen=1)
    _, (time, job_time, far) = _empty(blocks(0), *last)
    return float(job_time / time), float(far / time)


def block_values(blocks: Blocks, top: int, tail: Descent) -> tuple[float, float, list[Floats]]:
    """The mean of N, its part from beyond ``top``, and relative values for N up to ``top + 1``."""
    descents = list(_descents(blocks, top, tail, top))
    returns, (time, job_time, far) = _empty(blocks(0), *descents[-1])
    mean_jobs = job_time / time

    def excess(descent: Floats, unit: float) -> Floats:
        return (descent[:, _JOB_TIME] - mean_jobs * descent[:, _TIME]) / unit

    moves = returns[:, :_TIME]
    empty = np.linalg.solve(np.eye(len(moves)) - moves + 1, excess(returns, descents[-1][1]))
    values = [empty.astype(float)]
    for descent, unit in reversed(descents):
        values.append(np.einsum("ij,j", descent[:, :_TIME], values[-1]) + excess(descent, unit))
    return float(mean_jobs), float(far / time), values


def _descents(
    blocks: Blocks, top: int, tail: Descent, beyond: int
) -> Iterator[tuple[Floats, float]]:
    """For N from ``top + 1`` to 1: where each state first lands below N, and its rewards till then.

    The rewards can outgrow floating point, so each comes multiplied by the unit beside it.
    """
    from scipy.linalg.lapack import dgetrf, dgetrs

    descent = np.column_stack((tail.landing, tail.time, tail.job_time, tail.job_time))
    log_unit = 0.0
    yield descent, 1.0
    for jobs in range(top, 0, -1):
        unit = math.exp(log_unit)
        rewards = unit * np.array([1, jobs, jobs * (jobs > beyond)])
        system, exits = _censor(*blocks(jobs), descent, rewards)
        # The transpose is dominant by columns, so no rows are swapped and no signs mix. That keeps
        # the digits of a tiny chance, which may lead to an enormous cost.
        factors, pivots, _ = dgetrf(system.T, overwrite_a=True)
        descent = np.ascontiguousarray(dgetrs(factors, pivots, exits, trans=1)[0])
        rescale = max(descent[:, _TIME].max(), unit)
        descent[:, _TIME:] /= rescale
        log_unit -= math.log(rescale)
        yield descent, math.exp(log_unit)


@jit
def _censor(up: Any, stay: Any, down: Any, durations: Any, above: Any, rewards: Any) -> Any:
    """``I - P`` for the block with its excursions upwards cut out, and the ways of leaving it."""
    count, places = down.shape
    system, exits = np.empty((count, count)), np.empty((count, places + len(rewards)))
    for row in range(count):
        for column in range(count):
            system[row, column] = -stay[row, column]
        leaving = 0.0
        for column in range(places):
            exits[row, column] = down[row, column]
            leaving += down[row, column]
        for kind in range(len(rewards)):
            exits[row, places + kind] = durations[row] * rewards[kind]
        for target in range(len(above)):
            chance = up[row, target]
            if chance > 0:
                for column in range(count):
                    system[row, column] -= chance * above[target, column]
                for kind in range(len(rewards)):
                    exits[row, places + kind] += chance * above[target, count + kind]
        # Summing the other moves, and not subtracting from one, stops errors growing with N.
        system[row, row] = 0.0
        system[row, row] = leaving - system[row].sum()
    return system, exits


def _empty(block: Block, above: Floats, unit: float) -> tuple[Floats, Floats]:
    """From each empty state to the next: the chances and rewards, and the mean rewards."""
    returns = block.up @ above
    returns[:, :_TIME] += block.stay
    returns[:, _TIME] += unit * block.durations
    moves = returns[:, :_TIME]
    shares = np.linalg.solve(np.eye(len(moves)) - moves.T + 1, np.ones(len(moves)))
    return returns, shares @ returns[:, _TIME:]
