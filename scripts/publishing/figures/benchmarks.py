"""Figures of the suites ``full`` and ``goodput``."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from statistics import median
from typing import NamedTuple

from publishing.evidence import STATIC, Benchmark
from sdlps_cli.results.records import HELD, CellResult
from sdlps_cli.results.rows import Row
from sdlps_cli.results.statistics import Difference, relative_difference
from sdlps_cli.results.summary import runs_beat
from sdlps_gym import Estimate, InputError


class Tally(NamedTuple):
    """How often an interval lies below a rival's figure, neither side of it, and above it."""

    wins: int
    draws: int
    losses: int

    @property
    def total(self) -> int:
        """The number of comparisons."""
        return sum(self)


class Effort(NamedTuple):
    """An agent's training: the events of each run, the median run's seconds, and all its hours."""

    seeds: int
    checkpoints: int
    events: list[int]
    validation_events: list[int]
    seconds: float
    hours: float


@dataclass
class Full:
    """Figures of a suite of scenarios. Policies and scenarios go by name, and must have run."""

    benchmark: Benchmark

    def row(self, label: str, scenario: str) -> Row:
        """A policy on a scenario, with seeds enough unless it came trained."""
        row = self.benchmark.row(label, scenario)
        if row is None or row.failed:
            raise InputError(f"{label} did not run on {scenario}")
        if row.provisional:
            raise InputError(f"{label} has too few seeds on {scenario}")
        return row

    def ran(self, label: str) -> list[str]:
        """The scenarios on which a policy ran."""
        if names := [name for name in self.benchmark.scenarios if self.benchmark.row(label, name)]:
            return names
        raise InputError(f"{label} did not run")

    def gap(self, label: str, scenario: str) -> float:
        """The share by which the median seed has more jobs than the optimum."""
        jobs = self.row(label, scenario).median_run.mean()
        return float(jobs / self.row("optimal", scenario).costs.mean() - 1)

    def gaps(self, label: str, scenarios: Sequence[str]) -> list[float]:
        """That share on each scenario."""
        return [self.gap(label, name) for name in scenarios]

    def worst_gap(self, label: str, scenarios: Sequence[str]) -> float:
        """That share for the worst seed on any of them."""
        pairs = ((self.row(label, name), self.row("optimal", name)) for name in scenarios)
        return max(float(own.costs.mean(1).max() / best.costs.mean() - 1) for own, best in pairs)

    def change(self, label: str, rival: str, scenario: str) -> Difference:
        """The mean over seeds, relative to a rival on the same jobs."""
        if found := self.row(label, scenario).against(self.row(rival, scenario)):
            return found
        raise InputError(f"{label} or {rival} diverged on {scenario}")

    def changes(self, label: str, rival: str, scenarios: Sequence[str]) -> list[float]:
        """That change on each scenario, without its interval."""
        return [self.change(label, rival, name).value for name in scenarios]

    def tally(self, labels: str | Iterable[str], rival: str, scenarios: Sequence[str]) -> Tally:
        """The benchmark's verdicts on one or more policies against a rival."""
        pairs = product([labels] if isinstance(labels, str) else labels, scenarios)
        found = [runs_beat(self.row(label, name), self.row(rival, name)) for label, name in pairs]
        wins, losses = found.count("yes"), found.count("no")
        return Tally(wins, len(found) - wins - losses, losses)

    def where_static_is_enough(self, answer: bool | None) -> list[str]:
        """The fixed servers with this answer, which is None where nothing is proven."""
        scenarios = self.benchmark.scenarios
        return [name for name in self.benchmark.fixed if scenarios[name].static_is_enough is answer]

    def _runs(self, label: str, scenarios: Sequence[str]) -> list[CellResult]:
        return [cell for name in scenarios for cell in self.row(label, name).cells]

    def last_network(self, label: str, scenarios: Sequence[str]) -> list[float]:
        """For each run, the last network's validation jobs relative to those of the one kept."""
        changes = []
        for cell in self._runs(label, scenarios):
            costs = {point["steps"]: point["mean_jobs"] or math.inf for point in cell.curve}
            changes.append(costs[cell.curve[-1]["steps"]] / costs[cell.chosen_steps] - 1)
        return changes

    def effort(self, label: str, scenarios: Sequence[str]) -> Effort:
        """Validation is not metered: each of its jobs counts as an arrival and a departure."""
        runs = self._runs(label, scenarios)
        trained = [cell.training for cell in runs if cell.training]
        return Effort(
            seeds=len(runs) // len(scenarios),
            checkpoints=min(cell.settings["checkpoints"] for cell in runs),
            events=[each.events for each in trained],
            validation_events=[2 * len(c.curve) * c.settings["validation_jobs"] for c in runs],
            seconds=median(each.seconds for each in trained),
            hours=sum(each.seconds for each in trained) / 3600,
        )

    @property
    def training_hours(self) -> float:
        """The processor time of all training. A held row repeats its agent's."""
        cells = (cell for cell in self.benchmark.results.cells if not cell.policy.endswith(HELD))
        return sum(cell.training_seconds or 0 for cell in cells) / 3600

    @property
    def versions(self) -> dict[str, str]:
        """Of the packages that made the results."""
        return self.benchmark.results.versions


def more_in_time(row: Row, other: Row) -> Difference | None:
    """The share by which a policy answers more jobs in time than another, on the same jobs.

    It is the mean over seeds. None if a seed failed or diverged, or the other answers none.
    """
    if not (row.sound and other.sound) or other.costs.mean() == 1:
        return None
    if row is other:
        return Difference(0.0, 0.0, 0.0)
    return relative_difference(1 - row.costs, 1 - other.costs)


class Goodput(Full):
    """Where the cost is the share missed, so that ``change`` is a share of all arrivals."""

    @property
    def scenarios(self) -> list[str]:
        """Their names."""
        return list(self.benchmark.scenarios)

    def in_time(self, label: str, scenario: str) -> Estimate:
        """The share of arrivals that the median seed answers in time."""
        if missed := self.row(label, scenario).cost:
            return Estimate(1 - missed.value, missed.half_width)
        raise InputError(f"{label} is unstable on {scenario}")

    def gain(self, label: str, scenario: str, rival: str = STATIC) -> Difference:
        """The share by which it answers more in time than a rival: above zero is better."""
        if found := more_in_time(self.row(label, scenario), self.row(rival, scenario)):
            return found
        raise InputError(f"{label} or {rival} diverged on {scenario}")

    def gains(self, label: str, scenarios: Sequence[str], rival: str = STATIC) -> list[float]:
        """That gain on each scenario, without its interval."""
        return [self.gain(label, name, rival).value for name in scenarios]
