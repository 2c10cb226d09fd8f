"""Request logs: when each request came, and how large it was."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from sdlps_gym.arrays import Floats
from sdlps_gym.errors import InputError
from sdlps_gym.model.spec import suggest
from sdlps_gym.readers import arrivals, intervals, requests
from sdlps_gym.readers.advice import ColumnChoice, TableFormat, read_or_advise
from sdlps_gym.readers.column import Column
from sdlps_gym.readers.dates import DateOrder
from sdlps_gym.readers.headings import is_latency, says
from sdlps_gym.readers.numbers import read_numbers
from sdlps_gym.readers.profile import Profile, profiles_of
from sdlps_gym.readers.selection import listed
from sdlps_gym.readers.series import Series, check_series, find_series, is_running_total
from sdlps_gym.readers.sizes import SIZE_NAMES, could_be_sizes, mean_sizes, read_sizes
from sdlps_gym.readers.table import Table
from sdlps_gym.readers.times import read_times
from sdlps_gym.readers.units import SECONDS, duration, per_second, time_unit_named
from sdlps_gym.storage.files import PathLike

_Columns = dict[int, Column]
_MOST_SIZES = 8  # columns that are tried as sizes
PLAIN_LOG = "time,size: a row for each request, with its arrival in seconds and perhaps its size"


def _time_unit(word: Any) -> str:
    unit = time_unit_named(str(word))
    if unit is None:
        raise ValueError(f"{word!r} is not a unit of time; {suggest(word, SECONDS)}")
    return unit


TimeUnit = Annotated[str, BeforeValidator(_time_unit)]


class LogFormat(TableFormat):
    """How to read a log. Whatever is left out is inferred from the file, or else asked for.

    ``time_unit`` is that of a time column of numbers. With a ``count_column``, each row stands for
    that many requests in the interval that its time starts, unless ``counts`` are a running total
    or a rate (per ``rate_per``). A ``prompt_column`` has the tokens of each request's prompt, and
    is read only if it is named.
    """

    time_column: ColumnChoice | None = None
    size_column: ColumnChoice | None = None
    prompt_column: ColumnChoice | None = None
    count_column: ColumnChoice | None = None
    counts: intervals.CountKind | None = None
    rate_per: TimeUnit | None = None
    time_unit: TimeUnit | None = None
    date_order: DateOrder | None = None


@dataclass(frozen=True)
class RequestLog:
    """Requests in the file's order.

    ``size_choices`` are the columns that read as sizes, with ``size_means``; ``latencies`` only
    seem to be sizes. ``unit`` is that of the times, and ``prompts`` are in tokens.
    With ``unit_assumed``, nothing gave the unit of the file's times.
    """

    times: Floats
    sizes: Floats | None
    size_column: str | None
    size_choices: tuple[str, ...] = ()
    size_means: tuple[float, ...] = ()
    latencies: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    unit: str = "s"
    prompts: Floats | None = None
    unit_assumed: bool = False

    @property
    def figures(self) -> str:
        """What tells this reading of a file from another."""
        if not (span := float(np.ptp(self.times)) * SECONDS[self.unit]):
            raise InputError("all its times are equal")
        count = self.times.size
        return f"{count:,} requests in {duration(span)} ({per_second((count - 1) / span)})"

    @property
    def size_advice(self) -> str:
        """The sentences that offer the ``size_choices``."""
        choices = " or ".join(map(repr, self.size_choices))
        means = " or ".join(f"{mean:,.4g}" for mean in self.size_means)
        return f"--size-column can take {choices}. The mean size is then {means}."


def open_log(path: PathLike, form: LogFormat, version: int | None = None) -> Table:
    """The table of a log, with all its rows."""
    chosen = form.time_column, form.size_column, form.prompt_column, form.count_column
    expected = (*chosen, *arrivals.TIME_NAMES, *SIZE_NAMES)
    # An earlier scenario that left rows of another width out keeps the trace that it had.
    settled = version is not None and version < 5 and bool(form.where or form.skip_bad_rows)
    return Table(path, expected, sheet=form.sheet, version=version, may_widen=not settled)


def read_log(source: PathLike | Table, form: LogFormat, unit: str | None = "s") -> RequestLog:
    """The requests in a file or a table, with their times in ``unit`` since the earliest.

    With no ``unit``, they are numbers to take as they stand, and the rows are not questioned.
    """
    table = source if isinstance(source, Table) else open_log(source, form)
    return read_or_advise(table, form, partial(_read, unit=unit), PLAIN_LOG)


def _read(table: Table, form: LogFormat, unit: str | None) -> RequestLog:
    if unit:
        requests.check_kinds(table, form.skip_bad_rows)
    count = table.pick(form.count_column) if form.count_column else None
    if (form.counts or form.rate_per) and count is None:
        flag = "--counts" if form.counts else "--rate-per"
        raise InputError(f"{table.path}: {flag} applies only with --count-column")
    period = None
    if count is not None:
        period = intervals.rate_period(table, table.names[count], form.counts, form.rate_per)
    prompt = table.pick(form.prompt_column) if form.prompt_column else None
    free = [n for n in range(len(table.names)) if n not in (count, prompt)]
    size = table.pick(form.size_column) if form.size_column else table.find(SIZE_NAMES, free)
    profiles = arrivals.sample_log(table)
    others = [profile for profile in profiles if profile.index not in (size, prompt, count)]
    if form.time_column:
        time = profiles[table.pick(form.time_column)]
    elif unit is None and (named := table.find(arrivals.TIME_NAMES)) is not None:
        time = profiles[named]
    else:
        time = arrivals.time_column(table, others, form.time_unit, unit or "s")
    headed = None
    if unit and not form.time_unit:
        arrivals.check_one_second(table, time, others, bool(form.time_column))
        headed = arrivals.heading_unit(table, time)
    rest = arrivals.rest_of_time(table, time, profiles) if unit else None
    if rest and (rest[0] in (size, prompt, count) or (rest[1] and form.time_unit)):
        rest = None
    timing = [time.index, *(rest[:1] if rest else ())]
    others = [p for p in others if p.index not in timing]
    # An interval's other figures are no request's size, and a scenario file wants no advice.
    spare = others if size is None and count is None and table.version is None else []
    spare = [p for p in spare if p.kind == "number" and not p.seconds_per_unit]
    offered = [p.index for p in spare if could_be_sizes(p)][:_MOST_SIZES]
    labels = [p.index for p in others if count is not None]
    chosen = [n for n in (*timing, count, size, prompt, *offered, *labels) if n is not None]

    def parse(read: list[Column]) -> tuple[Floats, Floats | None, dict[int, Floats], _Columns]:
        columns = dict(zip(chosen, read, strict=True))
        stamps = _completed(read[0], read[1], rest[1]) if rest else read[0]
        if stamps.lines.size < 2 and count is None:
            raise InputError(f"{table.path}: has one request, and a log needs at least two")
        if unit is None:
            times = read_numbers(stamps, form.decimal)
        else:
            decimal = None if rest else form.decimal
            times = read_times(stamps, unit, form.time_unit, decimal, form.date_order, headed)
        counts = None
        if count is not None:
            counts = intervals.read_counts(columns[count], form.decimal, bool(period))
        work = {n: read_sizes(columns[n], form.decimal) for n in (size, prompt) if n is not None}
        return times, counts, work, columns

    times, counts, work, columns = table.read(chosen, parse)
    totals = None
    if count is not None and counts is not None and not period and form.counts != "interval":
        series = find_series(times, counts, profiles_of([columns[n] for n in labels], labels))
        total = form.counts == "total" or is_running_total(table, series, table.names[count])
        check_series(table, series, table.names[count], total)
        totals = series if total else None
    labelled = totals.labels if totals else ()
    if unit and not labelled:
        judged = profiles_of(table.sample(times.size)) if _repeats_later(times, time) else profiles
        if count is None:
            requests.check_ids(table, judged[time.index], [judged[p.index] for p in others])
            intervals.check_pace(table, times * SECONDS[unit], time, others, bool(form.time_column))
        requests.check_metrics(table, judged[time.index], judged, count is not None)
    if count is not None and counts is not None:
        series = totals or Series.single(times, counts)
        times, rows = intervals.spread(
            table, columns[count], series, bool(totals), period, unit or "units"
        )
        work = {n: amounts[rows] for n, amounts in work.items()}
    if unit:
        _describe(table, timing, count, size, prompt, labelled)
    means = mean_sizes(((table.label(n), columns[n]) for n in offered), form.decimal)
    return RequestLog(
        times=times,
        sizes=None if size is None else work[size],
        prompts=None if prompt is None else work[prompt],
        size_column=None if size is None else table.names[size],
        size_choices=tuple(means),
        size_means=tuple(means.values()),
        latencies=tuple(table.label(p.index) for p in spare if is_latency(p.name)),
        notes=tuple(table.notes),
        warnings=tuple(table.warnings),
        unit=unit or "s",
        unit_assumed=not (form.time_unit or headed or time.seconds_per_unit),
    )


def _completed(stamps: Column, rest: Column, digits: int) -> Column:
    """The times with the rest of each: a fraction of so many digits, or else more of a date."""
    ends = [f".{cell.zfill(digits)}" if digits else f" {cell}" for cell in rest.cells]
    if digits:
        rest.require_shapes(
            lambda shape: shape.isdecimal() and len(shape) <= digits,
            lambda _: "is not a fraction of a second, as the other rows are",
        )
    cells = map(str.__add__, stamps.cells, ends)
    return replace(stamps, joined="\0".join(cells), separator=",")


def _repeats_later(times: Floats, sampled: Profile) -> bool:
    """Whether the log goes through its times again, as it does when sorted by metric."""
    if times.size <= sampled.column.lines.size or sampled.values.size < 2:
        return False
    again = np.flatnonzero(times == times[0])
    return bool(again[-1] - again[0] >= again.size + sampled.column.lines.size / 2)


def _describe(
    table: Table,
    timing: list[int],
    count: int | None,
    size: int | None,
    prompt: int | None,
    labels: tuple[Profile, ...],
) -> None:
    """Say what was read as what, and what of that may mislead."""
    time = " with ".join(repr(table.label(column)) for column in timing)
    sized = "" if size is None else f", and column {table.label(size)!r} as its size"
    sized += "" if prompt is None else f", and column {table.label(prompt)!r} as its prompt"
    used = *timing, count, size, prompt, *(label.index for label in labels)
    rest = [table.label(n) for n in range(len(table.names)) if n not in used]
    unused = f" Not used: {listed(rest)}." if rest else ""
    row = f"is read as a request, column {time} as its arrival time"
    if count is not None:
        row = f"stands for the requests in column {table.label(count)!r}, with its time in {time}"
    table.notes.insert(0, f"{table.path}: each row {row}{sized}.{unused}")
    if says(table.names[timing[0]], "end"):
        table.warnings.append(
            f"{table.path}: {time} seems to say when requests ended. A busy server smooths its "
            "arrivals, so they were burstier than this."
        )
    if size is not None and count is not None:
        table.warnings.append(
            f"{table.path}: each request gets its row's size, which must be a mean and not a "
            "total. Sizes then vary less than they did, and that favours low levels."
        )
    if size is not None and is_latency(table.names[size]):
        table.warnings.append(
            f"{table.path}: {table.names[size]!r} seems to be a latency, and a latency is no size: "
            "it includes waiting and sharing the server, so it grows with the load. Use it only if "
            "each request ran alone."
        )
