"""Figures of the suites ``unseen`` and ``overload``."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.stats import binomtest

from publishing.evidence import NEAR
from sdlps_cli.report.formats import Table
from sdlps_cli.unseen import UnseenResults
from sdlps_cli.unseen.servers import FIXED
from sdlps_cli.unseen.statistics import Interval, Spread, geometric_mean, quantile, spread
from sdlps_cli.unseen.tables import interval_text, score_table, score_text, shown_policies
from sdlps_gym import InputError
from sdlps_gym.arrays import Floats
from sdlps_gym.scenarios.random_servers import LEVELS


class Near(NamedTuple):
    """On how many servers a policy is near the best static level, and the share's 95% interval."""

    name: str
    servers: int
    total: int
    low: float
    high: float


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
    """Figures of a suite of random servers. A ``kind`` is one of its sets."""

    results: UnseenResults

    @property
    def names(self) -> list[str]:
        """Of the policies that ran."""
        return [each.name for each in self.results.policies]

    @property
    def guesses(self) -> list[str]:
        """The fixed levels among them, but for the highest, which is no limit at all."""
        return [n for n in self.names if n.startswith("static:") and n != f"static:{LEVELS}"]

    @property
    def kinds(self) -> list[str]:
        """The sets that ran."""
        return self.results.kinds

    @property
    def tables(self) -> list[Table]:
        """The scores on each set."""
        return [score_table(self.results, kind) for kind in self.kinds]

    def scores(self, name: str, kind: str = FIXED) -> Floats:
        """A policy's score on each server of a set, in the order of their seeds."""
        policies = {each.name: each for each in shown_policies(self.results)}
        if name not in policies or kind not in self.kinds:
            raise InputError(f"{name} did not run on the set {kind} of {self.results.suite}")
        return self.results.scores_on(policies[name], kind)

    def spread(self, name: str, kind: str = FIXED) -> Spread:
        """Its median, nine in ten, geometric mean, worst score and failures."""
        return spread(self.scores(name, kind), self.results.score.higher_is_better)

    def ranked(self, names: Iterable[str], kind: str = FIXED) -> list[str]:
        """These policies by their nine-in-ten score, the best first."""
        return sorted(
            names,
            key=lambda name: self.spread(name, kind).nine_in_ten.value,
            reverse=self.results.score.higher_is_better,
        )

    def paired(self, name: str, rival: str, kind: str = FIXED, rival_kind: str = "") -> Paired:
        """A policy against a rival, which on ``overload`` may stand under another line."""
        higher = self.results.score.higher_is_better
        if rival_kind not in ("", kind) and not higher:
            raise InputError(f"the sets {kind} and {rival_kind} have different servers")
        own, theirs = self.scores(name, kind), self.scores(rival, rival_kind or kind)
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

    def near(self, name: str, kind: str = FIXED) -> Near:
        """The servers on which it is within ``NEAR`` of the best level, or better."""
        scores, higher = self.scores(name, kind), self.results.score.higher_is_better
        servers = int((scores >= 1 - NEAR if higher else scores <= 1 + NEAR).sum())
        return Near(name, servers, len(scores), *binomtest(servers, len(scores)).proportion_ci())

    def best(self, names: Iterable[str], kind: str = FIXED) -> Near:
        """That of the policy which is near on the most."""
        return max((self.near(name, kind) for name in names), key=lambda near: near.servers)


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
