"""The Markov chain that a queue with phases follows under a table of levels.

A state is ``(N, Z, M, p)`` just after a decision: jobs in the system, jobs in service, how many of
those are marked, and the phase. A marked job of size zero leaves at once, which brings a new
decision; a switch of phase brings none. Beyond a ``top`` N the table no longer varies.
"""

from functools import partial
from typing import Any

import numpy as np

from sdlps_baselines.costs import MEAN
from sdlps_baselines.exact.blocks import Blocks, block_cost, block_shares
from sdlps_baselines.exact.chain import AFTER_ARRIVAL, AFTER_DEPARTURE, admissions
from sdlps_baselines.exact.phases import Phases, no_method
from sdlps_baselines.exact.tail import Block, endless_descent
from sdlps_gym import Cost
from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.compiling.jit import jit

_MOST_STATES, _MOST_IN_BLOCK = 1_000_000, 1200
MOST_NUMBERS = 120_000_000  # about 1 GB, where the descents of all blocks are kept


def phase_cost(phases: Phases, tables: Ints, cost: Cost, beyond: int = 0) -> tuple[float, float]:
    """The mean cost, which may be infinite, and its part from times with more than ``beyond``."""
    blocks, sizes = _blocks(phases, tables)
    tail = endless_descent(blocks(len(sizes)), len(sizes), cost)
    return block_cost(blocks, len(sizes) - 1, tail, cost, beyond) if tail else (np.inf, np.inf)


def phase_shares(phases: Phases, tables: Ints) -> Floats:
    """The shares of time with 0, 1, 2, ... jobs, under tables that are stable."""
    blocks, sizes = _blocks(phases, tables)
    if sizes @ sizes > MOST_NUMBERS:
        raise no_method("fewer states than this policy reaches, for a whole distribution")
    tail = endless_descent(blocks(len(sizes)), len(sizes), MEAN)
    assert tail is not None
    return block_shares(blocks, len(sizes) - 1, tail)


def _blocks(phases: Phases, tables: Ints) -> tuple[Blocks, Ints]:
    """The block for any N, and the number of states in each up to the top."""
    tables = np.ascontiguousarray(tables[:, : max(tables.max(), 1) + 1], dtype=np.int64)
    counts = mark_counts(phases, tables)
    sizes, top = len(phases.switches) * counts.sum(1), len(counts) - 1
    if sizes.sum() > _MOST_STATES or sizes.max() > _MOST_IN_BLOCK:
        raise no_method(
            f"at most {_MOST_STATES:,} states, and {_MOST_IN_BLOCK:,} with any one number of jobs, "
            f"but this policy reaches {sizes.sum():,} and {sizes.max():,}"
        )
    moves = partial(_block, tables, *phases)

    def block(jobs: int) -> Block:
        below, here, above = (counts[min(max(jobs + step, 0), top)] for step in (-1, 0, 1))
        return Block(*moves(jobs, below, here, above))

    return block, sizes


def mark_counts(phases: Phases, tables: Ints) -> Ints:
    """How many values of M, from 0 up, can be reached at each ``[N, Z]`` up to the top."""
    return _explore(tables, phases.marked_share > 0, phases.marked_size == 0)


@jit
def _explore(tables: Any, has_marks: bool, marks_vanish: bool) -> Any:
    _, rows, width = tables.shape
    top = width + rows + 1
    counts = np.zeros((top + 1, rows), np.int64)
    pending = [(0, 0, 1)]
    while pending:
        jobs, serving, count = pending.pop()
        if count <= counts[jobs, serving]:
            continue
        counts[jobs, serving] = count
        more = min(jobs + 1, top)
        batch = admissions(tables[AFTER_ARRIVAL], more, serving)
        pending.append((more, serving + batch, (1 if marks_vanish else count) + batch * has_marks))
        if serving > 0:
            batch = admissions(tables[AFTER_DEPARTURE], jobs - 1, serving - 1)
            left = (max(count - 1, 1) if marks_vanish else min(count, serving)) + batch * has_marks
            pending.append((jobs - 1, serving - 1 + batch, left))
            if jobs == top:  # A departure from above the top leads to the same Z and M.
                pending.append((top, serving - 1 + batch, left))
    return counts


@jit
def _block(
    tables: Any,
    arrival_rates: Any,
    curves: Any,
    switches: Any,
    marked_share: float,
    marked_size: float,
    plain_size: float,
    jobs: int,
    below: Any,
    here: Any,
    above: Any,
) -> Any:
    """The fields of a ``Block``, given the counts of M at one job fewer, at ``jobs`` and one more.

    States are in the order of Z, then M, then p.
    """
    phases = len(switches)
    lower, upper, size = np.cumsum(below) - below, np.cumsum(above) - above, phases * here.sum()
    up, down = np.zeros((size, phases * above.sum())), np.zeros((size, phases * below.sum()))
    stay, durations = np.zeros((size, size)), np.zeros(size)
    state, in_service = 0, np.zeros(size, np.int64)
    for serving in range(len(here)):
        if here[serving] == 0:
            continue
        others = max(serving - 1, 0)
        joining = admissions(tables[AFTER_ARRIVAL], jobs + 1, serving)
        replacing = admissions(tables[AFTER_DEPARTURE], jobs - 1, others) if serving else 0
        joined, replaced = _binomial(joining, marked_share), _binomial(replacing, marked_share)
        for marked in range(here[serving]):
            for phase in range(phases):
                arrival, marked_end, plain_end = 0.0, 1.0, 0.0
                if marked == 0 or marked_size > 0:
                    share = curves[phase, serving] / max(serving, 1)
                    marked_end = share * marked / marked_size if marked else 0.0
                    plain_end = share * (serving - marked) / plain_size
                    arrival = arrival_rates[phase]
                    time = 1 / (arrival + marked_end + plain_end + switches[phase].sum())
                    arrival, durations[state] = arrival * time, time
                    marked_end, plain_end = marked_end * time, plain_end * time
                    for other in range(phases):
                        stay[state, state - phase + other] = switches[phase, other] * time
                after = (upper[serving + joining] + marked) * phases + phase
                _spread(up[state], after, phases, arrival, joined)
                after = (lower[others + replacing] + marked) * phases + phase
                _spread(down[state], after, phases, plain_end, replaced)
                _spread(down[state], after - phases, phases, marked_end, replaced)
                in_service[state] = serving
                state += 1
    return up, stay, down, durations, in_service


@jit
def _binomial(batch: int, marked_share: float) -> Any:
    """The chances of 0, 1, ... marked jobs in a batch."""
    chances = np.zeros(1 + batch if marked_share > 0 else 1)
    chances[0] = 1.0
    for done in range(1, len(chances)):
        for marked in range(done, 0, -1):
            chances[marked] += marked_share * chances[marked - 1]
            chances[marked - 1] *= 1 - marked_share
    return chances


@jit
def _spread(row: Any, first: int, stride: int, chance: float, shares: Any) -> None:
    if chance > 0:
        for place in range(len(shares)):
            row[first + stride * place] += chance * shares[place]
