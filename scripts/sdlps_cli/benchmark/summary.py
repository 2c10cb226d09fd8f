"""What the cells add up to: a row for each policy and scenario, a ranking, and verdicts."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdlps_cli.benchmark.results import CellResult, Results
from sdlps_cli.benchmark.statistics import (
    Difference,
    half_width,
    interquartile_mean,
    relative_difference,
)
from sdlps_gym.estimates import Floats

ENOUGH = 0.01
"""A static level is enough when it is within this share of the best policy."""


@dataclass
class Row:
    """One policy on one scenario, over its training seeds."""

    policy: str
    cells: list[CellResult]

    @property
    def role(self) -> str:
        """``baseline``, ``user``, ``agent`` or ``ablation``."""
        return self.cells[0].role

    @cached_property
    def costs(self) -> Floats:
        """Mean jobs by seed and replication, for the cells that did not fail."""
        found = [cell.evaluation for cell in self.cells if cell.evaluation]
        runs = max((len(each.replicates) for each in found), default=0) or 1
        rows = [(e.replicates or e.mean_jobs) if e.stable else np.inf for e in found]
        return np.array([np.broadcast_to(np.array(row), runs) for row in rows]).reshape(-1, runs)

    @property
    def failed(self) -> int:
        """How many cells ended in an error."""
        return len(self.cells) - len(self.costs)

    @property
    def unstable(self) -> int:
        """How many seeds are unstable."""
        return int(np.isinf(self.costs[:, 0]).sum())

    @property
    def sound(self) -> bool:
        """Whether every seed has a figure, so that their mean can be compared."""
        return not (self.failed or self.unstable)

    @property
    def median_run(self) -> Floats:
        """The costs of the median seed (or the mean of the middle two), unstable ones counted."""
        ordered, count = self.costs[np.argsort(self.costs.mean(1))], len(self.costs)
        return ordered[(count - 1) // 2 : count // 2 + 1].mean(0, keepdims=True)

    @property
    def mean_jobs(self) -> tuple[float | None, float | None]:
        """Of the median seed, with the simulation's half width; None if it has none."""
        if not len(self.costs) or np.isinf(self.median_run).any():
            return None, None
        return float(self.median_run.mean()), half_width(self.median_run[0])

    def against(self, other: "Row | None") -> Difference | None:
        """The relative difference from another policy, if both are sound."""
        if other is None or other is self or not (self.sound and other.sound):
            return None
        return relative_difference(self.costs, other.costs)


def _cheapest(rows: list[Row]) -> Row | None:
    return min((row for row in rows if row.sound), key=lambda row: row.costs.mean(), default=None)


@dataclass
class Comparison:
    """All policies on one scenario."""

    scenario: str
    rows: list[Row]

    def baseline(self, name: str) -> Row | None:
        """The row of this baseline, if it ran."""
        return next((r for r in self.rows if r.policy == name and r.role == "baseline"), None)

    @cached_property
    def reference(self) -> Row | None:
        """Gaps are measured from the optimum, else the best baseline, else the best policy."""
        optimal = self.baseline("optimal")
        if optimal and optimal.sound:
            return optimal
        return _cheapest([r for r in self.rows if r.role == "baseline"]) or _cheapest(self.rows)

    @cached_property
    def best_static(self) -> Row | None:
        """The best of the static levels that ran."""
        baselines = [row for row in self.rows if row.role == "baseline"]
        return _cheapest([row for row in baselines if row.policy.startswith("static")])

    @cached_property
    def best(self) -> Row | None:
        """The policy with the lowest mean, the optimum included."""
        return _cheapest([row for row in self.rows if row.role != "ablation"])

    @property
    def leaders(self) -> list[Row]:
        """The best policy but for the optimum, then those that are not shown to be worse."""
        rows = [r for r in self.rows if r.role != "ablation" and r is not self.baseline("optimal")]
        if (first := _cheapest(rows)) is None:
            return []
        close = [r for r in rows if (gap := r.against(first)) and not gap.above(0)]
        return [first, *close, *(r for r in rows if r.failed and not r.unstable)]

    def median_gap(self, row: Row) -> Difference | None:
        """Of the median seed from the reference."""
        if self.reference is None or not len(row.costs):
            return None
        if row.mean_jobs[0] is None:
            return Difference(np.inf, 0.0, 0.0)
        return relative_difference(row.median_run, self.reference.median_run)

    def seed_gaps(self, row: Row) -> Floats:
        """Of each seed from the reference."""
        if self.reference is None:
            return np.zeros(0)
        return row.costs.mean(1) / self.reference.median_run.mean() - 1

    @property
    def static_is_enough(self) -> bool | None:
        """Whether no policy that ran saves 1% on the best static level; None if undecided."""
        if self.best_static is None:
            return None
        rivals = [row for row in self.rows if row.role != "ablation"]
        if self.reference and self.reference is self.baseline("optimal"):
            rivals = [self.reference]  # Nothing saves more, however wide its interval.
        savings = [saving for row in rivals if (saving := row.against(self.best_static))]
        if any(saving.below(-ENOUGH) for saving in savings):
            return False
        if any(row.failed for row in rivals):
            return None
        return True if savings and all(saving.above(-ENOUGH) for saving in savings) else None


class Rank(NamedTuple):
    """A policy's interquartile mean gap across the scenarios, with its 95% interval."""

    policy: str
    gap: float
    low: float
    high: float
    runs: int
    unstable: int


class Summary(NamedTuple):
    """``ranking`` has the policies that ran without failure on every scenario, the best first."""

    comparisons: list[Comparison]
    ranking: list[Rank]


def summarise(results: Results) -> Summary:
    """Group, compare and rank the cells."""
    comparisons = []
    for scenario in results.scenarios:
        groups: dict[str, list[CellResult]] = {}
        for cell in results.cells:
            if cell.scenario == scenario.name:
                groups.setdefault(cell.policy, []).append(cell)
        comparisons.append(Comparison(scenario.name, [Row(*group) for group in groups.items()]))

    ranking = []
    references = [each.reference.median_run for each in comparisons if each.reference]
    for policy in dict.fromkeys(cell.policy for cell in results.cells if cell.role != "ablation"):
        rows = [r for c in comparisons for r in c.rows if r.policy == policy and not r.failed]
        if len(rows) == len(references) == len(comparisons):
            figures = interquartile_mean([row.costs for row in rows], references)
            counts = sum(len(row.cells) for row in rows), sum(row.unstable for row in rows)
            ranking.append(Rank(policy, *figures, *counts))
    return Summary(comparisons, sorted(ranking, key=lambda rank: rank.gap))
