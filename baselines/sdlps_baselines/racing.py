"""Races between tables: by exact values where those are quick, otherwise on common tuning jobs."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import Generic, TypeVar

import numpy as np

from sdlps_baselines.exact import NoExactMethodError, exact_cost
from sdlps_baselines.tuning import is_repeatable, tuning_costs
from sdlps_gym import Scenario, TablePolicy
from sdlps_gym.arrays import Floats
from sdlps_gym.simulation.estimates import mean_estimate

Setting = TypeVar("Setting")
Entrant = TypeVar("Entrant")
Found = TypeVar("Found")

_JOBS_PER_HEAT, _MOST_HEATS = 2_000_000, 8
_NEGLIGIBLE = 5e-4
_MOST_EXACT_IN_BLOCK, _MOST_EXACT = 400, 400_000  # states; beyond these, simulation is quicker


def race(policies: Sequence[Entrant], heat: Callable[[Sequence[Entrant]], Floats]) -> int:
    """The best policy's place. After each heat, those that cannot gain on the leader go out."""
    running, found = np.arange(len(policies)), np.empty((len(policies), 0))
    for _ in range(_MOST_HEATS if len(policies) > 1 else 0):
        found = np.hstack((found, heat([policies[place] for place in running.tolist()])))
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


class Races(Generic[Setting]):
    """Finds the best of a rule's settings. ``table`` gives a setting's policy, or None."""

    def __init__(
        self, scenario: Scenario, table: Callable[[Setting], TablePolicy | None], exact: bool
    ) -> None:
        self._scenario, self._table, self.exact = scenario, table, exact
        self._stages = count(1)
        self._known: dict[TablePolicy, float] = {}

    @property
    def method(self) -> str:
        """What decides, in words."""
        simulated = "replay" if is_repeatable(self._scenario) else "simulation"
        return "exact values" if self.exact else simulated

    def winner(self, settings: Iterable[Setting]) -> Setting:
        """The best setting. Of those that give the same table, only the first takes part."""
        distinct: dict[bytes, tuple[Setting, TablePolicy]] = {}
        for setting in settings:
            if table := self._table(setting):
                distinct.setdefault(table.levels.tobytes(), (setting, table))
        entered, tables = zip(*distinct.values(), strict=True)
        return entered[race(tables, self._heat)]

    def _heat(self, policies: Sequence[TablePolicy]) -> Floats:
        """A row of replicates for each policy."""
        if not self.exact:
            return tuning_costs(self._scenario, policies, _JOBS_PER_HEAT, next(self._stages))
        for policy in set(policies) - self._known.keys():
            self._known[policy] = exact_cost(self._scenario, policy)
        return np.array([[self._known[policy]] for policy in policies])


def run_races(
    scenario: Scenario,
    table: Callable[[Setting], TablePolicy | None],
    search: Callable[[Races[Setting]], Found],
    width: int,
) -> Found:
    """What ``search`` finds by races between tables of about this ``width``."""
    if _exact_is_quick(scenario, width):
        try:
            return search(Races(scenario, table, exact=True))
        except NoExactMethodError:
            pass
    return search(Races(scenario, table, exact=False))


def _exact_is_quick(scenario: Scenario, width: int) -> bool:
    schedules = scenario.arrivals.schedule, scenario.server.schedule
    phases = math.prod(len(each.durations or ()) for each in schedules if each)
    in_block = phases * math.comb(scenario.max_level + 2, 2)
    small = in_block <= _MOST_EXACT_IN_BLOCK and in_block * width <= _MOST_EXACT
    return small and not scenario.can_miss
