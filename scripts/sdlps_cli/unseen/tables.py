"""The suite's figures as tables of text, and as plain data."""

import math
from typing import Any

import numpy as np

from sdlps_cli.formatting import observations
from sdlps_cli.report.tables import Table
from sdlps_cli.unseen.records import TUNING, UnseenResults
from sdlps_cli.unseen.statistics import FAILURE, Interval, spread

KINDS = {"fixed": False, "changing": True}
_BLINDED = (
    "The workload proxy holds the moments of the size. No built-in limiter reads it. Any other "
    "policy is shown Z + Q in its place, unless this table says that it is told of them."
)
_NOT_BLINDED = (
    "No built-in limiter reads more than this table says. Any other policy may have learned of the "
    "server from the workload proxy, from its features or from a default interval."
)


def score_text(score: float) -> str:
    """A score, with more places where it is near one."""
    if math.isinf(score):
        return "∞"
    return f"{score:,.{3 if score < 2 else 1 if score < 100 else 0}f}"


def interval_text(figure: Interval) -> str:
    """A figure with its interval."""
    value, low, high = map(score_text, figure)
    return value if math.isinf(figure.low) else f"{value} ({low} to {high})"


def score_table(results: UnseenResults, kind: str) -> Table:
    """Each policy's distribution over the servers of one kind."""
    rows, notes, count = [], [], 0
    for policy in results.policies:
        scores = results.scores(policy, KINDS[kind])
        found, count = spread(scores), len(scores)
        figures = map(interval_text, (found.median, found.nine_in_ten, found.geometric_mean))
        rows.append([policy.name, *figures, score_text(found.worst), str(found.failures)])
        if unmade := np.isinf(scores).sum():
            notes.append(f"{policy.name} cannot be made for {unmade} of them, and scores ∞ there.")
    headings = ["Policy", "Median", "Nine in ten", "Geometric mean", "Worst", f"Above {FAILURE:g}"]
    return Table(f"Scores on {count} {kind} servers", headings, rows, notes)


def knowledge_table(results: UnseenResults) -> Table:
    """What each policy was told and what it saw, and what the figures mean."""
    rows = [[each.name, each.told, observations(each.features)] for each in results.policies]
    notes = [
        f"A score is the mean number of jobs while the first {results.jobs:,} arrive, from an "
        "empty server, over that of the best static level in hindsight on the same jobs. Lower is "
        "better. Brackets hold 95% intervals over servers.",
        _BLINDED if results.blinded else _NOT_BLINDED,
    ]
    if results.suite == TUNING:
        notes.append("These servers are for tuning. Report the figures of the suite unseen.")
    return Table(
        "What each policy knows", ["Policy", "Is told", "Observes"], rows, notes, (0, 1, 2)
    )


def all_tables(results: UnseenResults) -> list[Table]:
    """The tables of the report."""
    return [*(score_table(results, kind) for kind in KINDS), knowledge_table(results)]


def summary_data(results: UnseenResults) -> list[dict[str, Any]]:
    """The figures of the tables, for JSON. None stands for an infinite one."""
    return [
        {"policy": policy.name, "told": policy.told, "features": policy.features}
        | {kind: _plain(spread(results.scores(policy, flag))) for kind, flag in KINDS.items()}
        for policy in results.policies
    ]


def _plain(figure: Any) -> Any:
    if isinstance(figure, tuple):
        return {name: _plain(part) for name, part in figure._asdict().items()}  # type: ignore[attr-defined]
    return None if math.isinf(figure) else figure
