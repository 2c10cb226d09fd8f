"""One policy on one scenario: its costs over training seeds, and how it was trained."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdlps_cli.formatting import all_but_unstable, both_figures
from sdlps_cli.results.records import BestStatic, CellResult, Training
from sdlps_cli.results.statistics import Difference, half_width, relative_difference
from sdlps_gym.arrays import Floats

FEWEST_SEEDS = 3
"""A verdict on a way of training needs this many seeds."""


class Figure(NamedTuple):
    """Mean jobs, and the half width that is due to simulation; None if there is no figure."""

    mean_jobs: float | None
    half_width: float | None


@dataclass
class Row:
    """One policy on one scenario, over its training seeds.

    With an ``anchor``, a simulated cost is that level's exact one plus their paired difference.
    Among several seeds, one whose mean jobs pass ``ceiling`` has diverged. ``least`` is the
    lowest mean jobs of any policy on the scenario.
    """

    policy: str
    cells: list[CellResult]
    anchor: BestStatic | None = None
    ceiling: float = math.inf
    least: float = math.inf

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
        costs = np.array([np.broadcast_to(np.array(row), runs) for row in rows]).reshape(-1, runs)
        if self.anchor and self.anchor.simulated and runs > 1:
            return costs - self.anchor.simulated.replicates + self.anchor.mean_jobs
        return costs

    @property
    def method(self) -> str:
        """How the figure was got: ``exact``, ``anchored``, ``simulate`` or ``replay``."""
        if self.anchor and self.costs.shape[1] > 1:
            return "exact" if self.cells[0].level == self.anchor.level else "anchored"
        methods = (cell.evaluation.method for cell in self.cells if cell.evaluation)
        return ", ".join(dict.fromkeys(methods))

    @property
    def failed(self) -> int:
        """How many cells ended in an error."""
        return len(self.cells) - len(self.costs)

    @property
    def too_few_seeds(self) -> bool:
        """Whether this is an agent with too few finished seeds to speak for its training."""
        finished = {cell.training_seed for cell in self.cells if cell.evaluation}
        return self.role in ("agent", "ablation") and len(finished) < FEWEST_SEEDS

    @property
    def ready_made(self) -> bool:
        """Whether this is an agent that came trained, and so stands for itself like any policy."""
        return self.role == "agent" and self.cells[0].training_seed is None

    @property
    def provisional(self) -> bool:
        """Whether the row stands for a way of training, with too few seeds to judge it."""
        return self.too_few_seeds and not self.ready_made

    @property
    def unstable(self) -> int:
        """How many seeds are unstable."""
        return int(np.isinf(self.costs[:, 0]).sum())

    @cached_property
    def capped_costs(self) -> Floats:
        """The costs, with those of every diverged seed infinite."""
        ceiling = self.ceiling if len(self.cells) > 1 else math.inf
        return np.where(self.costs.mean(1, keepdims=True) > ceiling, np.inf, self.costs)

    @property
    def diverged(self) -> int:
        """How many seeds are unstable or above the ceiling."""
        return int(np.isinf(self.capped_costs[:, 0]).sum())

    @property
    def sound(self) -> bool:
        """Whether no seed failed or diverged, so that their mean can be compared."""
        return not (self.failed or self.diverged)

    @property
    def median_run(self) -> Floats:
        """The costs of the median seed, diverged ones counted.

        Of an even number, the mean of the middle two, or the worse of them if it diverged.
        """
        ordered, count = self.costs[np.argsort(self.costs.mean(1))], len(self.costs)
        first = count // 2 if count // 2 >= count - self.diverged else (count - 1) // 2
        return ordered[first : count // 2 + 1].mean(0, keepdims=True)

    @property
    def mean_jobs(self) -> Figure:
        """Of the median seed."""
        if not len(self.costs) or np.isinf(self.median_run).any():
            return Figure(None, None)
        return Figure(float(self.median_run.mean()), half_width(self.median_run[0]))

    @property
    def all_but_unstable(self) -> bool:
        """Whether the median seed is stable, but too far above the best policy for a percentage."""
        jobs = self.mean_jobs.mean_jobs
        return jobs is not None and all_but_unstable(jobs, self.least)

    def beside(self, other: "Row | None") -> str:
        """The mean jobs of both median seeds if either is all but unstable; otherwise empty."""
        if other is None or other is self:
            return ""
        own, theirs = self.mean_jobs.mean_jobs, other.mean_jobs.mean_jobs
        return both_figures(own, theirs, self.least) if own and theirs else ""

    def against(self, other: "Row | None") -> Difference | None:
        """The relative difference of the mean over seeds from another policy, if both are sound."""
        if other is None or other is self or not (self.sound and other.sound):
            return None
        return relative_difference(self.costs, other.costs)

    def median_against(self, other: "Row | None") -> Difference | None:
        """That of the median seed, which is infinite if that seed is unstable."""
        if other is None or other.mean_jobs.mean_jobs is None or not len(self.costs):
            return None
        if self.mean_jobs.mean_jobs is None:
            return Difference(math.inf, 0.0, 0.0)
        return relative_difference(self.median_run, other.median_run)

    @property
    def features(self) -> list[str] | None:
        """What the policy observes besides Z, Q and their proxy; None if that is not recorded."""
        return next((c.observed for c in self.cells if c.observed is not None), None)

    @property
    def training(self) -> Training | None:
        """For an agent: how it was trained, with the median steps and seconds of its seeds."""
        runs = [cell.training for cell in self.cells if cell.training]
        if not runs:
            return None
        steps, seconds, events = np.median([(r.steps, r.seconds, r.events) for r in runs], axis=0)
        return runs[0]._replace(steps=round(steps), seconds=float(seconds), events=round(events))
