"""What the cells add up to: the comparison of policies on each scenario, verdicts and a ranking."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from sdlps_cli.results.records import CellResult, Results, ScenarioRecord
from sdlps_cli.results.rows import Row
from sdlps_cli.results.statistics import TIE, Difference, interquartile_mean
from sdlps_cli.short_logs import is_undecided
from sdlps_gym import Cost, Evaluation
from sdlps_gym.arrays import Floats
from sdlps_gym.simulation.evaluation import cost_figures

ENOUGH = 0.01
"""A static level is enough when no policy can save this share of its cost."""
DIVERGED = 2.0
"""A seed has diverged when its cost is more than this many times the best static level's.

So it has at the square of this times the best baseline's. Where the cost is the share missed, it is
the best baseline that answers so many times as many in time.
"""

LearningVerdict = Literal["yes", "no", "tie", "undecided", "too few seeds"]
StaticVerdict = Literal["yes", "no", "nothing tried beat it", "undecided", "too few seeds"]


def _cheapest(rows: Iterable[Row | None]) -> Row | None:
    sound = (row for row in rows if row and row.sound)
    return min(sound, key=lambda row: row.costs.mean(), default=None)


def _ceiling(cost: float, counts_misses: bool) -> float:
    """Where a policy has diverged from one with this cost."""
    return 1 - (1 - cost) / DIVERGED if counts_misses else DIVERGED * cost


def beats(row: Row, rival: Row | None) -> LearningVerdict:
    """Whether a policy is better than a rival, as far as its seeds and their interval show."""
    return "too few seeds" if row.too_few_seeds else runs_beat(row, rival)


def runs_beat(row: Row, rival: Row | None) -> LearningVerdict:
    """The same of just these runs, however few."""
    found = row.against(rival)
    if row.diverged or (found and found.above(0)):
        return "no"
    if found is None:
        return "undecided"
    return "tie" if found.is_tie else "yes" if found.below(0) else "undecided"


@dataclass
class Comparison:
    """All policies on one scenario, with any exact values that its ``record`` holds."""

    scenario: str
    rows: list[Row]
    record: ScenarioRecord | None = None

    @property
    def cost(self) -> Cost:
        """What the policies should keep low."""
        return self.rows[0].goal

    @property
    def counts_misses(self) -> bool:
        """Whether the cost is the share of jobs missed."""
        return self.cost.counts_misses

    def row(self, policy: str) -> Row | None:
        """The row with this label, if it ran."""
        return next((row for row in self.rows if row.policy == policy), None)

    def baseline(self, name: str) -> Row | None:
        """The row of this baseline, if it ran."""
        return next((row for row in self.rows if row.baseline == name), None)

    @property
    def _baselines(self) -> list[Row]:
        return [row for row in self.rows if row.role == "baseline"]

    @property
    def optimum(self) -> Row | None:
        """The exact optimum, where there is one."""
        return _cheapest([self.baseline("optimal")])

    @cached_property
    def reference(self) -> Row | None:
        """Gaps are measured from the optimum, else the best baseline, else the best policy."""
        return self.optimum or _cheapest(self._baselines) or _cheapest(self.rows)

    @cached_property
    def best_static(self) -> Row | None:
        """The best static level: the exact best where that is known, else of those that ran."""
        statics = [row for row in self._baselines if row.baseline.startswith("static")]
        known = self.record and self.record.best_static
        if not known:
            return _cheapest(statics)
        if ran := _cheapest(row for row in statics if row.cells[0].level == known.level):
            return ran
        name = f"static:{known.level}"
        figures = cost_figures(self.cost, known.cost) | {"mean_jobs": known.mean_jobs}
        exact = Evaluation(method="exact", stable=True, half_width=0.0, **figures)
        place = {"scenario": self.scenario, "policy": name, "role": "baseline"}
        cell = {"evaluation": known.simulated or exact, "level": known.level}
        return replace(self.rows[0], policy=name, cells=[CellResult.model_validate(place | cell)])

    @cached_property
    def best_classical(self) -> Row | None:
        """The best baseline that ran, the optimum apart, or the best static level if better."""
        others = [row for row in self._baselines if row.baseline != "optimal"]
        return _cheapest([self.best_static, *others])

    @cached_property
    def best(self) -> Row | None:
        """The policy with the lowest mean, the optimum included."""
        return _cheapest(row for row in self.rows if row.role != "ablation")

    @property
    def surest_saver(self) -> Row | None:
        """Of the policies shown to beat the best static level, that whose interval ends lowest."""
        ends = [
            (found.value + found.half_width, place)
            for place, row in enumerate(self.rows)
            if row.role != "ablation"
            and not row.provisional
            and (found := row.against(self.best_static))
            and found.below(0)
        ]
        return self.rows[min(ends)[1]] if ends else None

    @property
    def leaders(self) -> list[Row]:
        """The best policy but for the optimum, then those that are not shown to be worse."""
        rows = [r for r in self.rows if r.role != "ablation" and r is not self.baseline("optimal")]
        if (first := _cheapest(rows)) is None:
            return []
        # A policy near instability has so wide an interval that it would tie with anything.
        ceiling = _ceiling(first.costs.mean(), self.counts_misses)
        near = [r for r in rows if r.sound and r.costs.mean() <= ceiling]
        close = [r for r in near if (gap := r.against(first)) and not gap.above(0)]
        unknown = [r for r in rows if (r.failed and not r.diverged) or not r.comparable(first)]
        return [first, *close, *(r for r in unknown if r is not first)]

    @property
    def has_incomparable_rows(self) -> bool:
        """Whether exact figures stand beside unanchored simulated ones, or a cost is zero."""
        return not all(row.comparable(other) for row in self.rows for other in self.rows)

    @property
    def too_few_seeds(self) -> bool:
        """Whether some agent in the running has too few seeds for any policy to be the winner."""
        return any(row.provisional for row in self.rows if row.role != "ablation")

    @property
    def winner(self) -> Row | None:
        """The policy, the optimum apart, that is shown to beat every other."""
        return self.leaders[0] if len(self.leaders) == 1 and not self.too_few_seeds else None

    @property
    def log_too_short(self) -> bool:
        """Whether a replay leaves it open if the best policy is better than some other."""
        replays = [row for row in self.rows if row.method == "replay" and row.role != "ablation"]
        gaps = (row.against(_cheapest(replays)) for row in replays)
        return any(is_undecided(gap.value, gap.simulation_half_width, 1) for gap in gaps if gap)

    def median_gap(self, row: Row) -> Difference | None:
        """Of the median seed from the reference."""
        return row.median_against(self.reference)

    def seed_gaps(self, row: Row) -> Floats:
        """Of each seed from the reference."""
        if self.reference is None or not row.comparable(self.reference):
            return np.zeros(0)
        return self.reference.gaps_of(row.costs.mean(1))

    @property
    def bound(self) -> float | None:
        """The lower bound on the cost, where there is one. No policy need attain it."""
        return self.record.bound if self.record else None

    @property
    def room(self) -> float | None:
        """The most that can be saved, as a share of the best static level's exact cost."""
        floor = self.optimum.costs.mean() if self.optimum else self.bound
        known = self.record and self.record.best_static
        if known and floor:
            return max(float(1 - floor / known.cost), 0.0)
        if (
            self.optimum and self.best_static and not self.best_static.costless
        ):  # Version 1 has only the levels that ran.
            return max(float(1 - self.optimum.costs.mean() / self.best_static.costs.mean()), 0.0)
        return None

    def share_of_room(self, row: Row) -> Difference | None:
        """What the policy saves on the best static level, as a share of the room."""
        found, room = row.against(self.best_static), self.room
        if found is None or room is None or room <= TIE:
            return None
        return Difference(-found.value / room + 0.0, *(width / room for width in found[1:]))

    def beats_theory(self, agent: Row) -> LearningVerdict:
        """Whether an agent is better than the best classical policy."""
        verdict = beats(agent, self.best_classical)
        if verdict in ("no", "too few seeds"):
            return verdict
        classical = [row for row in self._baselines if row.baseline != "optimal"]
        if agent.failed or any(row.failed or not row.comparable(agent) for row in classical):
            return "undecided"
        # With no best one, every classical policy that ran is unstable.
        return "yes" if classical and self.best_classical is None else verdict

    def learning_verdicts(self, uses_model: bool) -> dict[str, LearningVerdict]:
        """That answer for each agent whose training used the model, or for each that did not."""
        return {
            row.policy: self.beats_theory(row)
            for row in self.rows
            if row.role == "agent" and row.training and row.training.uses_model is uses_model
        }

    @property
    def own_verdicts(self) -> dict[str, LearningVerdict]:
        """That answer for each model of the user's own whose seeds are pooled."""
        return {row.policy: self.beats_theory(row) for row in self.rows if row.pooled}

    @property
    def static_verdict(self) -> StaticVerdict:
        """Whether the best static level is enough. Only an optimum or a bound can show that."""
        if self.room is not None and self.room < ENOUGH:
            return "yes"
        rivals = [row for row in self.rows if row.role != "ablation" and not row.provisional]
        savings = [saving for row in rivals if (saving := row.against(self.best_static))]
        if (self.optimum and self.room) or any(saving.below(-ENOUGH) for saving in savings):
            return "no"
        if self.too_few_seeds:
            return "too few seeds"
        doubt = any(row.failed for row in rivals) or any(saving.below(0) for saving in savings)
        doubt |= self.has_incomparable_rows
        return "undecided" if doubt or not savings else "nothing tried beat it"

    @property
    def static_is_enough(self) -> bool | None:
        """``static_verdict`` as true or false; None where nothing is proven."""
        return {"yes": True, "no": False}.get(self.static_verdict)


class Sweep(NamedTuple):
    """The scenario ``base`` with the number ``vary`` set to each of ``values``, in rising order."""

    base: str
    vary: str
    values: list[float]
    comparisons: list[Comparison]

    @property
    def counts_misses(self) -> bool:
        """Whether the cost is the share of jobs missed."""
        return self.comparisons[0].counts_misses

    @property
    def yardstick(self) -> str:
        """What gaps are measured from: one kind of policy, which every point has."""
        if all(each.optimum for each in self.comparisons):
            return "the optimum"
        static = all(each.best_static for each in self.comparisons)
        return "the best static level" if static else "the best baseline"

    @property
    def measure(self) -> str:
        """What a gap is, in words. A sweep may vary the cost itself."""
        names = {each.cost.name for each in self.comparisons}
        return f"{names.pop() if len(names) == 1 else 'cost'} relative to {self.yardstick}"

    @property
    def rows(self) -> list[Row]:
        """A row of each policy, but for the optimum and ablations."""
        rows = {row.policy: row for each in self.comparisons for row in each.rows}
        return [
            row for row in rows.values() if row.role != "ablation" and row.baseline != "optimal"
        ]

    def pairs(self, policy: str) -> list[tuple[Row | None, Row | None]]:
        """At each value, the policy and its yardstick."""
        static = self.yardstick == "the best static level"
        return [(c.row(policy), c.best_static if static else c.reference) for c in self.comparisons]

    def gaps(self, policy: str) -> list[Difference | None]:
        """At each value, the paired difference of the mean over seeds; None if any diverged.

        It is None too where either policy is all but unstable.
        """
        zero = Difference(0.0, 0.0, 0.0)
        return [
            None if not row or row.beside(other) else zero if row is other else row.against(other)
            for row, other in self.pairs(policy)
        ]


class Rank(NamedTuple):
    """A policy's interquartile mean gap across the ranked scenarios, with its 95% interval."""

    policy: str
    gap: float
    low: float
    high: float
    runs: int
    unstable: int
    diverged: int
    too_few_seeds: bool = False


class Summary(NamedTuple):
    """``ranking`` has the policies that ran without failure on all of ``ranked``, best first.

    Agents with too few seeds come after the rest.
    """

    comparisons: list[Comparison]
    ranking: list[Rank]

    @property
    def ranked(self) -> list[Comparison]:
        """So that gaps are of one kind: those with an optimum, or else those like the first."""
        first = self.comparisons[0]
        alike = [each for each in self.comparisons if each.counts_misses == first.counts_misses]
        return [each for each in self.comparisons if each.optimum] or alike

    @property
    def sweeps(self) -> list[Sweep]:
        """The scenarios that a suite made by varying a number, in their groups."""
        groups: dict[tuple[str, str], dict[float, Comparison]] = {}
        for each in self.comparisons:
            if point := each.record and each.record.sweep:
                groups.setdefault((point.base, point.vary), {})[point.value] = each
        return [
            Sweep(*key, sorted(points), [points[value] for value in sorted(points)])
            for key, points in groups.items()
        ]


def summarise(results: Results) -> Summary:
    """Compare a benchmark's policies on each scenario, and rank them over the scenarios."""
    summary = Summary([_compare(record, results.cells) for record in results.scenarios], [])
    references = [each.reference.median_run for each in summary.ranked if each.reference]
    # A share is moved so that its reference is one, which makes its relative gap a plain one.
    shifts = [(1 - each.mean()) * summary.ranked[0].counts_misses for each in references]
    references = [each + shift for each, shift in zip(references, shifts, strict=True)]
    for policy in dict.fromkeys(cell.policy for cell in results.cells if cell.role != "ablation"):
        rows = [row for each in summary.ranked if (row := each.row(policy)) and not row.failed]
        if len(rows) == len(references) == len(summary.ranked) and all(
            each.median_gap(row) for each, row in zip(summary.ranked, rows, strict=True)
        ):
            costs = [row.capped_costs + shift for row, shift in zip(rows, shifts, strict=True)]
            figures = interquartile_mean(costs, references)
            counts = np.sum([(len(row.cells), row.unstable, row.diverged) for row in rows], 0)
            rank = Rank(policy, *figures, *counts.tolist())
            summary.ranking.append(rank._replace(too_few_seeds=any(r.provisional for r in rows)))
    summary.ranking.sort(key=lambda rank: (rank.too_few_seeds, rank.gap))
    return summary


def _compare(record: ScenarioRecord, cells: list[CellResult]) -> Comparison:
    groups: dict[str, list[CellResult]] = {}
    for cell in cells:
        if cell.scenario == record.name:
            groups.setdefault(cell.policy, []).append(cell)
    known = record.best_static
    anchor = known if known and known.simulated and known.simulated.replicates else None
    rows = [Row(policy, group, anchor) for policy, group in groups.items()]
    if any((row.costs.mean(1) <= 0).any() for row in rows):
        anchor = None  # In a very short run, a difference can exceed the exact value itself.
    rows = [Row(name, own, anchor, goal=record.cost) for name, own in groups.items()]
    medians = [row.cost.value for row in rows if row.cost and row.cost.value]
    least, ceiling = min([*medians, known.cost if known else np.inf]), _divergence(rows, record)
    rows = [replace(row, least=least, ceiling=ceiling) for row in rows]
    return Comparison(record.name, rows, record)


def _divergence(rows: list[Row], record: ScenarioRecord) -> float:
    """The cost above which a seed has diverged. Falling short of a strong rival is not that."""
    misses, known = record.counts_misses, [record.best_static.cost] if record.best_static else []

    def lowest(among: Iterable[Row]) -> float:
        costs = (cost for row in among for cost in row.costs.mean(1) if cost > 0 or misses)
        return min([*costs, *known], default=np.inf)

    baselines = [row for row in rows if row.role == "baseline" and row.sound]
    best = lowest(baselines or rows)
    if misses:
        return _ceiling(best, misses)
    static = lowest(row for row in baselines if row.baseline.startswith("static"))
    return DIVERGED * min(static, DIVERGED * best)
