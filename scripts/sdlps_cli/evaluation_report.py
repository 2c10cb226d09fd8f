"""What ``sdlps evaluate`` says of a policy, or of two and their differences."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sdlps_cli import console
from sdlps_cli.formatting import (
    MEMORY_FIGURES,
    MISS_FIGURES,
    both_figures,
    is_share,
    share_text,
    training_text,
    with_interval,
)
from sdlps_cli.short_logs import is_rough, is_undecided, replayed, short_log_advice
from sdlps_gym import Estimate, Evaluation, Scenario, paired_difference
from sdlps_gym.policies.resolving import Resolved

_TIMES = {
    "mean_jobs": "Mean jobs",
    "mean_sojourn": "Mean sojourn time",
    "p95_sojourn": "95th percentile",
    "p99_sojourn": "99th percentile",
}


class Entry(NamedTuple):
    """A policy under the user's name for it, what was found, and how any agent was trained."""

    name: str
    policy: Resolved
    found: Evaluation
    training: dict[str, Any] | None

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON."""
        fields = {"policy": self.name, "policy_note": self.policy.note} | self.found.to_dict()
        del fields["replicates"]
        return fields | {"training": self.training}


class Report:
    """The figures of one entry or two. The scenario's cost comes first."""

    def __init__(self, scenario: Scenario, entries: Sequence[Entry]) -> None:
        self.scenario, self.entries, cost = scenario, entries, scenario.cost
        self._cost = cost.name[0].upper() + cost.name[1:]
        misses, memory = (
            {figure: heading for heading, figure in each.items()}
            for each in (MISS_FIGURES, MEMORY_FIGURES)
        )
        own = {} if cost.is_mean or cost.counts_misses else {"cost": self._cost}
        first = misses if cost.counts_misses else own
        self._headings = first | _TIMES | memory | misses
        found = [entry.found for entry in entries]
        self._differences: dict[str, Estimate] = {}
        if len(found) == 2:
            self._differences = {
                figure: paired_difference(found[0], found[1], figure)
                for figure in ("cost", *self._headings)
                if all(each.estimate(figure) for each in found)
            }

        replays = [each for each in found if each.method == "replay" and each.stable]
        # A difference of two shares is weighed against the whole.
        self._least = 1.0 if cost.is_share else min((e.cost or 0.0 for e in replays), default=0.0)
        difference = self._differences.get("cost")
        self._undecided = bool(replays and difference and is_undecided(*difference, self._least))
        estimates = (each.estimate(figure) for each in replays for figure in _TIMES)
        self._short = self._undecided or any(
            is_rough(each.half_width, each.value) for each in estimates if each
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON."""
        about = {"scenario": self.scenario.name, "objective": self.scenario.cost.kind}
        fields = about | self.entries[0].to_dict()
        if len(self.entries) == 2:
            differences = {name: each._asdict() for name, each in self._differences.items()}
            fields |= {"against": self.entries[1].to_dict(), "difference": differences.get("cost")}
            fields["differences"] = differences
        return fields | {"log_too_short": self._short}

    def show(self) -> None:
        """Print a table for each policy, and how two compare."""
        for entry in self.entries:
            self._show_entry(entry)
        if self._differences:
            self._show_differences(*self.entries)
        if self._short:
            console.say(short_log_advice(self._undecided))

    def _text(self, figure: str, estimate: Estimate, found: Evaluation) -> str:
        """A figure or a difference, of about the size that ``found`` has."""
        if self.scenario.cost.is_share if figure == "cost" else is_share(figure):
            return share_text(*estimate)
        if found.method == "replay" and (size := found.estimate(figure)):
            return replayed(*estimate, size.value)
        return with_interval(*estimate)

    def _show_entry(self, entry: Entry) -> None:
        found, exact = entry.found, entry.found.method == "exact"
        title = f"{entry.name} on {self.scenario.name} (method: {found.method})"
        notes = [entry.policy.note, found.note]
        if found.stable:
            rows = [
                (heading, self._text(figure, estimate, found))
                for figure, heading in self._headings.items()
                if (estimate := found.estimate(figure))
            ]
            if found.cut_short is not None:
                rows.append(("Jobs cut short to fit", f"{found.cut_short:,} of {found.jobs:,}"))
            console.print_table(("", "Value" if exact else "Value ± 95%"), rows, title=title)
            notes.append("For percentiles, use --method simulate." if exact else "")
            if found.missed is not None:
                notes.append(
                    "Goodput is answers in time per unit time. Times are of answered jobs."
                )
        else:
            console.say(f"{title}: unstable.")
        if any(notes):
            console.say(" ".join(filter(None, notes)))
        if entry.training:
            console.say(training_text(entry.training))

    def _show_differences(self, first: Entry, second: Entry) -> None:
        cost, difference = self.scenario.cost, self._differences["cost"]
        pair = f"{first.name} minus {second.name}"
        if cost.is_mean and (both := both_figures(first.found.cost or 0, second.found.cost or 0)):
            console.say(f"{first.name} has {both} for {second.name}.")
            return
        rows = [
            (heading, self._text(figure, self._differences[figure], first.found))
            for figure, heading in list(self._headings.items())[1:]
            if figure in self._differences
        ]
        console.print_table(("", "Difference"), rows, title=pair)
        if cost.is_share:
            text = share_text(*difference)
        else:
            text = (
                replayed(*difference, self._least)
                if self._undecided
                else with_interval(*difference)
            )
        console.say(f"{'Share missed' if cost.counts_misses else self._cost}, {pair}: {text}")
