"""Request logs: when each request came, and how large it was."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from sdlps_gym.arrays import Floats
from sdlps_gym.errors import InputError
from sdlps_gym.model.spec import Spec, suggest
from sdlps_gym.readers.arrivals import TIME_NAMES, rest_of_time, sample_log, time_column
from sdlps_gym.readers.column import Column
from sdlps_gym.readers.dates import DateOrder
from sdlps_gym.readers.headings import is_latency, says
from sdlps_gym.readers.intervals import check_pace, read_counts, spread
from sdlps_gym.readers.numbers import DecimalMark, read_numbers
from sdlps_gym.readers.profile import Profile, profiles_of
from sdlps_gym.readers.requests import (
    check_events,
    check_kinds,
    check_metrics,
    size_advice,
    takes_dashes,
)
from sdlps_gym.readers.selection import Where, listed
from sdlps_gym.readers.table import Table
from sdlps_gym.readers.times import read_times
from sdlps_gym.readers.units import SECONDS, time_unit_named
from sdlps_gym.storage.files import PathLike

SIZE_NAMES = ("size", "work")


def _time_unit(word: Any) -> str:
    unit = time_unit_named(str(word))
    if unit is None:
        raise ValueError(f"{word!r} is not a unit of time; {suggest(word, SECONDS)}")
    return unit


TimeUnit = Annotated[str, BeforeValidator(_time_unit)]
ColumnChoice = Annotated[str, BeforeValidator(lambda n: str(n) if type(n) is int else n)]


class LogFormat(Spec):
    """How to read a log. Whatever is left out is inferred from the file, or else asked for.

    ``time_unit`` is that of a time column of numbers. With a ``count_column``, each row stands for
    that many requests in the interval that its time starts.
    """

    time_column: ColumnChoice | None = None
    size_column: ColumnChoice | None = None
    count_column: ColumnChoice | None = None
    time_unit: TimeUnit | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    where: Where = ()
    skip_bad_rows: bool = False
    sheet: ColumnChoice | None = None


@dataclass(frozen=True)
class RequestLog:
    """Requests in the file's order.

    ``size_choices`` are the columns that could give sizes, and ``latencies`` those that seem to.
    """

    times: Floats
    sizes: Floats | None
    size_column: str | None
    size_choices: tuple[str, ...] = ()
    latencies: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def open_log(path: PathLike, form: LogFormat) -> Table:
    """The table of a log, with all its rows."""
    expected = (form.time_column, form.size_column, form.count_column, *TIME_NAMES, *SIZE_NAMES)
    return Table(path, expected, sheet=form.sheet, skip_bad_rows=form.skip_bad_rows)


def read_log(
    source: PathLike | Table, form: LogFormat, unit: str | None = "s", *, ask: bool = True
) -> RequestLog:
    """The requests in a file, or in a table whose rows are selected already.

    Times are in ``unit`` since the earliest. With no ``unit``, they are numbers to take as they
    stand, and the rows are not questioned. Without ``ask``, a steady pace and a mix of records
    that can be read together are only warnings.
    """
    if isinstance(source, Table):
        table = source
    else:
        table = open_log(source, form)
        table.select(form.where)
    if unit:
        check_kinds(table, ask, form.skip_bad_rows)
    count = table.pick(form.count_column) if form.count_column else None
    uncounted = [n for n in range(len(table.names)) if n != count]
    size = table.pick(form.size_column) if form.size_column else table.find(SIZE_NAMES, uncounted)
    profiles = sample_log(table)
    others = [profile for profile in profiles if profile.index not in (size, count)]
    if form.time_column:
        time = profiles[table.pick(form.time_column)]
    elif unit is None and (named := table.find(TIME_NAMES)) is not None:
        time = profiles[named]
    else:
        time = time_column(table, others, form.time_unit, unit or "s")
    rest = rest_of_time(table, time, profiles) if unit else None
    if rest and (rest[0] in (size, count) or (rest[1] and form.time_unit)):
        rest = None
    timing = [time.index, *(rest[:1] if rest else ())]
    chosen = [n for n in (*timing, count, size) if n is not None]

    def parse(columns: list[Column]) -> tuple[Floats, Floats | None, Floats | None]:
        stamps = _completed(columns[0], columns[1], rest[1]) if rest else columns[0]
        if stamps.lines.size < 2 and count is None:
            raise InputError(f"{table.path}: has one request, and a log needs at least two")
        if unit is None:
            times = read_numbers(stamps, form.decimal)
        else:
            decimal = None if rest else form.decimal
            times = read_times(stamps, unit, form.time_unit, decimal, form.date_order)
        counts = None if count is None else read_counts(table, columns[len(timing)], form.decimal)
        return times, counts, None if size is None else _sizes(columns[-1], form.decimal)

    times, counts, sizes = table.read(chosen, parse)
    if unit:
        if count is None:
            check_pace(table, times, unit, time, others, ask and not form.time_column)
        judged = profiles_of(table.sample(times.size)) if _repeats_later(times, time) else profiles
        check_metrics(table, judged[time.index], judged)
        check_events(table, profiles)
        _describe(table, timing, count, size)
    if counts is not None:
        times, sizes = spread(table, times, counts, sizes, unit or "units")
        others = []  # An interval's other figures are no request's size.
    choices, latencies = size_advice(table, [p for p in others if p.index not in timing])
    return RequestLog(
        times=times,
        sizes=sizes,
        size_column=None if size is None else table.names[size],
        size_choices=tuple(choices),
        latencies=tuple(latencies),
        notes=tuple(table.notes),
        warnings=tuple(table.warnings),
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


def _sizes(column: Column, decimal: DecimalMark | None) -> Floats:
    if "-" in column.shapes and takes_dashes(column):
        column.notes.append(
            f"{column.path}: '-' in {column.name!r} is read as no bytes, as web servers write it, "
            f"in {column.shapes['-'].size:,} of the rows."
        )
        column = replace(column, joined="\0".join("0" if c == "-" else c for c in column.cells))
    sizes = read_numbers(column, decimal)
    column.require(sizes >= 0, "is negative")
    return sizes


def _repeats_later(times: Floats, sampled: Profile) -> bool:
    """Whether the log goes through its times again, as it does when sorted by metric."""
    if times.size <= sampled.column.lines.size or sampled.values.size < 2:
        return False
    again = np.flatnonzero(times == times[0])
    return bool(again[-1] - again[0] >= again.size + sampled.column.lines.size / 2)


def _describe(table: Table, timing: list[int], count: int | None, size: int | None) -> None:
    """Say what was read as what, and what of that may mislead."""
    time = " with ".join(repr(table.label(column)) for column in timing)
    sized = "" if size is None else f", and column {table.label(size)!r} as its size"
    rest = [table.label(n) for n in range(len(table.names)) if n not in (*timing, count, size)]
    unused = f" Not used: {listed(rest)}." if rest else ""
    row = f"is read as a request, column {time} as its arrival time"
    if count is not None:
        row = f"stands for the requests in column {table.label(count)!r}, from the time in {time}"
    table.notes.append(f"{table.path}: each row {row}{sized}.{unused}")
    if says(table.names[timing[0]], "end"):
        table.warnings.append(
            f"{table.path}: {time} seems to say when requests ended. A busy server smooths its "
            "arrivals, so they were burstier than this."
        )
    if size is not None and is_latency(table.names[size]):
        table.warnings.append(
            f"{table.path}: {table.names[size]!r} seems to be a latency, and a latency is no size: "
            "it includes waiting and sharing the server, so it grows with the load. Use it only if "
            "each request ran alone."
        )
