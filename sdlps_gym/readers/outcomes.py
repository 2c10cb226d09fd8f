"""Failures are not throughput: the share of a curve's requests that got a good answer."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.readers.headings import is_latency, names_a_rate, says, suggests_work
from sdlps_gym.readers.profile import Profile
from sdlps_gym.readers.questions import Option, QuestionError
from sdlps_gym.readers.selection import listed, where
from sdlps_gym.readers.table import Table
from sdlps_gym.readers.units import SECONDS, period_of, time_unit_of, words_of

Failures = Literal["included", "excluded"]
_Form = Literal["share", "rate", "count"]  # A bare count is taken as if the test took a second.

_DIFFERENT = 1.15  # a ratio of throughputs
_IN_STEP = 0.35  # the range of the logarithm of a ratio
_SLOWER, _QUICKER = 1.5, 2.0  # ratios of the time that a request takes
_GOOD_ONLY = Option("failures", "excluded", "if the throughput counts only good answers")


class _Failed(NamedTuple):
    """Failures by these ``columns``: a ``share`` of all requests, or else of the throughput."""

    columns: list[Profile]
    share: Floats
    form: _Form


def good_and_all(
    table: Table,
    rate: Floats,
    heading: str,
    period: str,
    others: list[Profile],
    said: Failures | None,
) -> tuple[Floats, Floats]:
    """Good answers and all answers a second, from the ``rate`` a second under ``heading``."""
    others = [p for p in map(_without_percent_signs, others) if p.kind == "number"]
    with np.errstate(all="ignore"):
        failed = _failed(rate, period, others)
    if failed is None and said == "included":
        raise QuestionError(f"{table.path}: --failures included, but no column counts any")
    if failed is None or not failed.share.any():
        return rate, rate
    names = listed(p.name for p in failed.columns)
    good = rate * np.maximum(1 - failed.share, 0)
    how = said or _shown(failed, rate, heading, others)
    if how is None or (how == "included" and failed.form == "count"):
        if said or rate.argmax() != good.argmax() or (rate > _DIFFERENT * good).any():
            raise _question(table, failed, heading)
        table.notes.append(f"{table.path}: the failures in {names} are too few to matter.")
        return rate, rate
    if how == "excluded":
        table.notes.append(
            f"{table.path}: {heading!r} is taken to count only good answers, without the failures "
            f"that {names} shows."
        )
        if failed.form == "share":
            return rate, rate / np.where(failed.share < 1, 1 - failed.share, 1)
        return rate, rate * (1 + failed.share * (failed.form == "rate"))
    table.notes.append(
        f"{table.path}: only good answers count as throughput. By {names}, up to "
        f"{min(failed.share.max(), 1):.1%} of a row's requests failed, and are taken off "
        f"{heading!r}; --failures excluded says that it leaves them out already."
    )
    return good, rate


def _without_percent_signs(profile: Profile) -> Profile:
    column = profile.column
    if "%" not in column.joined:
        return profile
    bare = column.joined.replace(" %", "").replace("%", "")
    name = column.name if "%" in column.name else f"{column.name} %"
    return Profile(profile.index, replace(column, joined=bare, name=name), profile.decimal)


def _failed(rate: Floats, period: str, others: list[Profile]) -> _Failed | None:
    """The failures, from the columns that say most directly what share they are."""
    bad = [p for p in others if _counts(p, "failure") and p.values.any()]
    good = [p for p in others if _counts(p, "success") and not says(p.name, "failure")]

    def share(column: Profile) -> Floats | None:
        top, words = column.values.max(), {*words_of(column.name)}
        if "%" in column.name or words & {"pct", "percent", "percentage"}:
            return column.by_row / 100
        ratio = words & {"rate", "ratio", "share"} or not column.is_whole
        if top <= 1 and (ratio or column in good) and not names_a_rate(column.name):
            return column.by_row
        return (
            column.by_row / 100 if ratio and top <= 100 and not names_a_rate(column.name) else None
        )

    def of_rate(column: Profile) -> Floats | None:
        if not names_a_rate(column.name) and "rate" not in words_of(column.name):
            return None
        return column.by_row / SECONDS[period_of(column.name) or period] / rate

    def found(columns: list[Profile], shares: Floats, form: _Form) -> _Failed:
        return _Failed(columns, np.nan_to_num(shares, posinf=0).clip(0), form)

    for read in (share, of_rate):
        for column in good:
            if (part := read(column)) is not None:
                return found([column], 1 - part, "share")
        if parts := {p: part for p in bad if (part := read(p)) is not None}:
            return found(list(parts), _together(parts), "share" if read is share else "rate")
    lost = _together({p: p.by_row for p in bad}) if bad else None
    if good and lost is not None:
        return found([*bad, good[0]], lost / (lost + good[0].by_row), "share")
    part = good[0].by_row if good else lost
    if part is None:
        return None
    for total in _totals(others):
        if not (total.by_row < part).any():
            shares = 1 - part / total.by_row if good else part / total.by_row
            return found([*(good[:1] or bad), total], shares, "share")
    if good:
        return None
    if (seconds := _test_seconds(others)) is not None:
        return found(bad, part / seconds / rate, "rate")
    return found(bad, part / rate, "count")


def _counts(column: Profile, topic: str) -> bool:
    """Whether a column counts such outcomes, and is not their latency or a standard error."""
    other = {"std", "standard", "margin", "max", "retries"}.intersection(words_of(column.name))
    timed = is_latency(column.name) and not names_a_rate(column.name)
    return says(column.name, topic) and not (other or timed) and bool(column.values.size)


def _together(parts: dict[Profile, Floats]) -> Floats:
    """Kinds of failure add up, unless one column is their total."""
    whole = [part for column, part in parts.items() if says(column.name, "total")]
    return np.nansum(whole[:1] or list(parts.values()), axis=0)


def _totals(others: list[Profile]) -> list[Profile]:
    """The columns that count all of a row's requests."""
    named = [p for p in others if p.is_whole and says(p.name, "requests", "total")]
    named = [p for p in named if not (is_latency(p.name) or names_a_rate(p.name))]
    return [p for p in named if not (says(p.name, "failure", "success") or suggests_work(p.name))]


def _test_seconds(others: list[Profile]) -> Floats | None:
    """How long each row's test ran."""
    for column in others:
        words, unit = words_of(column.name), time_unit_of(column.name)
        if (
            words[: len(words) - bool(unit)] in (["duration"], ["elapsed"], ["runtime"], [])
            and words
        ):
            return column.by_row * SECONDS[unit or "s"]
    return None


def _shown(failed: _Failed, rate: Floats, heading: str, others: list[Profile]) -> Failures | None:
    """Whether the throughput includes the failures, if the table shows it."""
    if says(heading, "success") or suggests_work(heading):
        return "excluded"
    if {"round", "errors", "format_version"} <= {p.name for p in others}:  # of `sdlps measure`
        return "excluded"
    if failed.form == "count":
        return None
    if failed.form == "rate":
        if (failed.share > 1.01).any():
            return "excluded"
        # A database's benchmark counts only commits as transactions, but a request is a request.
        return "included" if says(heading, "requests") else None
    # The throughput keeps in step either with all that was sent, or with the good part of it.
    seconds = _test_seconds(others)
    sent = [p.by_row / (1 if seconds is None else seconds) for p in _totals(others)]
    sent += [p.by_row for p in others if says(p.name, "offered") or words_of(p.name) == ["rate"]]
    for each in sent:
        rows = (each > 0) & (rate > 0) & (failed.share < 1)
        if rows.sum() > 1 and np.ptp(each[rows]):
            ratios = np.log(each[rows] / rate[rows])
            with_all, with_good = np.ptp(ratios), np.ptp(ratios + np.log1p(-failed.share[rows]))
            if with_good < min(with_all / 2, _IN_STEP):
                return "excluded"
    return "included"


def _question(table: Table, failed: _Failed, heading: str) -> QuestionError:
    names = listed(p.name for p in failed.columns)
    if failed.form == "rate":
        return QuestionError(
            f"{table.path}: nothing shows whether {heading!r} includes the failures in {names}; "
            "say which with --failures",
            [Option("failures", "included", "if the throughput counts failures too"), _GOOD_ONLY],
        )
    return QuestionError(
        f"{table.path}: {names} counts failures, which are no throughput, and no column says of "
        "how many requests. Add a column 'requests', or keep the rows without failures",
        [where(table.label(failed.columns[0].index), "0"), _GOOD_ONLY],
    )


def check_quick_answers(table: Table, level: Floats, rate: Floats, label: str | None) -> None:
    """Question a server that slows down as it fills, and then answers far faster.

    ``label`` is that of the column of levels, if there is one.
    """
    levels, group = np.unique(level, return_inverse=True)
    took = levels / (np.bincount(group, rate) / np.bincount(group))  # by Little's law
    slowest = np.maximum.accumulate(took)
    quick = (slowest > _SLOWER * took[0]) & (slowest > _QUICKER * took)
    # Samples in time are noisy, and a real change lasts to the highest level.
    if quick[-1]:
        first = np.flatnonzero(~quick)[-1] + 1
        last_good = np.format_float_positional(levels[took[:first].argmax()], trim="-")
        raise QuestionError(
            f"{table.path}: requests are {slowest[first] / took[first]:.3g} times as quick at "
            f"level {levels[first]:g} as at {last_good}, as when they fail, and failures "
            "are no throughput. Give their share in a column 'error %', or leave those levels out",
            [*([where(label, f"..{last_good}")] if label else []), _GOOD_ONLY],
        )
