"""The Markov chain that the environment follows under a table of levels.

A state is ``(N, Z, U)`` just after a decision: jobs in the system, jobs in service, and how many of
those are newly admitted and not yet known to have a size. While U > 0 no time passes: the next such
job either has a size, or leaves and so brings a new decision. At U = 0 the queue waits for an
arrival or a departure. Every state thus has two moves, and N changes by at most one.

States go up to a ``top`` N beyond which the table no longer varies. There the pairs (Z, U), called
phases, move in the same way at every N, and ``tail`` sums up all that lies above.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sdlps_gym import Cost, InputError, Scenario
from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.compiling.jit import jit, outline

MOST_STATES, _MOST_PHASES = 6_000_000, 3000
_TOO_MANY = "this policy reaches too many states for an exact evaluation"
AFTER_ARRIVAL, AFTER_DEPARTURE = 0, -1  # places in a stack of one or two tables


class NoExactMethodError(InputError):
    """The scenario or the policy is beyond the exact methods; simulation still applies."""


@dataclass(frozen=True)
class Chain:
    """The states that can be reached, in order of N and then of falling U.

    State i lasts ``durations[i]`` on average, then goes to ``moves[i, 0]`` with probability
    ``chances[i]``, or else to ``moves[i, 1]``. An arrival at the top is recorded as staying there.
    Those with n jobs begin at ``starts[n]``. The decision at (Z, Q) leads to ``entries[Z, Q]``.
    """

    jobs: Ints
    serving: Ints
    unknown: Ints
    durations: Floats
    chances: Floats
    moves: Ints
    starts: Ints
    entries: Ints

    @property
    def top(self) -> int:
        """The largest N."""
        return len(self.starts) - 2

    def costs(self, cost: Cost) -> Floats:
        """The mean cost of a stay in each state."""
        return self.durations * cost.rate(self.serving, self.jobs - self.serving)


def build_chain(scenario: Scenario, tables: Ints, width: int = 0) -> Chain:
    """The chain from an empty system, and from every (Z, Q) with Q below ``width``.

    ``tables`` stacks one table, or those for after an arrival and after a departure.
    """
    rows = scenario.max_level + 1
    tables = np.ascontiguousarray(tables, dtype=np.int64)
    has_size = scenario.mean_size / scenario.mean_residual_size
    top = max(tables.shape[2], width) + rows + 1
    entries = np.empty((rows, width), np.int64)
    found = _reachable(tables, entries, top, has_size < 1)
    found = found[np.argsort(found[:, 0])]
    keys = found[:, 0].copy()
    moves, entries = np.searchsorted(keys, found[:, 1:]), np.searchsorted(keys, entries)
    jobs, phase = np.divmod(keys, rows * rows)
    starts = np.searchsorted(jobs, np.arange(top + 2))
    if np.diff(starts).max() > _MOST_PHASES:
        raise NoExactMethodError(_TOO_MANY)
    serving, unknown = phase % rows, rows - 1 - phase // rows
    event_rates = scenario.arrival_rate + scenario.rates[serving] / scenario.mean_residual_size
    durations = np.where(unknown, 0.0, 1 / event_rates)
    chances = np.where(unknown, has_size, scenario.arrival_rate / event_rates)
    return Chain(jobs, serving, unknown, durations, chances, moves, starts, entries)


@outline
def admissions(table: Any, jobs: int, serving: int) -> int:
    """How many jobs the table lets in, with ``serving`` of ``jobs`` in service."""
    level = max(table[serving, min(jobs - serving, table.shape[1] - 1)], 1)
    return max(min(level, jobs) - serving, 0)


@outline
def _decide(table: Any, jobs: int, serving: int, unknown: int) -> int:
    """The key of the state that follows the decision. Keys sort in the order of the chain."""
    rows, admitted = len(table), admissions(table, jobs, serving)
    return (jobs * rows + rows - 1 - unknown - admitted) * rows + serving + admitted


@outline
def _moves(tables: Any, key: int, top: int, has_zeros: bool) -> tuple[int, int]:
    rows = tables.shape[1]
    jobs, serving, unknown = key // (rows * rows), key % rows, rows - 1 - key // rows % rows
    if unknown == 0:
        first = _decide(tables[AFTER_ARRIVAL], min(jobs + 1, top), serving, 0)
    else:
        first = key + rows
    if serving == 0 or (unknown > 0 and not has_zeros):
        return first, first
    return first, _decide(tables[AFTER_DEPARTURE], jobs - 1, serving - 1, max(unknown - 1, 0))


def _reachable(tables: Ints, entries: Ints, top: int, has_zeros: bool) -> Ints:
    """Fill in the entries' keys. Return each reachable key, with those of its two moves."""
    room = 2 * entries.size + 16 * top
    while True:
        room = min(room, MOST_STATES + 1)
        found, seen = np.empty((room, 3), np.int64), np.zeros(2 * room, np.int64)
        if (count := _explore(tables, entries, top, has_zeros, found, seen)) < room:
            return found[:count]
        if room > MOST_STATES:
            raise NoExactMethodError(_TOO_MANY)
        room *= 4


@jit
def _explore(tables: Any, entries: Any, top: int, has_zeros: bool, found: Any, seen: Any) -> int:
    """Fill in ``entries`` and ``found``. Return the number of keys, or stop when it is full."""
    rows, width = entries.shape
    per_job = rows * rows
    count = _visit(per_job - rows, found, seen, np.int64(0))  # the empty state
    for serving in range(rows):
        for waiting in range(width):
            key = entries[serving, waiting] = _decide(tables[0], serving + waiting, serving, 0)
            count = _visit(key, found, seen, count)
    done = 0
    while done < count < len(found):
        first, second = _moves(tables, found[done, 0], top, has_zeros)
        found[done, 1], found[done, 2] = first, second
        count = _visit(second, found, seen, _visit(first, found, seen, count))
        if found[done, 0] >= top * per_job:
            # A departure from above the top leads to the same phase as one from the top.
            count = _visit(top * per_job + second % per_job, found, seen, count)
        done += 1
    return count


@outline
def _visit(key: int, found: Any, seen: Any, count: Any) -> int:
    """Add the key if it is new and there is room, and return the number of keys.

    ``seen`` is a hash table, since numba's own set takes seconds to compile. No key is zero.
    """
    slot = key * 1_000_003 % 2_147_483_647 % len(seen)
    while seen[slot] != 0 and seen[slot] != key:
        slot = (slot + 1) % len(seen)
    if seen[slot] == key or count == len(found):
        return count
    seen[slot] = found[count, 0] = key
    return count + 1
