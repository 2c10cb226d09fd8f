"""The figures that findings quote, as numbers: a class for each kind of stored result."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from statistics import geometric_mean, median
from typing import NamedTuple

from scipy.stats import binomtest

from publishing.evidence import NEAR, Evidence
from sdlps_cli.live import results as live
from sdlps_cli.results.records import HELD, CellResult
from sdlps_cli.results.rows import Row
from sdlps_cli.results.statistics import Difference
from sdlps_cli.results.summary import beats
from sdlps_cli.unseen import UnseenResults
from sdlps_gym import InputError
from sdlps_gym.scenarios.random_servers import LEVELS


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
    """Figures of the full suite. Policies and scenarios go by name, and must have run."""

    evidence: Evidence

    def row(self, label: str, scenario: str) -> Row:
        """A policy on a scenario, with seeds enough to speak for any training."""
        row = self.evidence.row(label, scenario)
        if row is None or row.failed:
            raise InputError(f"{label} did not run on {scenario}")
        if row.too_few_seeds:
            raise InputError(f"{label} has too few seeds on {scenario}")
        return row

    def ran(self, label: str) -> list[str]:
        """The scenarios on which a policy ran."""
        if names := [name for name in self.evidence.scenarios if self.evidence.row(label, name)]:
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
        found = [beats(self.row(label, name), self.row(rival, name)) for label, name in pairs]
        wins, losses = found.count("yes"), found.count("no")
        return Tally(wins, len(found) - wins - losses, losses)

    def where_static_is_enough(self, answer: bool | None) -> list[str]:
        """The fixed servers with this answer, which is None where nothing is proven."""
        scenarios = self.evidence.scenarios
        return [name for name in self.evidence.fixed if scenarios[name].static_is_enough is answer]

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
        cells = (cell for cell in self.evidence.full.cells if not cell.policy.endswith(HELD))
        return sum(cell.training_seconds or 0 for cell in cells) / 3600

    @property
    def versions(self) -> dict[str, str]:
        """Of the packages that made the results."""
        return self.evidence.full.versions


class Near(NamedTuple):
    """On how many servers a policy is near the best static level, and the share's 95% interval."""

    name: str
    servers: int
    total: int
    low: float
    high: float


@dataclass
class Unseen:
    """Figures of the random servers."""

    results: UnseenResults

    @property
    def names(self) -> list[str]:
        """Of the policies that ran."""
        return [each.name for each in self.results.policies]

    @property
    def guesses(self) -> list[str]:
        """The fixed levels among them, but for the highest, which is no limit at all."""
        return [n for n in self.names if n.startswith("static:") and n != f"static:{LEVELS}"]

    def near(self, name: str, changing: bool = False) -> Near:
        """The servers of a kind on which it is within ``NEAR`` of the best level, or better."""
        if name not in self.names:
            raise InputError(f"{name} did not run on the random servers")
        scores = self.results.scores(self.results.policies[self.names.index(name)], changing)
        servers = int((scores <= 1 + NEAR).sum())
        return Near(name, servers, len(scores), *binomtest(servers, len(scores)).proportion_ci())

    def best(self, names: Iterable[str], changing: bool = False) -> Near:
        """That of the policy which is near on the most."""
        return max((self.near(name, changing) for name in names), key=lambda near: near.servers)


@dataclass
class Live:
    """Figures of the workloads on PostgreSQL. The first trial of each is the simulator's pick."""

    workloads: list[live.Comparison]

    @property
    def rivals(self) -> Tally:
        """The other policies against that pick."""
        ratios = [t.over(w.trials[0]) for w in self.workloads for t in w.trials[1:]]
        wins = sum(ratio.value + ratio.half_width < 1 for ratio in ratios if ratio)
        losses = sum(ratio.value - ratio.half_width > 1 for ratio in ratios if ratio)
        return Tally(wins, len(ratios) - wins - losses, losses)

    def slowest(self, predicted: bool) -> list[str]:
        """The policy of each workload with the longest predicted time, or else measured one."""

        def seconds(trial: live.Trial) -> float:
            found = trial.predicted if predicted else trial.measured()
            return found.value if found else math.inf

        return [max(each.trials, key=seconds).name for each in self.workloads]

    @property
    def _times(self) -> list[tuple[float, float]]:
        """Measured and predicted seconds, wherever both are finite."""
        return [
            (measured.value, trial.predicted.value)
            for each in self.workloads
            for trial in each.trials
            if trial.predicted and (measured := trial.measured())
        ]

    @property
    def constant_guess(self) -> float:
        """The geometric mean of those measured times, in seconds."""
        return geometric_mean(measured for measured, _ in self._times)

    def ratios(self, guess: float | None = None) -> list[float]:
        """Each measured time over its prediction, or over one guess for them all."""
        return [measured / (guess or predicted) for measured, predicted in self._times]

    def within(self, factor: float, guess: float | None = None) -> int:
        """How many of those ratios are within this factor of one."""
        return sum(1 / factor <= ratio <= factor for ratio in self.ratios(guess))
