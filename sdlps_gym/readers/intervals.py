"""Logs with a row for each interval: telling them from requests, and spreading their counts."""

import re
from typing import Literal

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.errors import InputError
from sdlps_gym.readers.axes import names_a_level, names_a_throughput
from sdlps_gym.readers.column import Column, Integers
from sdlps_gym.readers.headings import names_a_rate, says, work_unit
from sdlps_gym.readers.numbers import DecimalMark, read_numbers
from sdlps_gym.readers.profile import Profile
from sdlps_gym.readers.questions import Option, QuestionError
from sdlps_gym.readers.requests import EACH_ROW
from sdlps_gym.readers.selection import listed
from sdlps_gym.readers.series import Series, find_series
from sdlps_gym.readers.table import MAX_TABLE_ROWS, Table
from sdlps_gym.readers.units import SECONDS, duration, period_of, period_suggested

CountKind = Literal["interval", "total", "rate"]

_MOST_JUDGED = 50_000  # rows
_NEAR = 1.5  # A gap within this factor of the usual one keeps the pace.
_NEAR_BY_CHANCE, _MOSTLY, _SIGNIFICANCE = 0.28, 0.75, 1e-3  # The first is for Poisson arrivals.
_SMOOTH = 0.25  # of a Poisson count's variance
_MOST_OFFERED = 9
_RATE = re.compile("(?<![a-z])i?rate(?![a-z])|(?<=[a-z])(?-i:Rate)", re.IGNORECASE)


def check_pace(
    table: Table, seconds: Floats, time: Profile, others: list[Profile], named: bool
) -> None:
    """Question rows that come at a nearly steady pace, unless their time column was ``named``.

    A busy log with a coarse clock has even steps too, but not the same number of rows at each.
    """
    from scipy import special  # Only here, since a gate opens scenario files with no SciPy.

    instants, rows = np.unique(seconds[:_MOST_JUDGED], return_counts=True)
    if (gaps := np.diff(instants)).size < 2:
        return
    gap = np.median(gaps)
    near = np.count_nonzero(abs(np.log(gaps / gap)) < np.log(_NEAR))
    steady = min(near / gaps.size, np.mean(rows == np.median(rows))) >= _MOSTLY
    # The median itself is near, whatever the gaps are.
    if not steady or special.bdtrc(near - 2, gaps.size - 1, _NEAR_BY_CHANCE) > _SIGNIFICANCE:
        return
    # One client that waits for each answer is steady too, but keeps no timer's beat.
    timer = gap > 0.9 or np.median(abs(gaps / gap - 1)) < 0.005
    series = {p: _readings(p, time, others) for p in others if timer and _may_count(p)}
    totals = {p: each.gains for p, each in series.items() if each.is_total}
    # Beside a monitor's running totals stand its gauges, which scatter just as counts do.
    counts = [p for p in totals if _scatters(totals[p])] or [
        p
        for p, each in series.items()
        if p not in totals and (_may_be_a_rate(p.name) or _scatters(each.values))
    ]
    options = [
        Option("count_column", table.label(p.index), "if it counts requests") for p in counts
    ]
    question = QuestionError(
        f"{table.path}: the rows are nearly evenly spaced, {duration(gap)} apart, as samples and "
        "intervals are; --count-column takes counts of requests, and --curve a load test",
        [
            *options[:_MOST_OFFERED],
            Option("time_column", table.label(time.index), EACH_ROW, insists=True),
        ],
    )
    table.doubt(question, "Each row is taken for one request.", since=3, settled=named)


def _may_count(column: Profile) -> bool:
    """Whether these are numbers under a heading that does not rule out requests."""
    name = column.name
    other = says(name, "gauge", "latency", "label", "failure") or work_unit(name)
    number = column.is_whole or (column.kind == "number" and _may_be_a_rate(name))
    return number and column.varies and not (other or names_a_level(name))


def _may_be_a_rate(heading: str) -> bool:
    return names_a_throughput(heading) or names_a_rate(heading) or bool(_RATE.search(heading))


def _readings(column: Profile, time: Profile, others: list[Profile]) -> Series:
    """A sampled column in order of time, or in its series."""
    known = np.isfinite(column.by_row + time.by_row)
    if known.all():
        series = find_series(time.by_row, column.by_row, [p for p in others if p is not column])
        if series.labels:
            return series
    order = np.flatnonzero(known)[np.argsort(time.by_row[known], kind="stable")]
    return Series.single(time.by_row[order], column.by_row[order])


def _scatters(counts: Floats) -> bool:
    """Whether the variance from row to row is like a count's, and not a smooth reading's."""
    return bool(counts.size > 1 and np.var(np.diff(counts)) / 2 > _SMOOTH * counts.mean() > 0)


def rate_period(table: Table, heading: str, kind: CountKind | None, per: str | None) -> str | None:
    """The unit of time of a column that holds rates; None if it holds counts or totals."""
    if per and kind not in (None, "rate"):
        raise InputError(f"{table.path}: --rate-per applies only to rates, not to --counts {kind}")
    if per or kind in ("interval", "total"):
        return per
    stated, hinted = period_of(heading), period_suggested(heading)
    if kind == "rate" and (stated or not hinted):
        return stated or "s"
    if stated and table.asks(since=5):
        return stated
    gauge = says(heading, "gauge") and not says(heading, "total")
    if kind == "rate" or _may_be_a_rate(heading) or gauge:
        units = [hinted] if hinted else ["s", "min"] if _may_be_a_rate(heading) else []
        options = [Option("rate_per", unit, f"if it is a rate per {unit}") for unit in units]
        options += [Option("counts", "interval", "if it counts each interval's requests")] * (
            not kind
        )
        cause = (
            f"{table.path}: {heading!r} is named like a rate or a gauge; say what it holds with "
        )
        question = QuestionError(f"{cause}--rate-per or --counts", options)
        table.doubt(question, "It is taken to count each interval's requests.", since=5)
    return None


def read_counts(column: Column, decimal: DecimalMark | None, rates: bool) -> Floats:
    """The cells as numbers of requests, or as ``rates``."""
    counts = read_numbers(column, decimal)
    if not rates and np.mean(counts % 1 != 0) > 0.5:
        problem = "is not a whole number of requests, so these may be rates per some unit of time"
        raise column.error(int(np.argmax(counts % 1 != 0)), problem, "rate_per", "s", "min")
    good = (counts >= 0) & ((counts % 1 == 0) | rates)
    column.require(good, "is negative" if rates else "is not a whole number of requests")
    return counts


def spread(
    table: Table, column: Column, series: Series, total: bool, period: str | None, unit: str
) -> tuple[Floats, Integers]:
    """The time of each counted request, at random in its interval, and the row that counts it.

    An interval ends where the next starts, unless that is so late that rows seem to be missing.
    A running ``total`` misses nothing, however late its next reading is. With a ``period``, the
    readings are rates per that unit.
    """
    starts, counts = series.times, series.values
    instants, places = np.unique(starts, return_inverse=True)
    if not (gaps := np.diff(instants)).size:
        raise InputError(f"{table.path}: has one interval, so its length is unknown")
    usual = np.quantile(gaps, 0.25, method="lower")
    holes = (gaps > _NEAR * usual) & (not total)
    lengths = np.append(np.where(holes, usual, gaps), usual)[places]
    if total:
        (earlier, later), resets = series.pairs, series.resets.sum()
        counts, lengths = np.zeros((2, starts.size))
        counts[later], lengths[later] = series.gains, starts[later] - starts[earlier]
        starts = starts - lengths
        labels = listed(table.label(p.index) for p in series.labels)
        each = f" for each of {series.key.max() + 1:,} series, by {labels}" * bool(labels)
        table.notes.append(
            f"{table.path}: {column.name!r} is a running total{each}, with {resets} reset"
            f"{'s' * int(resets != 1)}, and is read by its differences."
        )
    if period:
        # Rounding the running sum loses no fraction of a request.
        expected = counts * lengths * SECONDS.get(unit, 1) / SECONDS[period]
        counts = np.diff(np.rint(expected.cumsum()), prepend=0)
        table.notes.append(
            f"{table.path}: {column.name!r} is read as a rate per {period}; --counts interval "
            "reads it as each interval's count."
        )
    said = f"{table.path}: {column.name!r} adds up to {counts.sum():,.0f} requests"
    if counts.sum() < 2:
        raise InputError(f"{said}, and a log needs at least two")
    if counts.sum() > MAX_TABLE_ROWS:
        line = column.lines[np.argmax(counts.cumsum() > MAX_TABLE_ROWS)]
        limit = f"passes the limit of {MAX_TABLE_ROWS:,} at {column.place} {line}"
        raise InputError(f"{said}, and {limit}; keep a shorter stretch")
    rows = np.repeat(np.arange(starts.size), counts.astype(int))
    added = " Rows of one time are added up." * (instants.size < starts.size and not total)
    table.notes.append(
        f"Assumed: a row's time {'ends' if total else 'starts'} its interval, of about {usual:.4g} "
        f"{unit}, and its requests arrive at random within it, as Poisson arrivals would. Shorter "
        f"bursts are lost.{added}"
    )
    if holes.any():
        table.warnings.append(
            f"{table.path}: {np.sum(gaps[holes] - usual) / gaps.sum():.1%} of the time lies in no "
            "row's interval, and is taken to have no requests. If rows were lost, the rate is too "
            "low."
        )
    return starts[rows] + lengths[rows] * np.random.default_rng(0).random(rows.size), rows
