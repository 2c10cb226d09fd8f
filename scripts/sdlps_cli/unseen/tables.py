"""A suite's figures as tables of text, and as plain data."""

import math
from typing import Any

from sdlps_cli.formatting import observations
from sdlps_cli.report.formats import Table
from sdlps_cli.unseen.entrants import EVERYTHING, NO_LIMIT
from sdlps_cli.unseen.records import RUNAWAY, PolicyRecord, UnseenResults
from sdlps_cli.unseen.servers import OUTSIDE, SERVER_KINDS
from sdlps_cli.unseen.statistics import (
    FAILURE,
    NEAR,
    Interval,
    Share,
    Spread,
    is_near,
    share_of,
    spread,
)
from sdlps_cli.unseen.suites import SERVERS, SUITES, TESTS
from sdlps_gym.scenarios.random_servers import LEVELS

ALL = ""
"""Stands for all the sets of a suite together."""

_OTHER_LEVELS = (
    f"Their highest levels are not {LEVELS}. A policy is made for each server's own, or for "
    f"{LEVELS} if it cannot be, and any level above the server's highest counts as that. "
    f"{NO_LIMIT} is always the highest: no limit at all."
)
_OBJECTIVE = (
    "Every policy is told that misses count. None is told the deadline or the line, unless it is "
    f"told {EVERYTHING}. A job that is still there at the end counts as missed."
)
_DIVERGED = (
    f"A run diverged if it ever had more than {RUNAWAY:,} jobs at once. Its mean then measures "
    "little but its length, so it scores ∞. Where the best static level diverged, a policy that "
    "beat it without diverging scores 1."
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


def servers_text(share: Share) -> str:
    """A share of servers with its interval, in per cent."""
    return f"{share.value:.0%} ({100 * share.low:.0f} to {100 * share.high:.0f})"


def shown_policies(results: UnseenResults) -> list[PolicyRecord]:
    """The entrants, and the best static level if it can diverge or have a poor line."""
    if results.objective == "jobs" and not results.records_divergence:
        return results.policies
    return [*results.policies, results.hindsight]


def shown_sets(results: UnseenResults) -> list[str]:
    """Each set, after all of them together where no two have the same servers."""
    together = results.objective == "jobs" and results.records_divergence
    return [ALL] * together + results.kinds


def set_title(kind: str) -> str:
    """What the servers of a set are called."""
    return SERVER_KINDS[kind].title if kind else "servers of all sets"


def spread_on(results: UnseenResults, policy: PolicyRecord, kind: str) -> Spread:
    """A policy's distribution over the servers of one set."""
    return spread(results.scores_on(policy, kind), results.score.higher_is_better)


def near_on(
    results: UnseenResults, policy: PolicyRecord, kind: str, server_kind: str = ""
) -> Share:
    """The servers on which it is near the best static level."""
    scores = results.scores_on(policy, kind, server_kind)
    return share_of(is_near(scores, results.score.higher_is_better))


def failed_on(results: UnseenResults, policy: PolicyRecord, kind: str) -> Share:
    """The servers on which it diverged; where that is not recorded, those of a ``FAILURE``."""
    if results.records_divergence:
        return share_of([policy.diverged(name) for name in results.names_in(kind)])
    scores = results.scores_on(policy, kind)
    return share_of(scores < 1 / FAILURE if results.score.higher_is_better else scores > FAILURE)


def score_table(results: UnseenResults, kind: str) -> Table:
    """Each policy's shares and scores on the servers of one set."""
    rows, notes = [], [_OTHER_LEVELS] if kind == OUTSIDE else []
    names, higher = results.names_in(kind), results.score.higher_is_better
    present = [each for each in results.server_kinds if results.names_in(kind, each)]
    parts = present if len(present) > 1 else []
    for policy in shown_policies(results):
        found = spread_on(results, policy, kind)
        shares = [near_on(results, policy, kind, part) for part in ("", *parts)]
        shares.append(failed_on(results, policy, kind))
        figures = map(interval_text, (found.median, found.nine_in_ten))
        rows.append([policy.name, *map(servers_text, shares), *figures, score_text(found.worst)])
        if unmade := sum(results.cost(policy).get(name) is None for name in names):
            worst = score_text(found.worst)
            notes.append(
                f"{policy.name} cannot be made for {unmade} of them, and scores {worst} there."
            )
    failed = f"Below {1 / FAILURE:g}" if higher else f"Above {FAILURE:g}"
    headings = ["Policy", f"Within {NEAR:.0%}", *(f"The same, {part}" for part in parts)]
    headings += ["Diverged" if results.records_divergence else failed, "Median score"]
    headings += [f"{10 if higher else 90}th percentile", "Worst"]
    return Table(f"Scores on {len(names)} {set_title(kind)}", headings, rows, notes)


def knowledge_table(results: UnseenResults) -> Table:
    """What each policy was told and what it saw, and what the figures mean."""
    rows = [[each.name, each.told, observations(each.features)] for each in shown_policies(results)]
    score = results.score
    notes = [
        f"A score is {score.meaning.format(jobs=results.jobs)} of {score.yardstick} on the same "
        f"jobs. {'Higher' if score.higher_is_better else 'Lower'} is better. Within {NEAR:.0%} is "
        "the share of servers whose score is no more than that much worse than 1. Brackets hold "
        "95% intervals over servers.",
        *[_DIVERGED] * results.records_divergence,
        _BLINDED if results.blinded else _NOT_BLINDED,
    ]
    if results.objective == "missed":
        notes.append(_OBJECTIVE)
    test = TESTS[results.objective]
    frozen = SUITES[test].jobs, SERVERS * len(SUITES[test].kinds)
    if results.suite != test:
        notes.append(f"These servers are for tuning. Report the figures of the suite {test}.")
    elif (results.jobs, len(results.servers)) != frozen:
        notes.append(f"This is not {test} itself, which has other numbers of servers or jobs.")
    return Table(
        "What each policy knows", ["Policy", "Is told", "Observes"], rows, notes, (0, 1, 2)
    )


def all_tables(results: UnseenResults) -> list[Table]:
    """The tables of the report."""
    scores = (score_table(results, kind) for kind in shown_sets(results))
    return [*scores, knowledge_table(results)]


def summary_data(results: UnseenResults) -> list[dict[str, Any]]:
    """The figures of the tables, for JSON. None stands for an infinite one."""
    return [
        {"policy": policy.name, "told": policy.told, "features": policy.features}
        | {kind or "all": _set_data(results, policy, kind) for kind in shown_sets(results)}
        for policy in shown_policies(results)
    ]


def _set_data(results: UnseenResults, policy: PolicyRecord, kind: str) -> dict[str, Any]:
    shares = {"near": near_on(results, policy, kind)}
    for part in results.server_kinds:
        if results.names_in(kind, part):
            shares[f"near_{part.replace('-', '_')}"] = near_on(results, policy, kind, part)
    if results.records_divergence:
        shares["diverged"] = failed_on(results, policy, kind)
    return _plain(spread_on(results, policy, kind)) | {n: _plain(s) for n, s in shares.items()}


def _plain(figure: Any) -> Any:
    if isinstance(figure, tuple):
        return {name: _plain(part) for name, part in figure._asdict().items()}  # type: ignore[attr-defined]
    return None if math.isinf(figure) else figure
