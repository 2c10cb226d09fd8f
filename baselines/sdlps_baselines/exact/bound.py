"""A mean cost that no policy can beat, from a controller that is told more.

It sees the phase, and whether each job in service is marked. It admits jobs one by one, each
showing its mark before the next decision, and may act when the phase switches. Sizes have no memory
within a phase, so the past, ages included, could tell it nothing further.
"""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sdlps_baselines.exact.averages import TIE
from sdlps_baselines.exact.blocks import block_values
from sdlps_baselines.exact.chain import NoExactMethodError
from sdlps_baselines.exact.optimum import solve_optimal
from sdlps_baselines.exact.phase_chain import MOST_NUMBERS
from sdlps_baselines.exact.phases import Phases, no_method, phases_of
from sdlps_baselines.exact.tail import Block, endless_descent
from sdlps_gym import ConvergenceError, Cost, Scenario, load_scenario
from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.scenarios.catalog import ScenarioLike

Admissions = NDArray[np.bool_]  # whether to admit one job at [N, state]; the last row holds beyond

_MOST_IN_BLOCK, _MOST_JOBS = 400, 50_000
_FIRST_REACH, _MOST_ITERATIONS = 32, 200
_NEGLIGIBLE, _CREEP, _PATIENCE = 1e-6, 2e-7, 4
_MOST_FROM_TAIL = 0.05  # With more of the cost beyond the top, gains may yet lie out there.


def lower_bound(scenario: ScenarioLike) -> float | None:
    """A lower bound on the long-run average cost of any policy that cannot see remaining sizes.

    It is None where there is no exact method, or the states are too many or the queue too long. On
    a Markov queue it is ``solve_optimal(scenario).lower_bound``. Elsewhere it is the optimum of a
    controller that sees the hidden phases, so no real policy attains it.
    """
    scenario = load_scenario(scenario)
    try:
        if scenario.is_markov:
            return solve_optimal(scenario).lower_bound
        return _informed_optimum(scenario)
    except NoExactMethodError:
        return None


@lru_cache(maxsize=16)
def _informed_optimum(scenario: Scenario) -> float:
    """The informed controller's optimum, by policy iteration.

    Very long queues are served at the level that is fastest on average or, if that is unstable, in
    each phase. The range of N in which the controller is free doubles until that gains nothing.
    """
    phases = phases_of(scenario)
    curves = scenario.rates[None] if scenario.stable_levels else phases.curves
    fastest = scenario.max_level - curves[:, ::-1].argmax(1)
    whole = _Problem.of(phases, scenario.cost)
    # The highest levels hold most of the states and are seldom of use, so a start without them
    # saves most of the time. Its states are the first of the whole problem's.
    rows = (fastest.max() + scenario.max_level + 3) // 2
    start = _Problem.of(phases._replace(curves=phases.curves[:, :rows]), scenario.cost)
    at_length = start.serving < np.resize(fastest, len(start.serving))
    admit = np.tile(at_length, (scenario.max_level + _FIRST_REACH + 2, 1))
    admit, cost = start.widen(admit, np.inf)
    admit = np.pad(admit, ((0, 0), (0, len(whole.serving) - len(start.serving))))
    return min(whole.widen(admit, cost)[1], cost)


@dataclass(frozen=True)
class _Problem:
    """Every state (Z, M, p) in order, and its moves on holding and on admitting one job."""

    serving: Ints
    holding: Block
    admitting: Block
    cost: Cost

    @classmethod
    def of(cls, phases: Phases, cost: Cost) -> Self:
        count, rows = phases.curves.shape
        # A job of size zero leaves as it is admitted, so only lasting marks are counted.
        lasting = phases.marked_share > 0 and phases.marked_size > 0
        marks = np.arange(1, rows + 1) if lasting else np.ones(rows, int)
        if (size := count * marks.sum()) > _MOST_IN_BLOCK:
            raise no_method(f"at most {_MOST_IN_BLOCK} states with one number of jobs, not {size}")
        states, firsts = np.arange(size), count * (marks.cumsum() - marks)
        serving = np.repeat(np.arange(rows), count * marks)
        marked, phase = np.divmod(states - firsts[serving], count)

        def moves(admitted: int, more_marked: int, weights: Floats | float) -> Floats:
            level, left = serving + admitted, marked + more_marked
            real = (level >= 0) & (level < rows) & (left >= 0) & (left <= level * lasting)
            matrix, targets = np.zeros((size, size)), firsts[level % rows] + count * left + phase
            matrix[states[real], targets[real]] = np.broadcast_to(weights, size)[real]
            return matrix

        share = phases.curves[phase, serving] / np.maximum(serving, 1)
        down = moves(-1, 0, share * (serving - marked) / phases.plain_size)
        if lasting:
            down += moves(-1, -1, share * marked / phases.marked_size)
        up = moves(0, 0, phases.arrival_rates[phase])
        stay = np.kron(np.eye(size // count), phases.switches)
        time = 1 / (up + stay + down).sum(1, keepdims=True)
        admitted = moves(1, 0, 1 - phases.marked_share) + moves(1, 1, phases.marked_share)
        gone = moves(0, 0, 0.0 if lasting else phases.marked_share)
        holding = Block(up * time, stay * time, down * time, time[:, 0], serving)
        return cls(serving, holding, Block(0 * up, admitted, gone, np.zeros(size), serving), cost)

    def _block(self, admit: Admissions, jobs: int) -> Block:
        """The moves with this many jobs, among the states that have no more in service."""
        below, here, above = np.searchsorted(self.serving, (jobs, jobs + 1, jobs + 2))
        chosen, parts = admit[jobs, :here], zip(self.admitting, self.holding, strict=True)
        up, stay, down = (
            np.where(chosen[:, None], taken[:here, :columns], held[:here, :columns])
            for columns, (taken, held) in zip((above, here, below), parts, strict=False)
        )
        return Block(up, stay, down, self.holding.durations[:here] * ~chosen, self.serving[:here])

    def widen(self, admit: Admissions, previous: float) -> tuple[Admissions, float]:
        """The least cost, and the best admissions over as few rows as reach it."""
        narrower = None
        while len(admit) <= min(_MOST_JOBS, MOST_NUMBERS / len(self.serving) ** 2):
            waiting = self.serving < np.arange(len(admit))[:, None]
            admit, cost, from_tail = self._iterate(admit & waiting)
            wide_enough = from_tail <= _MOST_FROM_TAIL * cost
            if wide_enough and previous - cost <= _NEGLIGIBLE * cost:
                return admit if narrower is None else narrower, cost
            narrower, previous = admit if wide_enough else None, cost
            admit = np.pad(admit, ((0, len(admit)), (0, 0)), "edge")
        raise no_method("a queue that is seldom as long as this one")

    def _iterate(self, admit: Admissions) -> tuple[Admissions, float, float]:
        """Improve all rows but the last; give them, their cost, and its part from the last."""
        top = len(admit) - 2
        tail = endless_descent(self._block(admit, top + 1), top + 1, self.cost)
        if tail is None:
            raise no_method("a level that follows the phases, and a cost with a finite mean there")
        costs = [np.inf] * _PATIENCE
        for _ in range(_MOST_ITERATIONS):
            cost, from_tail, values = block_values(
                partial(self._block, admit), top, tail, self.cost
            )
            improved = self._improve(admit, cost, values)
            costs.append(cost)
            # A threshold at a rare length of queue may creep on for long, and gain nothing.
            if np.array_equal(improved, admit) or costs[-1 - _PATIENCE] - cost <= _CREEP * cost:
                return admit, cost, from_tail
            admit = improved
        raise ConvergenceError(f"policy iteration did not settle in {_MOST_ITERATIONS} rounds")

    def _improve(self, admit: Admissions, cost: float, values: list[Floats]) -> Admissions:
        """The best run of admissions from each state, if ``values`` apply after the next event."""
        padded = np.zeros((len(values), len(self.serving)))
        for row, value in zip(padded, values, strict=True):
            row[: len(value)] = value
        up, stay, down, durations, _ = self.holding
        jobs = np.arange(1, len(values) - 1)[:, None]
        rates = self.cost.rate(self.serving, np.maximum(jobs - self.serving, 0))
        held = (rates - cost) * durations + padded[2:] @ up.T + padded[1:-1] @ stay.T
        held += padded[:-2] @ down.T
        margins = TIE * (np.abs(held) + cost * durations.min()) * np.where(admit[1:-1], 1, -1)
        improved, best = admit.copy(), held.copy()
        after_zero = padded[:-2] @ self.admitting.down.T
        for serving in range(self.serving[-1] - 1, 0, -1):  # An empty server must take a job.
            own = self.serving == serving
            admitting = best @ self.admitting.stay[own].T + after_zero[:, own]
            chosen = (admitting < held[:, own] + margins[:, own]) & (jobs > serving)
            improved[1:-1, own], best[:, own] = chosen, np.where(chosen, admitting, held[:, own])
        return improved
