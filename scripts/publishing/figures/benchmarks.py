"""Figures of the suites of scenarios."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from statistics import median
from typing import NamedTuple

import numpy as np

from publishing.evidence import STATIC, Benchmark
from sdlps_cli.results.records import HELD, CellResult, ScenarioRecord
from sdlps_cli.results.rows import Row
from sdlps_cli.results.statistics import Difference, half_width, relative_difference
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
        """The share by which the median seed costs more than the optimum."""
        jobs = self.row(label, scenario).median_run.mean()
        return float(jobs / self.row("optimal", scenario).costs.mean() - 1)

    def gaps(self, label: str, scenarios: Sequence[str]) -> list[float]:
        """That share on each scenario."""
        return [self.gap(label, name) for name in scenarios]

    def over_bound(self, label: str, scenarios: Sequence[str]) -> list[float]:
        """The share by which a policy costs more than the lower bound, on each scenario."""
        shares = []
        for name in scenarios:
            if not (bound := self.benchmark.scenarios[name].bound):
                raise InputError(f"{name} has no bound")
            shares.append(float(self.row(label, name).costs.mean() / bound - 1))
        return shares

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

    def strongest_rivals(self, scenarios: Sequence[str]) -> list[str]:
        """The policies that are the best classical one on any of these."""
        rivals = (self.benchmark.scenarios[name].best_classical for name in scenarios)
        return sorted({row.policy for row in rivals if row})

    def where_static_is_enough(self, answer: bool | None) -> list[str]:
        """The fixed servers with this answer, which is None where nothing is proven."""
        scenarios = self.benchmark.scenarios
        return [name for name in self.benchmark.fixed if scenarios[name].static_is_enough is answer]

    def _over_seeds(self, label: str, scenario: str, figure: str) -> Difference:
        """A figure's mean, and the half widths due to simulation and to the seeds."""
        found = [
            c.evaluation and c.evaluation.estimate(figure) for c in self._runs(label, [scenario])
        ]
        if not all(found):
            raise InputError(f"{label} has no {figure} on {scenario}")
        values, widths = np.array(found).T
        return Difference(float(values.mean()), float(widths.mean()), half_width(values))

    def figure(self, label: str, scenario: str, figure: str = "cost") -> Estimate:
        """A figure of the evaluations, as the mean over seeds, with both sources of error."""
        found = self._over_seeds(label, scenario, figure)
        return Estimate(found.value, found.half_width)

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


class Tail(Full):
    """Where the cost is a share of time, and mean jobs stand beside it."""

    def above_bound(self, scenario: str) -> float:
        """The share by which the optimum costs more than the scenario's lower bound."""
        return self.over_bound("optimal", [scenario])[0]

    def jobs_change(self, label: str, scenario: str) -> Difference:
        """Mean jobs over seeds, relative to the best static level's. The runs count as unpaired."""
        (own, noise, spread), (static, static_noise, _) = (
            self._over_seeds(name, scenario, "mean_jobs") for name in (label, STATIC)
        )
        return Difference(
            own / static - 1, math.hypot(noise, static_noise) / static, spread / static
        )


class Point(NamedTuple):
    """A scenario of a sweep, with its tokens of memory and its requests a second."""

    memory: float
    rate: float
    scenario: str


class Llm(Full):
    """Where jobs hold memory."""

    @property
    def _records(self) -> list[ScenarioRecord]:
        return self.benchmark.results.scenarios

    @property
    def built_in(self) -> list[str]:
        """The scenarios that are no point of a sweep."""
        return [record.name for record in self._records if not record.sweep]

    @property
    def points(self) -> list[Point]:
        """Those that are, each once, by memory and then by rate."""
        found = {
            (each.definition["server"]["memory"], each.definition["arrivals"]["rate"]): each.name
            for each in self._records
            if each.sweep
        }
        return sorted(Point(*place, name) for place, name in found.items())
