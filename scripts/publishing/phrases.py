"""The figures, verdicts and tables that the pages' templates ask for, as text."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from publishing.evidence import LIMITERS, PPO, SAC, SEARCH, Evidence, learner
from sdlps_cli.formatting import percent, significant
from sdlps_cli.report import tables
from sdlps_cli.results.records import HELD, Training
from sdlps_cli.results.rows import Row
from sdlps_cli.results.summary import Comparison, beats

_MISSING = "not run"
_VERDICTS = {
    "yes": "wins",
    "tie": "ties",
    "undecided": "is undecided",
    "no": "loses",
    "too few seeds": "has too few seeds",
}
_STOCK = {
    "PPO": PPO,
    "PPO, held": PPO + HELD,
    "SAC": SAC,
    "SAC, held": SAC + HELD,
    "Search": SEARCH,
}


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = headings, ["---"] * len(headings), *rows
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))


def _names(scenarios: Iterable[Comparison]) -> str:
    return _listed([f"`{each.scenario}`" for each in scenarios])


def _span(values: Sequence[float], form: str) -> str:
    if not values:
        return _MISSING
    return " to ".join(dict.fromkeys(f"{end:{form}}" for end in (min(values), max(values))))


def _millions(count: float) -> str:
    return f"{significant(count / 1e6, 2)} million"


def _seed_gaps(row: Row | None, other: Row | None) -> str:
    """The median seed against another policy and, where figures are exact, the worst."""
    if row is None or other is None:
        return _MISSING
    median = tables.median_versus(row, other) or "failed"
    if row.too_few_seeds:
        return f"{median} (too few seeds)"
    if not row.sound:
        return f"{median} ({tables.seeds(row)})"
    if len(row.cells) > 1 and row.method == "exact" and not row.beside(other):
        return f"{median} ({percent(row.costs.max() / other.costs.mean() - 1)})"
    return median


@dataclass
class Phrases:
    """Each method reads the evidence. An agent that did not run is left out, or said to be."""

    evidence: Evidence

    def tally(self, label: str, scenarios: Sequence[Comparison], rival: str = "best_static") -> str:
        """How often an agent beats a rival, which is an attribute of a ``Comparison``."""
        found = [beats(row, getattr(c, rival)) for c in scenarios if (row := learner(c, label))]
        parts = [
            f"{words} on {found.count(key)}" for key, words in _VERDICTS.items() if key in found
        ]
        if not parts:
            return f"was {_MISSING}"
        return _listed([f"{parts[0]} of {len(found)}", *parts[1:]])

    def gaps(self, label: str) -> str:
        """The range of the median seed's gaps to the optimum, on the paper's cases."""
        found = (each.median_gap(row) for each in self.evidence.paper if (row := each.row(label)))
        return _span([gap.value for gap in found if gap], ".1%").replace("inf%", "unstable")

    def exact_table(self) -> str:
        """The stock learners' gaps to the optimum."""
        rows = []
        for each in self.evidence.paper:
            own = each.best_static, *(learner(each, label) for label in _STOCK.values())
            rows.append((each.scenario, *(_seed_gaps(row, each.optimum) for row in own)))
        return _table(("Scenario", "Best static level", *_STOCK), rows)

    def harder_table(self) -> str:
        """The stock learners against the best static level, where there is no optimum."""
        rows = [
            (
                c.scenario,
                *(_seed_gaps(learner(c, label), c.best_static) for label in _STOCK.values()),
            )
            for c in self.evidence.harder
        ]
        return _table(("Scenario", *_STOCK), rows)

    def events_table(self) -> str:
        """The events that a seed learned from. Scenarios with the same figures share a row."""
        groups: dict[tuple[str, ...], list[str]] = defaultdict(list)
        for each in self.evidence.paper + self.evidence.harder:
            runs = (row and row.training for row in (learner(each, a) for a in (PPO, SAC, SEARCH)))
            groups[tuple(_millions(r.events) if r else _MISSING for r in runs)].append(
                each.scenario
            )
        rows = ((", ".join(names), *events) for events, names in groups.items())
        return _table(("Scenarios", "PPO", "SAC", "Search"), rows)

    def near(self, changing: bool) -> str:
        """On how many random servers the self-tuning limiter is near the best static level."""
        return "{} of {}".format(*self.evidence.near("self-tuning", changing))

    def rivals_near(self, changing: bool) -> int | str:
        """The most on which any usual limiter is, untuned."""
        usual = {labels[0] for labels in LIMITERS.values()}
        ran = usual.intersection(each.name for each in self.evidence.unseen.policies)
        return max((self.evidence.near(name, changing)[0] for name in ran), default=_MISSING)

    def _live_ratios(self) -> list[float]:
        return [
            measured.value / trial.predicted.value
            for trial in chain(*(each.trials for each in self.evidence.workloads))
            if trial.predicted and (measured := trial.measured())
        ]

    def live_span(self) -> str:
        """The least and the greatest measured time over the predicted one."""
        return _span(self._live_ratios(), ".2g")

    def live_within(self, factor: float) -> str:
        """How many of the finite predictions were within this factor."""
        ratios = self._live_ratios()
        return f"{sum(1 / factor <= ratio <= factor for ratio in ratios)} of {len(ratios)}"

    def live_winners(self) -> str:
        """How many policies were shown to beat the simulator's pick, which is the first trial."""
        ratios = [t.over(w.trials[0]) for w in self.evidence.workloads for t in w.trials[1:]]
        winners = sum(ratio.value + ratio.half_width < 1 for ratio in ratios if ratio)
        return f"{winners or 'none'} of {len(ratios)}"

    def widest_win(self, label: str) -> str:
        """The most that an agent is shown to save on the best classical policy, and where."""
        savings = [
            (-found.value, each.scenario)
            for each in self.evidence.fixed
            if (row := each.row(label))
            and each.beats_theory(row) == "yes"
            and (found := row.against(each.best_classical))
        ]
        return "{:.1%}, on `{}`".format(*max(savings)) if savings else "nothing"

    def static_verdicts(self) -> str:
        """Where a static level is enough, where that is open, and how often it is not."""
        yes, open_, no = (
            [each for each in self.evidence.fixed if each.static_is_enough is answer]
            for answer in (True, None, False)
        )
        text = (
            f"It is enough on {_names(yes) or 'none'}, and not enough on {len(no)} of these "
            f"{len(self.evidence.fixed)} scenarios."
        )
        return text + f"\nNothing is proven on {_names(open_)}." * bool(open_)

    def changing(self, label: str) -> str:
        """A policy against the best static level on each changing server."""
        texts = []
        for each in self.evidence.changing:
            if row := each.row(label):
                text = tables.versus(row, each.best_static) or tables.trouble(row)
                texts.append(text + " (too few seeds)" * row.too_few_seeds)
            else:
                texts.append(_MISSING)
        return _listed(texts)

    def limiters_that_win(self) -> str:
        """How many runs of the usual limiters beat the best static level on a changing server."""
        found = [
            beats(row, each.best_static)
            for each in self.evidence.changing
            for label in chain(*LIMITERS.values())
            if (row := each.row(label))
        ]
        return f"{found.count('yes') or 'none'} of {len(found)}"

    def _runs(self, label: str) -> list[Training]:
        return [c.training for c in self.evidence.full.cells if c.policy == label and c.training]

    def training(self, label: str) -> str:
        """Three cells of a table: an agent's seeds, and the median steps and seconds of one."""
        if not (runs := self._runs(label)):
            return f"{_MISSING} | |"
        seeds = [len(row.cells) for each in self.evidence.scenarios if (row := each.row(label))]
        steps, seconds = np.median([(run.steps, run.seconds) for run in runs], axis=0)
        return f"{_span(seeds, 'd')} | {_millions(steps)} | {seconds:.0f}"

    def steps_ratio(self, label: str, other: str) -> str:
        """One agent's median steps over another's."""
        own, theirs = ([run.steps for run in self._runs(name)] for name in (label, other))
        return significant(np.median(own) / np.median(theirs), 2) if own and theirs else _MISSING

    def training_hours(self) -> str:
        """The processor time of all training. A held row repeats its agent's."""
        cells = (cell for cell in self.evidence.full.cells if not cell.policy.endswith(HELD))
        return f"{sum(cell.training_seconds or 0 for cell in cells) / 3600:.1f}"
