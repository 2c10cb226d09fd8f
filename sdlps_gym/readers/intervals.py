"""Logs with a row for each interval: telling them from requests, and spreading their counts."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.arrays import Floats
from sdlps_gym.errors import InputError
from sdlps_gym.readers.axes import names_a_level, names_a_throughput
from sdlps_gym.readers.column import Column, Integers
from sdlps_gym.readers.headings import says, work_unit
from sdlps_gym.readers.numbers import DecimalMark, read_numbers
from sdlps_gym.readers.profile import Profile
from sdlps_gym.readers.questions import Option, QuestionError
from sdlps_gym.readers.requests import EACH_ROW
from sdlps_gym.readers.selection import where
from sdlps_gym.readers.table import MAX_TABLE_ROWS, Table
from sdlps_gym.readers.units import SECONDS, duration, period_of

CountKind = Literal["interval", "total"]

_MOST_JUDGED = 50_000  # rows
_NEAR = 1.5  # A gap within this factor of the usual one keeps the pace.
_NEAR_BY_CHANCE, _MOSTLY, _SIGNIFICANCE = 0.28, 0.75, 1e-3  # The first is for Poisson arrivals.
_SMOOTH = 0.25  # of a Poisson count's variance
_MOST_OFFERED = 9
_RAMP = 1.5  # Counts that grow by less than this factor would also fall now and then.
_RISES = 5  # of a running total, at its start and for each reset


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
    series = {p: _in_order(p.by_row, time.by_row) for p in others if timer and _may_count(p, gap)}
    totals = {p: _increases(each) for p, each in series.items() if _is_total(each)}
    # Beside a monitor's running totals stand its gauges, which scatter just as counts do.
    counts = [p for p in totals if _scatters(totals[p])]
    counts = counts or [p for p in series if p not in totals and _scatters(series[p])]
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


def _may_count(column: Profile, interval: float) -> bool:
    """Whether these are whole numbers, under a heading that does not rule out requests."""
    name = column.name
    other = says(name, "gauge", "latency", "label", "failure") or work_unit(name)
    rate = names_a_throughput(name) and abs(SECONDS[period_of(name) or "s"] / interval - 1) > 0.05
    return column.is_whole and column.varies and not (other or rate or names_a_level(name))


def _in_order(values: Floats, times: Floats) -> Floats:
    values = values[np.argsort(times, kind="stable")]
    return values[np.isfinite(values)]


def _scatters(counts: Floats) -> bool:
    """Whether the variance from row to row is like a count's, and not a smooth reading's."""
    return bool(np.var(np.diff(counts)) / 2 > _SMOOTH * counts.mean() > 0)


def _is_total(values: Floats) -> bool:
    """Whether the values only rise, but for rare resets."""
    steps, resets = np.diff(values), _resets(values)
    return bool((resets == (steps < 0)).all() and np.sum(steps > 0) >= _RISES * (1 + resets.sum()))


def _resets(totals: Floats) -> NDArray[np.bool_]:
    """The steps in which a total falls by half, or to no more than it has gained in one."""
    steps = np.diff(totals)
    return (steps < 0) & (totals[1:] <= np.maximum(totals[:-1] / 2, steps.max(initial=0)))


def _increases(totals: Floats) -> Floats:
    """What a total gains from each reading to the next. After a reset, that is all it has."""
    return np.where(_resets(totals), totals[1:], np.maximum(np.diff(totals), 0))


def read_counts(column: Column, decimal: DecimalMark | None) -> Floats:
    """The cells as numbers of requests."""
    counts = read_numbers(column, decimal)
    column.require((counts >= 0) & (counts % 1 == 0), "is not a whole number of requests")
    return counts


def is_running_total(
    table: Table, counts: Floats, column: Profile, time: Profile, labels: list[Profile]
) -> bool:
    """Whether the ``counts`` of a column, in order of time, are one total."""
    name, steps, total = f"{table.path}: {column.name!r}", np.diff(counts), _is_total(counts)
    for other in () if total else labels:
        (names, rows), label = other.labels, table.label(other.index)
        parts = (rows == n for n in range(len(names))[:_MOST_OFFERED])
        if names[1:] and all(_is_total(_in_order(column.by_row[p], time.by_row[p])) for p in parts):
            question = f"{name} seems to hold a running total for each value of {label!r}"
            options = (where(label, each) for each in names)
            table.doubt(QuestionError(question, options), "Its cells are added up.")
    if total and (counts.max() < _RAMP * counts[0] or says(column.name, "total")):
        return True
    total = total and table.asks(since=4)  # The counts of a load that ramps up look the same.
    if total or np.sum(steps > 0) > _RISES * np.sum(steps < 0) + 1:
        how = "a running total; --counts interval" if total else "counts; --counts total"
        table.warnings.append(f"{name} keeps rising, and is read as {how} changes that.")
    return total


def spread(
    table: Table, column: Column, starts: Floats, counts: Floats, total: bool, unit: str
) -> tuple[Floats, Integers]:
    """The time of each counted request, at random in its interval, and the row that counts it.

    An interval ends where the next starts, unless that is so late that rows seem to be missing.
    A running ``total`` misses nothing, however late its next reading is.
    """
    instants, places = np.unique(starts, return_inverse=True)
    if not (gaps := np.diff(instants)).size:
        raise InputError(f"{table.path}: has one interval, so its length is unknown")
    usual = np.quantile(gaps, 0.25, method="lower")
    holes = (gaps > _NEAR * usual) & (not total)
    lengths = np.append(np.where(holes, usual, gaps), usual)[places]
    if total:
        order = np.argsort(starts, kind="stable")
        gained, lengths = np.zeros((2, starts.size))
        gained[order[1:]], lengths[order[1:]] = _increases(counts[order]), np.diff(starts[order])
        resets = _resets(counts[order]).sum()
        starts, counts = starts - lengths, gained
        table.notes.append(
            f"{table.path}: {column.name!r} is a running total, with {resets} reset"
            f"{'s' * int(resets != 1)}, and is read by its differences."
        )
    said = f"{table.path}: {column.name!r} adds up to {counts.sum():,.0f} requests"
    if counts.sum() < 2:
        raise InputError(f"{said}, and a log needs at least two")
    if counts.sum() > MAX_TABLE_ROWS:
        line = column.lines[np.argmax(counts.cumsum() > MAX_TABLE_ROWS)]
        limit = f"passes the limit of {MAX_TABLE_ROWS:,} at {column.place} {line}"
        raise InputError(f"{said}, and {limit}; keep a shorter stretch")
    if not total and (names_a_throughput(column.name) or says(column.name, "gauge")):
        table.warnings.append(
            f"{said}. It is named like a rate or a gauge; check that it counts each interval's."
        )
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
