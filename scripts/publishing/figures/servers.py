"""Figures of the suites of random servers."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.stats import binomtest

from sdlps_cli.report.formats import Table
from sdlps_cli.unseen import UnseenResults
from sdlps_cli.unseen.records import PolicyRecord
from sdlps_cli.unseen.statistics import Interval, Share, Spread, geometric_mean, quantile, spread
from sdlps_cli.unseen.tables import (
    ALL,
    failed_on,
    interval_text,
    near_on,
    score_text,
    shown_policies,
)
from sdlps_gym import InputError
from sdlps_gym.arrays import Floats

_PRODUCTS = "aimd", "vegas", "gradient", "envoy", "failsafe", "mongodb"


class Paired(NamedTuple):
    """A policy's score over a rival's on the same servers, with 95% intervals.

    ``wins`` are the servers on which it is better, and ``p_value`` is the sign test's.
    ``ratio`` is the geometric mean, which leaves out those where either scores 0 or infinity.
    """

    median: Interval
    ratio: Interval
    left_out: int
    wins: int
    ties: int
    losses: int
    p_value: float


@dataclass
class Servers:
    """Figures of a suite of random servers. A ``kind`` is one of its sets, or by default all."""

    results: UnseenResults

    @property
    def names(self) -> list[str]:
        """Of the policies that ran, and of the best static level."""
        return [each.name for each in shown_policies(self.results)]

    @property
    def production(self) -> list[str]:
        """The limiters among them that follow a real product."""
        return [name for name in self.names if name.partition("-")[0] in _PRODUCTS]

    def _record(self, name: str, kind: str) -> PolicyRecord:
        policies = {each.name: each for each in shown_policies(self.results)}
        if name not in policies or not self.results.names_in(kind):
            raise InputError(f"{name} did not run on {kind or 'any set'} of {self.results.suite}")
        return policies[name]

    def scores(self, name: str, kind: str = ALL) -> Floats:
        """A policy's score on each server of a set, in the order of their seeds."""
        return self.results.scores_on(self._record(name, kind), kind)

    def spread(self, name: str, kind: str = ALL) -> Spread:
        """Its median, its worse tenth, and its worst score."""
        return spread(self.scores(name, kind), self.results.score.higher_is_better)

    def near(self, name: str, kind: str = ALL) -> Share:
        """The servers on which it is within ``NEAR`` of the best level, or better."""
        return near_on(self.results, self._record(name, kind), kind)

    def failed(self, name: str, kind: str = ALL) -> Share:
        """The servers on which it diverged, or under overload answered under half as many."""
        return failed_on(self.results, self._record(name, kind), kind)

    def best_production(self, kind: str = ALL) -> str:
        """The production limiter that is near on the most servers of this set."""
        return max(self.production, key=lambda name: self.near(name, kind).servers)

    def paired(self, name: str, rival: str, kind: str = ALL) -> Paired:
        """A policy against a rival, server by server."""
        higher = self.results.score.higher_is_better
        own, theirs = self.scores(name, kind), self.scores(rival, kind)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(own == theirs, 1.0, own / theirs)
        both = np.isfinite(own + theirs) & (np.minimum(own, theirs) > 0)
        if both.sum() < 2:
            raise InputError(f"{name} and {rival} have too few scores in common on {kind}")
        above, below = int((ratios > 1).sum()), int((ratios < 1).sum())
        wins, losses = (above, below) if higher else (below, above)
        return Paired(
            median=quantile(ratios, 0.5),
            ratio=geometric_mean(ratios[both]),
            left_out=int((~both).sum()),
            wins=wins,
            ties=len(ratios) - wins - losses,
            losses=losses,
            p_value=float(binomtest(wins, wins + losses).pvalue) if wins + losses else 1.0,
        )


def built_in_table(results: UnseenResults) -> Table:
    """The first policy's scores on each built-in scenario, over its seeds."""
    scores = defaultdict(list)
    for label, score in results.scores_by_server(results.policies[0]).items():
        scores[results.servers[label].description].append(score)
    rows = [
        [name, interval_text(geometric_mean(np.array(own))), score_text(max(own))]
        for name, own in scores.items()
    ]
    title = f"Its scores on the built-in scenarios, over {min(map(len, scores.values()))} seeds"
    return Table(title, ["Scenario", "Geometric mean", "Worst"], rows)
