"""Whether the formulas hold for a scenario, and which static level to use either way."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdlps_baselines.exact import evaluate_exact, exact_static_level
from sdlps_baselines.static import best_static_level
from sdlps_baselines.tuning import tuned_level
from sdlps_gym import Evaluation, Scenario, TablePolicy, simulate
from sdlps_gym.arrays import Ints

_JOBS = 4_000_000
_FEWEST_STRETCHES, _SHORTEST_STRETCH = 32, 8
# With 32 stretches, independent normal values double the variance once in a thousand traces.
_BURSTY, _STANDARD_ERRORS = 2.0, 4.0


class Advice(NamedTuple):
    """A static level, how it was chosen, and its figures in the real queue if they were measured.

    ``chosen_by`` is ``exact``, ``simulation`` or ``formula``.
    """

    level: int
    chosen_by: str
    found: Evaluation | None = None


def advise_level(scenario: Scenario) -> Advice:
    """The best level by exact values; failing those, by the formula wherever it holds."""
    static = partial(TablePolicy.static, max_level=scenario.max_level)
    if exact := exact_static_level(scenario):
        return Advice(exact[0], "exact", evaluate_exact(scenario, static(exact[0])))
    # Where it is not exact, the formula is far better for the mean than for the tail of the queue.
    if formula_doubts(scenario) or not scenario.cost.is_mean:
        advice = Advice(tuned_level(scenario), "simulation")
    else:
        advice = Advice(best_static_level(scenario), "formula")
        if not scenario.arrivals.from_trace:
            return advice
    return advice._replace(found=simulate(scenario, static(advice.level), jobs=_JOBS))


def formula_doubts(scenario: Scenario) -> list[str]:
    """What the scenario has that the formulas, which assume steady traffic and one curve, lack."""
    doubts = list(_trace_doubts(scenario)) if scenario.arrivals.from_trace else []
    if schedule := scenario.arrivals.schedule:
        doubts.append(f"the load follows a {schedule.kind} schedule")
    if scenario.server.schedule:
        doubts.append("the server's curve changes")
    if not scenario.shares_service:
        doubts.append("a job's speed depends on more than the number in service")
    return doubts


def _trace_doubts(scenario: Scenario) -> Iterator[str]:
    gaps, scv = scenario.trace_gaps() * scenario.arrival_rate, scenario.arrival_scv
    # A hundredth keeps the rounding errors of evenly spaced times from counting as bursts.
    if _dispersion(gaps) > _BURSTY * np.clip(scv, 0.01, 1):
        yield "the trace's arrivals are bursty"
    for length, spans in _stretches(gaps):
        # At the peak rate, jobs of the mean size take `load` mean gaps each.
        if length * scenario.load - spans.min() > _STANDARD_ERRORS * np.sqrt(length * scv):
            yield "the trace overloads the server for a while"
            break
    if scenario.sizes.distribution == "trace":
        sizes = scenario.trace_sizes() / scenario.mean_size
        if _dispersion(sizes) > _BURSTY * max(scenario.size_scv, 0.01):
            yield "the trace's large jobs come together"


def _dispersion(values: NDArray[np.float64]) -> float:
    """The variance for each value of a stretch's sum, at the length of stretch where it is most."""
    return max([values.var(), *(sums.var() / length for length, sums in _stretches(values))])


def _stretches(values: NDArray[np.float64]) -> Iterator[tuple[int, NDArray[np.float64]]]:
    """Ever shorter lengths, and the sums of that many values in turn."""
    length = len(values) // _FEWEST_STRETCHES
    while length >= _SHORTEST_STRETCH:
        yield length, values[: len(values) // length * length].reshape(-1, length).sum(1)
        length //= 4


def stopping_levels(policy: TablePolicy, longest: int) -> Ints:
    """For each queue from 1 to ``longest``, the fewest jobs in service that admit no more."""
    table = policy.levels[:, np.minimum(np.arange(1, longest + 1), policy.levels.shape[1] - 1)]
    return (np.maximum(table, 1) <= np.arange(len(table))[:, None]).argmax(0)


def _stopping_levels_by_jobs(policy: TablePolicy) -> Ints:
    """The same for each number of jobs in the system, from 1 until the table no longer varies."""
    rows, width = policy.levels.shape
    serving = np.arange(rows)[:, None]
    waiting = np.arange(1, rows + width + 1) - serving
    table = policy.levels[serving, waiting.clip(0, width - 1)]
    return ((np.maximum(table, 1) <= serving) | (waiting <= 0)).argmax(0)


def level_steps(policy: TablePolicy, by_jobs: bool = False) -> list[tuple[int, int]]:
    """Each length of queue at which the stopping level changes, from 1 on, and the new level.

    ``by_jobs`` counts the jobs in service too.
    """
    width = policy.levels.shape[1]
    levels = _stopping_levels_by_jobs(policy) if by_jobs else stopping_levels(policy, width)
    return [(int(q) + 1, int(levels[q])) for q in np.flatnonzero(np.diff(levels, prepend=0))]
