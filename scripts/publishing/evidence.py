"""The published results of every experiment, and the parts of them that are shown."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from sdlps_cli.benchmark import Results, summarise
from sdlps_cli.kinds import read_any
from sdlps_cli.live.results import Comparison as LiveResults
from sdlps_cli.results.rows import Row
from sdlps_cli.results.summary import Comparison
from sdlps_cli.unseen import UnseenResults

ROOT = Path(__file__).parents[2]
BENCHMARKS = "full", "goodput", "tail", "llm"
SERVERS = UNSEEN, OVERLOAD = "unseen", "overload"
"""The suites that are published: those of scenarios, and those of random servers."""
BUILT_IN = "unseen-built-in"
WORKLOADS = "conflicts", "scans"
"""Those of ``make live`` that miss no request."""
LIVE = *WORKLOADS, "surge", "stand-in"

STATIC = "best static"
"""Stands for the label of whichever static level is best on a scenario."""
NO_LIMIT, WATERMARK = "static:256", "watermark-tuned"
"""Labels of the suite ``llm``."""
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


@dataclass
class Benchmark:
    """The results of a suite of scenarios, by name."""

    results: Results

    @cached_property
    def scenarios(self) -> dict[str, Comparison]:
        """The comparison on each."""
        return {each.scenario: each for each in summarise(self.results).comparisons}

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


def stored_file(name: str) -> Path:
    """Where the results of this suite or live run are published."""
    stem = "results" if name == "full" else f"live-{name}" if name in LIVE else name
    return ROOT / "docs" / "results" / f"{stem}.json"


@dataclass
class Evidence:
    """The results of each experiment. One that may be None, or a live run, may be unpublished."""

    full: Benchmark
    goodput: Benchmark | None
    tail: Benchmark | None
    llm: Benchmark | None
    unseen: UnseenResults
    built_in: UnseenResults
    overload: UnseenResults | None
    live: dict[str, LiveResults]

    @classmethod
    def read(cls) -> Self:
        """What is published."""

        def read(name: str, needed: bool = False) -> Any:
            path = stored_file(name)
            return read_any(path) if needed or path.exists() else None

        return cls(
            Benchmark(read("full", needed=True)),
            (goodput := read("goodput")) and Benchmark(goodput),
            (tail := read("tail")) and Benchmark(tail),
            (llm := read("llm")) and Benchmark(llm),
            read(UNSEEN, needed=True),
            read(BUILT_IN, needed=True),
            read(OVERLOAD),
            {name: found for name in LIVE if (found := read(name, needed=name in WORKLOADS))},
        )
