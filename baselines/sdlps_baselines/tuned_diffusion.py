"""The diffusion policy for the load and variability that serve the real queue best."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import count, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdlps_baselines.diffusion import diffusion_policy, solve_diffusion
from sdlps_baselines.diffusion.problem import long_run_arrival_scv, supposed_problem
from sdlps_baselines.exact import NoExactMethodError, exact_cost
from sdlps_baselines.tuning import is_repeatable, tuning_costs
from sdlps_gym import ConvergenceError, Scenario, TablePolicy, load_scenario
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.simulation.estimates import mean_estimate

Costs = Callable[[Sequence[TablePolicy]], NDArray[np.float64]]  # a row of replicates for each

_FIRST_GRID, _REFINEMENTS = (range(-1, 5), range(-2, 3), (0,)), (1.0, 0.5, 0.25)
_NEIGHBOURS = (*product((-1, 0, 1), (-1, 0, 1), (0,)), (0, 0, -1), (0, 0, 1))
_JOBS_PER_HEAT, _MOST_HEATS = 2_000_000, 8
_NEGLIGIBLE = 5e-4
_LEAST_SCV = 0.01
_MOST_EXACT_IN_BLOCK, _MOST_EXACT = 400, 400_000  # states; beyond these, simulation is quicker


class _Shift(NamedTuple):
    """How often to double the load's odds and ``1 + c_s^2``, and to quadruple ``1 + c_a^2``."""

    load: float = 0.0
    sizes: float = 0.0
    arrivals: float = 0.0

    def traffic(self, scenario: Scenario) -> tuple[float, float, float]:
        """The load, and the SCVs of arrivals and sizes."""
        odds = 2**self.load * scenario.load / (1 - scenario.load)
        arrival_scv = 4**self.arrivals * (1 + long_run_arrival_scv(scenario)) - 1
        size_scv = 2**self.sizes * (1 + scenario.size_scv) - 1
        return odds / (1 + odds), max(arrival_scv, 0.0), max(size_scv, _LEAST_SCV)


def tuned_diffusion_policy(scenario: ScenarioLike) -> TablePolicy:
    """The diffusion policy for whichever load and SCVs cost least in this queue.

    A grid around the scenario's own values is refined three times, and the winner must then beat
    the untuned policy. Costs are exact where that is quick, and otherwise from tuning jobs.
    """
    queue = load_scenario(scenario).for_training()
    untuned = diffusion_policy(queue)
    if _exact_is_quick(queue, untuned):
        try:
            return _search(queue, untuned, _exact_costs(queue), "exact values")
        except NoExactMethodError:
            pass
    stages = count(1)

    def simulated(policies: Sequence[TablePolicy]) -> NDArray[np.float64]:
        return tuning_costs(queue, policies, _JOBS_PER_HEAT, next(stages))

    return _search(queue, untuned, simulated, "replay" if is_repeatable(queue) else "simulation")


def _search(scenario: Scenario, untuned: TablePolicy, costs: Costs, method: str) -> TablePolicy:
    tables = {_Shift(): untuned}

    def winner(shifts: Iterable[_Shift]) -> _Shift:
        distinct: dict[bytes, _Shift] = {}
        for shift in shifts:
            try:
                if shift not in tables:
                    problem = supposed_problem(scenario, *shift.traffic(scenario))
                    tables[shift] = diffusion_policy(scenario, solve_diffusion(problem))
            except ConvergenceError:
                continue
            distinct.setdefault(tables[shift].levels.tobytes(), shift)
        entered = list(distinct.values())
        return entered[_race([tables[shift] for shift in entered], costs)]

    best = winner([_Shift(), *(_Shift(*point) for point in product(*_FIRST_GRID))])
    for step in _REFINEMENTS:
        best = winner([best, *(_Shift(*point) for point in best + step * np.array(_NEIGHBOURS))])
    best = winner([_Shift(), best])
    if best == _Shift():
        return TablePolicy(untuned.levels, f"By {method}, no other load or SCV beat the true ones.")
    load, arrival_scv, size_scv = best.traffic(scenario)
    note = (
        f"Solved as if the load were {load:.3g}, the arrivals' SCV {arrival_scv:.3g} and the "
        f"sizes' SCV {size_scv:.3g}, chosen by {method}."
    )
    return TablePolicy(tables[best].levels, note)


def _race(policies: Sequence[TablePolicy], costs: Costs) -> int:
    """The best policy's place. After each heat, those that cannot gain on the leader go out."""
    running, found = np.arange(len(policies)), np.empty((len(policies), 0))
    for _ in range(_MOST_HEATS if len(policies) > 1 else 0):
        found = np.hstack((found, costs([policies[place] for place in running.tolist()])))
        leader = found.mean(1).argmin()
        least_gain = _NEGLIGIBLE * found[leader].mean()
        rivals = [
            place
            for place, row in enumerate(found)
            if row.size > 1 and np.isfinite(row).all()
            if sum(mean_estimate(found[leader] - row)) > least_gain
        ]
        running, found = running[[leader, *rivals]], found[[leader, *rivals]]
        if not rivals:
            break
    return int(running[0])


def _exact_is_quick(scenario: Scenario, policy: TablePolicy) -> bool:
    schedules = scenario.arrivals.schedule, scenario.server.schedule
    phases = math.prod(len(each.durations or ()) for each in schedules if each)
    in_block = phases * math.comb(scenario.max_level + 2, 2)
    small = in_block <= _MOST_EXACT_IN_BLOCK and in_block * policy.levels.shape[1] <= _MOST_EXACT
    return small and not scenario.can_miss


def _exact_costs(scenario: Scenario) -> Costs:
    known: dict[TablePolicy, float] = {}

    def costs(policies: Sequence[TablePolicy]) -> NDArray[np.float64]:
        for policy in set(policies) - known.keys():
            known[policy] = exact_cost(scenario, policy)
        return np.array([[known[policy]] for policy in policies])

    return costs
