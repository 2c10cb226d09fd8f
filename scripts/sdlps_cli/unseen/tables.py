"""A suite's figures as tables of text, and as plain data."""

import math
from typing import Any

from sdlps_cli.formatting import observations
from sdlps_cli.report.formats import Table
from sdlps_cli.unseen.entrants import EVERYTHING, NO_LIMIT
from sdlps_cli.unseen.records import PolicyRecord, UnseenResults
from sdlps_cli.unseen.servers import OUTSIDE, SERVER_KINDS
from sdlps_cli.unseen.statistics import FAILURE, Interval, Spread, spread
from sdlps_cli.unseen.suites import FOR_TUNING
from sdlps_gym.scenarios.random_servers import LEVELS

HINDSIGHT = "best static level"

_OTHER_LEVELS = (
    f"Their highest levels are not {LEVELS}. A policy is made for each server's own, or for "
    f"{LEVELS} if it cannot be, and any level above the server's highest counts as that. "
    f"{NO_LIMIT} is always the highest: no limit at all."
)
_OBJECTIVE = (
    "Every policy is told that misses count. None is told the deadline or the line, unless it is "
    f"told {EVERYTHING}. A job that is still there at the end counts as missed."
)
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
    return value if math.isinf(figure.low) or not figure.high else f"{value} ({low} to {high})"


def shown_policies(results: UnseenResults) -> list[PolicyRecord]:
    """The entrants; and where lines compete, the best static level under each, in hindsight."""
    if results.objective == "jobs":
        return results.policies
    missed = {name: server.missed for name, server in results.servers.items()}
    told = "every job, in hindsight"
    return [*results.policies, PolicyRecord(name=HINDSIGHT, identity="", told=told, missed=missed)]


def spread_on(results: UnseenResults, policy: PolicyRecord, kind: str) -> Spread:
    """A policy's distribution over the servers of one kind."""
    return spread(results.scores_on(policy, kind), results.score.higher_is_better)


def score_table(results: UnseenResults, kind: str) -> Table:
    """Each policy's distribution over the servers of one kind."""
    rows, notes = [], [_OTHER_LEVELS] if kind == OUTSIDE else []
    names = [name for name, server in results.servers.items() if server.kind == kind]
    for policy in shown_policies(results):
        found = spread_on(results, policy, kind)
        figures = map(interval_text, (found.median, found.nine_in_ten, found.geometric_mean))
        worst = score_text(found.worst)
        rows.append([policy.name, *figures, worst, str(found.failures)])
        if unmade := sum(results.cost(policy).get(name) is None for name in names):
            notes.append(
                f"{policy.name} cannot be made for {unmade} of them, and scores {worst} there."
            )
    failed = f"Below {1 / FAILURE:g}" if results.score.higher_is_better else f"Above {FAILURE:g}"
    headings = ["Policy", "Median", "Nine in ten", "Geometric mean", "Worst", failed]
    return Table(f"Scores on {len(names)} {SERVER_KINDS[kind].title}", headings, rows, notes)


def knowledge_table(results: UnseenResults) -> Table:
    """What each policy was told and what it saw, and what the figures mean."""
    rows = [[each.name, each.told, observations(each.features)] for each in shown_policies(results)]
    score = results.score
    notes = [
        f"A score is {score.meaning.format(jobs=results.jobs)} of {score.yardstick} on the same "
        f"jobs. {'Higher' if score.higher_is_better else 'Lower'} is better. Brackets hold 95% "
        "intervals over servers.",
        _BLINDED if results.blinded else _NOT_BLINDED,
    ]
    if results.objective == "missed":
        notes.append(_OBJECTIVE)
    if (reported := results.suite.removesuffix(FOR_TUNING)) != results.suite:
        notes.append(f"These servers are for tuning. Report the figures of the suite {reported}.")
    return Table(
        "What each policy knows", ["Policy", "Is told", "Observes"], rows, notes, (0, 1, 2)
    )


def all_tables(results: UnseenResults) -> list[Table]:
    """The tables of the report."""
    return [*(score_table(results, kind) for kind in results.kinds), knowledge_table(results)]


def summary_data(results: UnseenResults) -> list[dict[str, Any]]:
    """The figures of the tables, for JSON. None stands for an infinite one."""
    return [
        {"policy": policy.name, "told": policy.told, "features": policy.features}
        | {kind: _plain(spread_on(results, policy, kind)) for kind in results.kinds}
        for policy in shown_policies(results)
    ]


def _plain(figure: Any) -> Any:
    if isinstance(figure, tuple):
        return {name: _plain(part) for name, part in figure._asdict().items()}  # type: ignore[attr-defined]
    return None if math.isinf(figure) else figure
