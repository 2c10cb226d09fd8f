"""The relative values of a rule that admits jobs one by one, each showing whether it has a size.

A state is (Z, Q) before a decision. An admission takes no time and leads to Q - 1, with Z + 1 if
the job has a size. Otherwise the queue waits for an arrival, to Q + 1, or a departure, to Z - 1.

Once jobs wait, Z keeps to a band between the rule's lowest and highest levels. Only that band needs
a linear system, and each row outside it follows from its neighbour.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdlps_baselines.exact.tail import far_queues
from sdlps_gym import Scenario
from sdlps_gym.arrays import Floats, Ints

Admissions = NDArray[np.bool_]  # whether to admit one job at [Z, Q]; the last column holds beyond


class _Waits(NamedTuple):
    """At each Z, a wait's mean length and the chances of the two ways in which it ends."""

    durations: Floats
    arrives: Floats
    departs: Floats


def admission_values(scenario: Scenario, admit: Admissions) -> tuple[float, Floats]:
    """The mean cost, and the cost that a start at each (Z, Q) adds to that of an empty start.

    The first row must admit, and the last column must admit up to a stable level and no further.
    The cost must have a finite mean from every row.
    """
    from scipy.sparse.linalg import splu

    rows, width = admit.shape
    level, has_size = admit[:, -1].sum(), scenario.mean_size / scenario.mean_residual_size
    lowest = np.flatnonzero(~admit[:, 1:].all(1))[0] - 1
    highest = np.flatnonzero(admit[:, 1:].any(1))[-1] + 1
    band = np.zeros_like(admit)
    band[lowest : highest + 1] = band[:lowest, :2] = True  # Below it, no job is left to wait.
    serving, waiting = np.nonzero(band)

    time, cost = _descent(scenario, level, rows, width)
    system, costs = _equations(scenario, admit, serving, waiting, (time, cost))
    # The factors are so thin that looking for dense parts in them only costs time and memory.
    factors = splu(system, panel_size=1, relax=1)
    solution = factors.solve(costs)
    # Values at long queues dwarf the others, whose digits one round of refinement restores.
    solution += factors.solve(costs - system @ solution)
    average, values = float(solution[-1]), np.empty((rows, width))
    values[serving, waiting] = solution[:-1]

    for row in range(lowest - 1, -1, -1):
        admitted = np.append(values[row, 0], has_size * values[row + 1, :-1])
        values[row] = _accumulate(admitted, 1 - has_size)
    waits = _waits(scenario)
    landing = has_size * values[level, -1] + (1 - has_size) * values[level - 1, -1]
    beyond = cost - average * time + landing
    for row in range(highest + 1, rows):
        excess = (scenario.cost.rate(row, np.arange(width)) - average) * waits.durations[row]
        waited = np.append(excess + waits.departs[row] * values[row - 1], beyond[row])
        values[row] = _accumulate(waited[::-1], waits.arrives[row])[:0:-1]
    return average, values


def _equations(
    scenario: Scenario,
    admit: Admissions,
    serving: Ints,
    waiting: Ints,
    descent: tuple[Floats, Floats],
) -> tuple[Any, Floats]:
    """``h + g duration - P h = cost duration`` for each of these states, and last ``h[0, 0] = 0``.

    The unknowns are h in the same order, and then g, the mean cost.
    """
    from scipy.sparse import coo_array

    count, width = len(serving), admit.shape[1]
    level, has_size = admit[:, -1].sum(), scenario.mean_size / scenario.mean_residual_size
    states, places = np.arange(count, dtype=np.int32), np.empty(admit.shape, np.int32)
    places[serving, waiting] = states
    waits = ~admit[serving, waiting] | (waiting == 0)
    durations, arrives, departs = (each[serving] * waits for each in _waits(scenario))
    costs = durations * scenario.cost.rate(serving, waiting)

    # An arrival beyond the last column comes back to it by an admission at one below the level.
    beyond = waits & (waiting == width - 1)
    time, cost = descent
    durations[beyond] += arrives[beyond] * time[serving[beyond]]
    costs[beyond] += arrives[beyond] * cost[serving[beyond]]

    terms = [(states, states, np.ones(count)), (states, np.full_like(states, count), durations)]
    terms.append((np.full(1, count, np.int32), places[0, :1], np.ones(1)))
    for chances, to_serving, to_waiting in (
        (~waits * has_size, serving + 1, waiting - 1),
        (~waits * (1 - has_size), serving, waiting - 1),
        (departs, serving - 1, waiting),
        (~beyond * arrives, serving, waiting + 1),
        (beyond * arrives * has_size, np.full(count, level), waiting),
        (beyond * arrives * (1 - has_size), np.full(count, level - 1), waiting),
    ):
        moving = states[chances > 0]
        terms.append((moving, places[to_serving[moving], to_waiting[moving]], -chances[moving]))
    equations, unknowns, coefficients = map(np.concatenate, zip(*terms, strict=True))
    return coo_array((coefficients, (equations, unknowns))).tocsc(), np.append(costs, 0.0)


def _waits(scenario: Scenario) -> _Waits:
    departures = scenario.rates / scenario.mean_residual_size
    durations = 1 / (scenario.arrival_rate + departures)
    return _Waits(durations, scenario.arrival_rate * durations, departures * durations)


def _descent(scenario: Scenario, level: int, rows: int, waiting: int) -> tuple[Floats, Floats]:
    """The time and cost until Q first falls below ``waiting``, from each Z.

    Jobs are admitted only below ``level``. While Z jobs are served, each arrival adds a descent of
    its own, which is one from the level if the job that it lets in has a size, and else instant.
    """
    arrivals, serving = scenario.arrival_rate, np.arange(level, rows)
    sized = arrivals * scenario.mean_size / scenario.mean_residual_size
    departures = scenario.rates[level:rows] / scenario.mean_residual_size

    def total(reward_rates: Floats) -> Floats:
        from_level = reward_rates[0] / (departures[0] - sized)
        return np.pad(np.cumsum((reward_rates + sized * from_level) / departures), (level, 0))

    time = total(np.ones(len(serving)))
    if scenario.cost.is_mean:  # An arrival keeps one job more there for the length of a descent.
        return time, total(serving + waiting + arrivals * time[level:])

    # The cost C(Z, Q) of a descent, times the rate of all events, is the cost per unit time
    # + arrivals C(Z, Q + 1) + sized C(level, Q) + departures C(Z - 1, Q).
    ratios = queue_ratios(scenario, level)[: rows - level]
    more = far_queues(ratios.max(), scenario.cost, 1)
    assert more is not None
    costs, from_level, row = np.zeros(rows), np.zeros(len(more)), np.zeros(len(more))
    for jobs, ratio, pace in zip(serving, ratios, departures, strict=True):
        rates = scenario.cost.rate(jobs, waiting + more[::-1])
        terms = (rates + sized * from_level + pace * row) * ratio / arrivals
        terms[0] /= 1 - ratio * math.exp(scenario.cost.growth)
        row = _accumulate(terms, ratio)
        costs[jobs], from_level = row[-1], row if jobs == level else from_level
    return time, costs


def queue_ratios(scenario: Scenario, level: int) -> Floats:
    """For each Z from ``level`` up, how much rarer each further waiting job is while Z are served.

    Above the level Z only falls, so there the queue grows only until the next departure.
    """
    arrivals, residual = scenario.arrival_rate, scenario.mean_residual_size
    departures = scenario.rates[level:] / residual
    departures[0] -= arrivals * scenario.mean_size / residual
    return arrivals / (arrivals + departures)


def _accumulate(terms: Floats, factor: float) -> Floats:
    """The sequence ``x[i] = terms[i] + factor x[i - 1]``."""
    from scipy.linalg.blas import dtbsv

    return dtbsv(1, np.full((2, len(terms)), -factor, order="F"), terms, lower=1, diag=1)
