"""A threshold policy: up to three levels, switched at two numbers of jobs in the system."""

from collections.abc import Iterator
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from sdlps_baselines.racing import Races, run_races
from sdlps_baselines.tuning import tuned_level
from sdlps_gym import Scenario, TablePolicy, load_scenario, seeds, simulate
from sdlps_gym.policies.tabulating import trim
from sdlps_gym.scenarios.catalog import ScenarioLike

_STEPS = (0.5, 0.2, 0.08)  # relative; a step is always at least one
_MOST_ROUNDS, _MOST_EXACT_ROUNDS = 3, 50  # at each step
_SCALE_JOBS, _MOST_ENTRIES = 400_000, 1 << 21


class _Rule(NamedTuple):
    """The level ``first`` up to ``start`` jobs, ``second`` up to ``end``, and then ``third``."""

    first: int
    second: int
    third: int
    start: int
    end: int

    def table(self, max_level: int) -> TablePolicy | None:
        """The policy, if the rule makes sense on this server."""
        if min(self) < 1 or max(self[:3]) > max_level or self.end < self.start:
            return None
        if self.end * max_level > _MOST_ENTRIES:
            return None
        jobs = np.add.outer(np.arange(max_level + 1), np.arange(self.end + 2))
        levels = np.select((jobs <= self.start, jobs <= self.end), self[:2], self.third)
        return TablePolicy(trim(levels))

    def neighbours(self, step: float) -> Iterator["_Rule"]:
        """Each number moved up and down; then a level with a switch, and both switches."""
        moves = np.diag(np.maximum(np.rint(step * np.array(self) / (1 + step)), 1)).astype(int)
        first, second, third, start, end = moves
        pairs = second + end, second - end, first + start, first - start, start + end, third + end
        for move, sign in product((*moves, *pairs), (1, -1)):
            yield _Rule(*(self + sign * move).tolist())

    def words(self) -> str:
        """The rule as a clause, without the switches that change nothing."""
        middle = self.second if self.end > self.start else self.third
        stages = (self.first, middle, self.start), (middle, self.third, self.end)
        parts = [f"{level} with up to {most} jobs" for level, then, most in stages if level != then]
        return "Level " + ", then ".join([*parts, str(self.third)])


def tuned_thresholds_policy(scenario: ScenarioLike) -> TablePolicy:
    """The best threshold policy found with up to three levels, switched at two values of Z + Q.

    A local search starts from a grid around the best static level and the cost's threshold. Costs
    are exact where that is quick, and otherwise simulated with a seed that is kept for tuning.
    """
    queue = load_scenario(scenario).for_training()
    level = tuned_level(queue)
    scale = min(_scale(queue, level), _MOST_ENTRIES // queue.max_level)
    static = _Rule(level, level, level, scale, scale)
    table = cache(partial(_Rule.table, max_level=queue.max_level))

    def search(races: Races[_Rule]) -> TablePolicy:
        families = [[static, *family] for family in _first_rules(queue, level, scale)]
        if not races.exact:  # There is time to follow only the best of all.
            families = [[rule for family in families for rule in family]]
        found = [_descend(races, races.winner(family)) for family in families]
        best = races.winner([static, *found])
        policy = table(best)
        assert policy is not None
        return TablePolicy(policy.levels, f"{best.words()}, chosen by {races.method}.")

    return run_races(queue, table, search, 4 * scale)


def _scale(scenario: Scenario, level: int) -> int:
    """The number of jobs around which to look for switches."""
    if threshold := scenario.cost.threshold:
        return threshold
    static, seed = TablePolicy.static(level, scenario.max_level), seeds.derive("tuning", 0)
    mean_jobs = simulate(scenario, static, jobs=_SCALE_JOBS, seed=seed, threads=1).mean_jobs
    return level + round(mean_jobs or 0)


def _first_rules(scenario: Scenario, level: int, scale: int) -> Iterator[list[_Rule]]:
    """Families of rules: two that tend to the fastest level, and two that open for a while."""
    fastest = level if scenario.server.memory else int(scenario.rates.argmax())
    higher = [min(more, scenario.max_level) for more in (level + level // 4 + 1, 2 * level + 1)]
    for firsts in (higher, [(level + 1) // 2, level]):
        starts = product(firsts, (max(scale // 2, 1), scale, 2 * scale))
        yield [_Rule(first, level, fastest, start, 3 * start) for first, start in starts]
    for usual in (fastest, level):
        spans = product(higher, (max(3 * scale // 4, 1), scale), (scale + scale // 4, 3 * scale))
        yield [_Rule(usual, high, usual, start, end) for high, start, end in spans]


def _descend(races: Races[_Rule], best: _Rule) -> _Rule:
    for step in (*_STEPS, 0.0) if races.exact else _STEPS:
        for _ in range(_MOST_EXACT_ROUNDS if races.exact else _MOST_ROUNDS):
            previous, best = best, races.winner([best, *best.neighbours(step)])
            if best == previous:
                break
    return best
