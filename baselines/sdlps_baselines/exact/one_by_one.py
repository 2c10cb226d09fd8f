"""The relative values of a rule that admits jobs one by one, each showing whether it has a size.

A state is (Z, Q) before a decision. An admission takes no time and leads to Q - 1, with Z + 1 if
the job has a size. Otherwise the queue waits for an arrival, to Q + 1, or a departure, to Z - 1.

Once jobs wait, Z keeps to a band between the rule's lowest and highest levels. Only that band needs
a linear system, and each row outside it follows from its neighbour.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdlps_gym import Scenario
from sdlps_gym.arrays import Floats, Ints

Admissions = NDArray[np.bool_]  # whether to admit one job at [Z, Q]; the last column holds beyond


class _Waits(NamedTuple):
    """At each Z, a wait's mean length and the chances of the two ways in which it ends."""

    durations: Floats
    arrives: Floats
    departs: Floats


def admission_values(scenario: Scenario, admit: Admissions) -> tuple[float, Floats]:
    """The mean of N, and the job-time that a start at each (Z, Q) adds to that of an empty start.

    The first row must admit, and the last column must admit up to a stable level and no further.
    """
    from scipy.sparse.linalg import splu

    rows, width = admit.shape
    level, has_size = admit[:, -1].sum(), scenario.mean_size / scenario.mean_residual_size
    lowest = np.flatnonzero(~admit[:, 1:].all(1))[0] - 1
    highest = np.flatnonzero(admit[:, 1:].any(1))[-1] + 1
    band = np.zeros_like(admit)
    band[lowest : highest + 1] = band[:lowest, :2] = True  # Below it, no job is left to wait.
    serving, waiting = np.nonzero(band)

    system, job_times = _equations(scenario, admit, serving, waiting)
    # The factors are so thin that looking for dense parts in them only costs time and memory.
    factors = splu(system, panel_size=1, relax=1)
    solution = factors.solve(job_times)
    # Values at long queues dwarf the others, whose digits one round of refinement restores.
    solution += factors.solve(job_times - system @ solution)
    mean_jobs, values = float(solution[-1]), np.empty((rows, width))
    values[serving, waiting] = solution[:-1]

    for row in range(lowest - 1, -1, -1):
        admitted = np.append(values[row, 0], has_size * values[row + 1, :-1])
        values[row] = _accumulate(admitted, 1 - has_size)
    waits, (time, job_time) = _waits(scenario), _descent(scenario, level, width)
    landing = has_size * values[level, -1] + (1 - has_size) * values[level - 1, -1]
    beyond = job_time - mean_jobs * time + landing
    for row in range(highest + 1, rows):
        excess = (row + np.arange(width) - mean_jobs) * waits.durations[row]
        waited = np.append(excess + waits.departs[row] * values[row - 1], beyond[row])
        values[row] = _accumulate(waited[::-1], waits.arrives[row])[:0:-1]
    return mean_jobs, values


def _equations(
    scenario: Scenario, admit: Admissions, serving: Ints, waiting: Ints
) -> tuple[Any, Floats]:
    """``h + g duration - P h = N duration`` for each of these states, and last ``h[0, 0] = 0``.

    The unknowns are h in the same order, and then g, the mean of N.
    """
    from scipy.sparse import coo_array

    count, width = len(serving), admit.shape[1]
    level, has_size = admit[:, -1].sum(), scenario.mean_size / scenario.mean_residual_size
    states, places = np.arange(count, dtype=np.int32), np.empty(admit.shape, np.int32)
    places[serving, waiting] = states
    waits = ~admit[serving, waiting] | (waiting == 0)
    durations, arrives, departs = (each[serving] * waits for each in _waits(scenario))
    job_times = durations * (serving + waiting)

    # An arrival beyond the last column comes back to it by an admission at one below the level.
    beyond = waits & (waiting == width - 1)
    time, job_time = _descent(scenario, level, width)
    durations[beyond] += arrives[beyond] * time[serving[beyond]]
    job_times[beyond] += arrives[beyond] * job_time[serving[beyond]]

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
    return coo_array((coefficients, (equations, unknowns))).tocsc(), np.append(job_times, 0.0)


def _waits(scenario: Scenario) -> _Waits:
    departures = scenario.rates / scenario.mean_residual_size
    durations = 1 / (scenario.arrival_rate + departures)
    return _Waits(durations, scenario.arrival_rate * durations, departures * durations)


def _descent(scenario: Scenario, level: int, waiting: int) -> tuple[Floats, Floats]:
    """The time and job-time until Q first falls below ``waiting``, from each Z.

    Jobs are admitted only below ``level``. While Z jobs are served, each arrival adds a descent of
    its own, which is one from the level if the job that it lets in has a size, and else instant.
    """
    arrivals, serving = scenario.arrival_rate, np.arange(level, scenario.max_level + 1)
    sized = arrivals * scenario.mean_size / scenario.mean_residual_size
    departures = scenario.rates[level:] / scenario.mean_residual_size

    def total(reward_rates: Floats) -> Floats:
        from_level = reward_rates[0] / (departures[0] - sized)
        return np.pad(np.cumsum((reward_rates + sized * from_level) / departures), (level, 0))

    time = total(np.ones(len(serving)))
    # An arrival keeps one job more in the system for the length of a descent.
    return time, total(serving + waiting + arrivals * time[level:])


def _accumulate(terms: Floats, factor: float) -> Floats:
    """The sequence ``x[i] = terms[i] + factor x[i - 1]``."""
    from scipy.linalg.blas import dtbsv

    return dtbsv(1, np.full((2, len(terms)), -factor, order="F"), terms, lower=1, diag=1)
