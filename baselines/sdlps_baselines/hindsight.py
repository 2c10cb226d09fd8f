"""The static level that turns out best on one run of jobs, from an empty server."""

from typing import NamedTuple

import numpy as np

from sdlps_gym import Scenario, TablePolicy
from sdlps_gym.simulation.episodes import CompiledEpisodes

_FIRST_LEVELS, _LATER_LEVELS = 24, 8


class Hindsight(NamedTuple):
    """A level, and the scenario's cost at it."""

    level: int
    cost: float

    @property
    def mean_jobs(self) -> float:
        """``cost``, where that is the mean number of jobs."""
        return self.cost


def best_in_hindsight(scenario: Scenario, seed: int, jobs: int) -> Hindsight:
    """The best static level until ``jobs`` have arrived, searched from coarse to fine.

    A changing server may be best off at a level that would not keep up in the long run, so all its
    levels are candidates.
    """
    every = range(1, scenario.max_level + 1)
    levels = np.array(every if scenario.server.schedule else scenario.usable_levels)
    episodes, count = CompiledEpisodes(scenario), _FIRST_LEVELS
    costs: dict[int, float] = {}
    while True:
        wanted = np.geomspace(levels[0], levels[-1], count).round()
        tried = levels if len(levels) <= count else np.unique(levels[levels.searchsorted(wanted)])
        if new := [level for level in tried.tolist() if level not in costs]:
            tables = [TablePolicy.static(level, scenario.max_level) for level in new]
            totals, weights = episodes.play(tables, [seed], jobs)
            costs |= zip(new, (totals / weights).ravel().tolist(), strict=True)
        best = min(sorted(costs), key=costs.__getitem__)
        below = max((level for level in costs if level < best), default=0)
        above = min((level for level in costs if level > best), default=np.inf)
        levels, count = levels[(below < levels) & (levels < above)], _LATER_LEVELS
        if len(levels) == 1:
            return Hindsight(best, costs[best])
