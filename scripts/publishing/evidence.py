"""The published results of the three experiments, and the parts of them that are shown."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

from sdlps_cli.benchmark import Results, read_results, summarise
from sdlps_cli.live import results as live
from sdlps_cli.results.rows import Row
from sdlps_cli.results.summary import Comparison
from sdlps_cli.unseen import UnseenResults, read_unseen

ROOT = Path(__file__).parents[2]
RESULTS = "docs/results/results.json"
WORKLOADS = "conflicts", "scans"
"""Those of ``make live``."""

STATIC = "best static"
"""Stands for the label of whichever static level is best on a scenario."""
CHANGING = "shifting-mix", "cold-cache"
LIMITERS = {
    "AIMD": ("aimd-untuned", "aimd"),
    "Vegas": ("vegas-untuned", "vegas"),
    "Gradient": ("gradient-untuned", "gradient"),
    "Envoy": ("envoy", "envoy-tuned"),
    "MongoDB": ("mongodb", "mongodb-tuned"),
    "Hill-climber": ("hill-climber", "hill-climber-tuned"),
}
"""The labels of each limiter, untuned and tuned."""
PRODUCTION = [labels[0] for name, labels in LIMITERS.items() if name != "Hill-climber"]
"""The untuned limiters that follow a real product."""
NEAR = 0.1
"""A policy is near the best static level if it has at most this share more jobs."""


@dataclass
class Evidence:
    """The full suite, the random servers, and the workloads on PostgreSQL."""

    full: Results
    unseen: UnseenResults
    workloads: list[live.Comparison]

    @classmethod
    def read(cls, full: Results | None = None) -> Self:
        """What is published, with ``full`` in place of its full suite if given."""
        folder = (ROOT / RESULTS).parent
        return cls(
            full or read_results(ROOT / RESULTS),
            read_unseen(folder / "unseen.json"),
            [live.read_comparison(folder / f"live-{name}.json") for name in WORKLOADS],
        )

    @cached_property
    def scenarios(self) -> dict[str, Comparison]:
        """Those of the full suite, by name."""
        return {each.scenario: each for each in summarise(self.full).comparisons}

    @property
    def paper(self) -> list[str]:
        """The paper's cases."""
        return [name for name in self.scenarios if name.startswith("paper-")]

    @property
    def fixed(self) -> list[str]:
        """The servers that have one curve."""
        return [name for name in self.scenarios if name not in CHANGING]

    def row(self, label: str, scenario: str) -> Row | None:
        """A policy on a scenario, if it ran. The label may also be ``STATIC``."""
        if (each := self.scenarios.get(scenario)) is None:
            return None
        return each.best_static if label == STATIC else each.row(label)
