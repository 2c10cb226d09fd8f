"""The published results of the three experiments, and the parts of them that are shown."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

from sdlps_cli.benchmark import Results, read_results, summarise
from sdlps_cli.live import results as live
from sdlps_cli.results.records import HELD
from sdlps_cli.results.rows import Row
from sdlps_cli.results.summary import Comparison
from sdlps_cli.unseen import UnseenResults, read_unseen

ROOT = Path(__file__).parents[2]
RESULTS = "docs/results/results.json"
WORKLOADS = "conflicts", "scans"
"""Those of ``make live``."""

PPO, SAC, SEARCH = "ppo-interval", "sac-interval", "ars"
LIMITERS = {
    "AIMD": ("aimd-untuned", "aimd"),
    "Vegas": ("vegas-untuned", "vegas"),
    "Gradient": ("gradient-untuned", "gradient"),
    "Envoy": ("envoy", "envoy-tuned"),
    "MongoDB": ("mongodb", "mongodb-tuned"),
    "Hill-climber": ("hill-climber", "hill-climber-tuned"),
}
"""The labels of each usual limiter, untuned and tuned."""
NEAR = 0.1
"""A policy is near the best static level if it has at most this share more jobs."""

_CHANGING = "shifting-mix", "cold-cache"


def learner(each: Comparison, label: str) -> Row | None:
    """The row of this learner. On a changing server, that is the one that sees the speed."""
    name = label.removesuffix(HELD)
    return each.row(name + "-speed" * (each.scenario in _CHANGING) + label[len(name) :])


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
    def scenarios(self) -> list[Comparison]:
        """All those of the full suite."""
        return summarise(self.full).comparisons

    def named(self, names: Iterable[str]) -> list[Comparison]:
        """Those of these scenarios that ran."""
        return [each for name in names for each in self.scenarios if each.scenario == name]

    @property
    def paper(self) -> list[Comparison]:
        """The paper's cases."""
        return [each for each in self.scenarios if each.scenario.startswith("paper-")]

    @property
    def harder(self) -> list[Comparison]:
        """The scenarios without an exact optimum on which the stock learners are tried."""
        return self.named(("bursty", "shifting-mix"))

    @property
    def changing(self) -> list[Comparison]:
        """The servers whose curve changes."""
        return self.named(_CHANGING)

    @property
    def fixed(self) -> list[Comparison]:
        """The servers that have one curve."""
        return [each for each in self.scenarios if each.scenario not in _CHANGING]

    def near(self, policy: str, changing: bool) -> tuple[int, int]:
        """The random servers on which it is near the best static level or better, and all."""
        record = next(each for each in self.unseen.policies if each.name == policy)
        scores = self.unseen.scores(record, changing)
        return int((scores <= 1 + NEAR).sum()), len(scores)
