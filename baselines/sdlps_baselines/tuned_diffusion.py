"""The diffusion policy for the load and variability that serve the real queue best."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from sdlps_baselines.costs import NoFiniteMeanError, state_cost
from sdlps_baselines.diffusion import diffusion_cost_policy
from sdlps_baselines.diffusion.policies import policy_for_cost
from sdlps_baselines.diffusion.problem import long_run_arrival_scv, modelled, supposed_problem
from sdlps_baselines.racing import Races, run_races
from sdlps_gym import ConvergenceError, Scenario, TablePolicy, load_scenario
from sdlps_gym.scenarios.catalog import ScenarioLike

_FIRST_GRID, _REFINEMENTS = (range(-1, 5), range(-2, 3), (0,)), (1.0, 0.5, 0.25)
_NEIGHBOURS = (*product((-1, 0, 1), (-1, 0, 1), (0,), (0,)), (0, 0, -1, 0), (0, 0, 1, 0))
_FIRST_BLURS = (0, 1, 2, 3, 4, 6, 9)
_BLUR_NEIGHBOURS = tuple(product((0,), (-1, 0, 1), (0,), (-1, 1)))
_LEAST_SCV = 0.01


class _Shift(NamedTuple):
    """How often to double the load's odds and ``1 + c_s^2``, and to quadruple ``1 + c_a^2``.

    ``blur`` spreads the cost's threshold over so many tenths of itself.
    """

    load: float = 0.0
    sizes: float = 0.0
    arrivals: float = 0.0
    blur: float = 0.0

    def traffic(self, scenario: Scenario) -> tuple[float, float, float]:
        """The load, and the SCVs of arrivals and sizes."""
        odds = 2**self.load * scenario.load / (1 - scenario.load)
        arrival_scv = 4**self.arrivals * (1 + long_run_arrival_scv(scenario)) - 1
        size_scv = 2**self.sizes * (1 + scenario.size_scv) - 1
        return odds / (1 + odds), max(arrival_scv, 0.0), max(size_scv, _LEAST_SCV)

    def blurred_jobs(self, scenario: Scenario) -> float:
        """``blur``, in jobs."""
        return max(self.blur, 0) * (scenario.cost.threshold or 0) / 10


def tuned_diffusion_policy(scenario: ScenarioLike) -> TablePolicy:
    """The diffusion policy for the scenario's cost, with its load and SCVs tuned as parameters.

    A grid around the scenario's own values is refined three times, and the winner must then beat
    the untuned policy. If the cost has a threshold, the search may also smooth it. Costs are exact
    where that is quick, and otherwise simulated with a seed that is kept for tuning.
    """
    queue = load_scenario(scenario).for_training()
    model = modelled(queue)
    untuned = diffusion_cost_policy(model)

    @cache
    def table(shift: _Shift) -> TablePolicy | None:
        if shift == _Shift():
            return untuned
        problem = supposed_problem(model, *shift.traffic(model))
        try:
            return policy_for_cost(model, problem, state_cost(queue), shift.blurred_jobs(queue))
        except (ConvergenceError, NoFiniteMeanError):
            return None

    def search(races: Races[_Shift]) -> TablePolicy:
        best = _best_shift(races, bool(queue.cost.threshold))
        return TablePolicy((table(best) or untuned).levels, _note(model, best, races.method))

    return run_races(queue, table, search, untuned.levels.shape[1])


def _best_shift(races: Races[_Shift], has_threshold: bool) -> _Shift:
    best = races.winner(_Shift(blur=blur) for blur in (_FIRST_BLURS if has_threshold else (0,)))
    best = races.winner([best, *(_Shift(*point) for point in product(*_FIRST_GRID, [best.blur]))])
    neighbours = np.array(_NEIGHBOURS + _BLUR_NEIGHBOURS * has_threshold)
    for step in _REFINEMENTS:
        best = races.winner([best, *(_Shift(*point) for point in best + step * neighbours)])
    return races.winner([_Shift(), best])


def _note(scenario: Scenario, shift: _Shift, method: str) -> str:
    if shift == _Shift():
        return f"By {method}, no other load or SCV beat the true ones."
    load, arrival_scv, size_scv = shift.traffic(scenario)
    blur = shift.blurred_jobs(scenario)
    turn = f", with the cost's threshold blurred by {blur:.3g} jobs" if blur else ""
    return (
        f"Solved as if the load were {load:.3g}, the arrivals' SCV {arrival_scv:.3g} and the "
        f"sizes' SCV {size_scv:.3g}{turn}, chosen by {method}."
    )
