"""One policy on one scenario: its costs over training seeds, and how it was trained."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdlps_cli.formatting import all_but_unstable, both_figures
from sdlps_cli.results.records import BestStatic, CellResult, Training
from sdlps_cli.results.statistics import (
    Difference,
    half_width,
    plain_difference,
    relative_difference,
)
from sdlps_gym import Cost, Estimate
from sdlps_gym.arrays import Floats, Ints

FEWEST_SEEDS = 3
"""A verdict on a way of training needs this many seeds."""
_MEAN_JOBS = Cost(kind="jobs")


class Figure(NamedTuple):
    """Mean jobs, and the half width that is due to simulation; None if there is no figure."""

    mean_jobs: float | None
    half_width: float | None


@dataclass
class Row:
    """One policy on one scenario, over its training seeds.

    With an ``anchor``, a simulated cost is that level's exact one plus their paired difference.
    Among several seeds, one whose cost passes ``ceiling`` has diverged. ``least`` is the lowest
    cost of any policy on the scenario. ``goal`` says what the costs are.
    """

    policy: str
    cells: list[CellResult]
    anchor: BestStatic | None = None
    ceiling: float = math.inf
    least: float = math.inf
    goal: Cost = _MEAN_JOBS

    @property
    def counts_misses(self) -> bool:
        """Whether costs are shares of all arrivals, whose differences are plain, not relative."""
        return self.goal.counts_misses

    @property
    def role(self) -> str:
        """``baseline``, ``user``, ``agent`` or ``ablation``."""
        return self.cells[0].role

    @property
    def baseline(self) -> str:
        """The name of the baseline that this is, whatever its label; empty for any other policy."""
        return (self.cells[0].source or self.policy) if self.role == "baseline" else ""

    @property
    def pooled(self) -> bool:
        """Whether these are the training seeds of a user's own model."""
        return self.role == "user" and self.cells[0].training_seed is not None

    @cached_property
    def costs(self) -> Floats:
        """The costs by seed and replication, for the cells that did not fail."""
        found = [cell.evaluation for cell in self.cells if cell.evaluation]
        runs = max((len(each.replicates) for each in found), default=0) or 1
        rows = [(e.replicates or e.cost) if e.stable else np.inf for e in found]
        costs = np.array([np.broadcast_to(np.array(row), runs) for row in rows]).reshape(-1, runs)
        if self.anchor and self.anchor.simulated and runs > 1:
            anchored = costs - self.anchor.simulated.replicates + self.anchor.cost
            return np.where([[bool(each.replicates)] for each in found], anchored, costs)
        return costs

    @property
    def method(self) -> str:
        """How the figure was got: ``exact``, ``anchored``, ``simulate`` or ``replay``."""
        if self.anchor and self.costs.shape[1] > 1:
            is_anchor = all(cell.level == self.anchor.level for cell in self.cells)
            return "exact" if is_anchor else "anchored"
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
        return (self.pooled or self.role in ("agent", "ablation")) and len(finished) < FEWEST_SEEDS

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
    def _middle(self) -> Ints:
        count = len(self.costs)
        first = count // 2 if count // 2 >= count - self.diverged else (count - 1) // 2
        return np.argsort(self.costs.mean(1))[first : count // 2 + 1]

    @property
    def median_run(self) -> Floats:
        """The costs of the median seed, diverged ones counted.

        Of an even number, the mean of the middle two, or the worse of them if it diverged.
        """
        return self.costs[self._middle].mean(0, keepdims=True)

    @property
    def cost(self) -> Estimate | None:
        """Of the median seed; None if that is unstable, or every seed failed."""
        if not len(self.costs) or np.isinf(self.median_run).any():
            return None
        if not (self.goal.is_mean or self.anchor):  # Its own interval allows for rare events.
            return self.figure("cost")
        return Estimate(float(self.median_run.mean()), half_width(self.median_run[0]))

    @property
    def mean_cost(self) -> Estimate | None:
        """The mean over several sound seeds. Its interval covers their spread and the noise."""
        if len(self.cells) < 2 or not self.sound:
            return None
        noise = half_width(self.costs.mean(0))
        if not (self.goal.is_mean or self.anchor):  # Their own intervals allow for rare events.
            found = [cell.evaluation for cell in self.cells if cell.evaluation]
            noise = float(np.mean([each.cost_half_width or 0.0 for each in found]))
        return Estimate(float(self.costs.mean()), math.hypot(noise, half_width(self.costs.mean(1))))

    def figure(self, name: str) -> Estimate | None:
        """Any figure of ``Evaluation`` with its interval, for the median seed, if it has one."""
        found = [cell.evaluation for cell in self.cells if cell.evaluation]
        pairs = [pair for i in self._middle if (pair := found[i].estimate(name))]
        if not pairs or len(pairs) < len(self._middle):
            return None
        return Estimate(*np.mean(pairs, axis=0).tolist())

    @property
    def mean_jobs(self) -> Figure:
        """Of the median seed."""
        found = self.cost if self.goal.is_mean else self.figure("mean_jobs")
        return Figure(*found) if found else Figure(None, None)

    @property
    def all_but_unstable(self) -> bool:
        """Whether the median seed is stable, but too far above the best policy for a percentage."""
        jobs = self.mean_jobs.mean_jobs
        return self.goal.is_mean and jobs is not None and all_but_unstable(jobs, self.least)

    def beside(self, other: "Row | None") -> str:
        """The mean jobs of both median seeds if either is all but unstable; otherwise empty."""
        if other is None or other is self or not (self.goal.is_mean and self.comparable(other)):
            return ""
        own, theirs = self.mean_jobs.mean_jobs, other.mean_jobs.mean_jobs
        return both_figures(own, theirs, self.least) if own and theirs else ""

    @property
    def costless(self) -> bool:
        """Whether the median seed's cost is zero, where differences are relative."""
        return not self.counts_misses and len(self.costs) > 0 and not self.median_run.any()

    def comparable(self, other: "Row") -> bool:
        """Whether a difference exists, with one method on both sides, as an anchored one has."""
        runs = {row.costs.shape[1] for row in (self, other) if np.isfinite(row.costs).any()}
        return not (self.costless or other.costless) and (bool(self.anchor) or len(runs) < 2)

    def against(self, other: "Row | None") -> Difference | None:
        """The difference of the mean over seeds from another policy, if both are sound."""
        if other is None or other is self or not (self.sound and other.sound):
            return None
        if not self.comparable(other):
            return None
        return self._difference(self.costs, other.costs)

    def median_against(self, other: "Row | None") -> Difference | None:
        """That of the median seed, which is infinite if that seed is unstable."""
        if other is None or other.cost is None or not (len(self.costs) and self.comparable(other)):
            return None
        if self.cost is None:
            return Difference(math.inf, 0.0, 0.0)
        return self._difference(self.median_run, other.median_run)

    def _difference(self, costs: Floats, reference: Floats) -> Difference:
        return (plain_difference if self.counts_misses else relative_difference)(costs, reference)

    def gaps_of(self, costs: Floats) -> Floats:
        """How far each of these costs is above the median seed's, in the measure of ``against``."""
        own = self.median_run.mean()
        return costs - own if self.counts_misses else costs / own - 1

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
