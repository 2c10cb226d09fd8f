"""Request logs: when each request came, and how large it was."""

import decimal
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator

from sdlps_gym.errors import InputError
from sdlps_gym.files import PathLike
from sdlps_gym.model.spec import Spec, suggest
from sdlps_gym.readers.dates import DateOrder, read_dates
from sdlps_gym.readers.numbers import DecimalMark, is_number, plain_numbers, read_numbers
from sdlps_gym.readers.table import Column, Table
from sdlps_gym.readers.units import SECONDS, time_unit_named, time_unit_of

TIME_NAMES = (
    *("arrival time", "arrival", "arrived", "arrived at", "timestamp", "datetime", "time"),
    *("start time", "start", "created at", "ts", "epoch", "t", "date"),
)
SIZE_NAMES = ("size", "work")
_EPOCH_SECONDS = (Decimal("9e8"), Decimal("4.2e9"))  # From 1998 to 2103.


def _time_unit(word: Any) -> str:
    unit = time_unit_named(str(word))
    if unit is None:
        raise ValueError(f"{word!r} is not a unit of time; {suggest(word, SECONDS)}")
    return unit


TimeUnit = Annotated[str, BeforeValidator(_time_unit)]
ColumnChoice = Annotated[str, BeforeValidator(lambda n: str(n) if type(n) is int else n)]


class LogFormat(Spec):
    """How to read a log. Whatever is left out is inferred from the file, or else asked for.

    ``time_unit`` is that of a time column of numbers.
    """

    time_column: ColumnChoice | None = None
    size_column: ColumnChoice | None = None
    time_unit: TimeUnit | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None


@dataclass(frozen=True)
class RequestLog:
    """Requests in the file's order. ``size_choices`` are the columns that could give sizes."""

    times: NDArray[np.float64]
    sizes: NDArray[np.float64] | None
    size_column: str | None
    size_choices: tuple[str, ...]
    notes: tuple[str, ...]


def read_log(path: PathLike, form: LogFormat, unit: str | None = "s") -> RequestLog:
    """The requests in a table, with times in ``unit`` since the earliest.

    Numbers whose unit is not given, named in the heading or plain from their being epoch times
    are taken to be in ``unit`` already. With no ``unit``, times are numbers to take as they stand.
    """
    table = Table(path, (form.time_column, form.size_column, *TIME_NAMES, *SIZE_NAMES))
    values = table.value_columns()
    time = table.pick(form.time_column) if form.time_column else _time_column(table, values)
    size = table.pick(form.size_column) if form.size_column else table.find(SIZE_NAMES)
    stamps, *sized = table.columns(time, *(() if size is None else (size,)))
    if len(stamps.cells) < 2:
        raise InputError(f"{path}: has one request, and a log needs at least two")
    times = _read_times(stamps, form, unit) if unit else read_numbers(stamps, form.decimal)
    sizes = read_numbers(sized[0], form.decimal) if sized else None
    if sizes is not None:
        sized[0].require(sizes >= 0, "is negative")
    return RequestLog(
        times=times,
        sizes=sizes,
        size_column=sized[0].name if sized else None,
        size_choices=tuple(table.names[n] for n in values if n != time and table.names[n]),
        notes=tuple(table.notes),
    )


def _time_column(table: Table, values: list[int]) -> int:
    time, date = table.find(TIME_NAMES), table.find(["date"])
    if time is not None and time == table.find(["time"]) and date in values:
        raise InputError(
            f"{table.path}: has both a date and a time column; join them into one, or choose one "
            "with --time-column (the key time_column in a scenario file)"
        )
    if time is None and len(values) != 1:
        raise InputError(
            f"{table.path}: choose the column of arrival times with --time-column (the key "
            f"time_column in a scenario file); {table.listing()}"
        )
    return values[0] if time is None else time


def _read_times(column: Column, form: LogFormat, unit: str) -> NDArray[np.float64]:
    # The majority decides, so that an error points at the odd row even if it is the first.
    sample = column.shapes[:25]
    if 2 * sum(map(is_number, sample)) < len(sample):
        return read_dates(column, form.date_order) / float(SECONDS[unit] / SECONDS["ns"])

    # Decimals, because a float of seconds since 1970 resolves only 0.2 us.
    with decimal.localcontext(decimal.Context(prec=50)):
        stamps = list(map(Decimal, plain_numbers(column, form.decimal)))
        origin = min(stamps)
        written = form.time_unit or time_unit_of(column.name) or _epoch_unit(column, stamps) or unit
        scale = SECONDS[written] / SECONDS[unit]
        times = np.array([float((stamp - origin) * scale) for stamp in stamps])
    column.require(np.isfinite(times), "is too large")
    if not form.time_unit:
        column.table.notes.append(
            f"{column.table.path}: times in {column.name!r} are read as {written}; --time-unit "
            "changes that."
        )
    return times


def _epoch_unit(column: Column, stamps: list[Decimal]) -> str | None:
    """The unit in which these are times since 1970; None if they count from a nearer origin."""
    earliest, latest = min(stamps), max(stamps)
    low, high = _EPOCH_SECONDS
    sample = sorted(stamps[:: len(stamps) // 100 + 1])
    typical = sample[len(sample) // 2]
    for unit in ("s", "ms", "us", "ns"):
        # A clock that counts from the start of the log passes these values too, but spread out.
        if low <= typical * SECONDS[unit] <= high and sample[len(sample) // 4] > typical * 9 / 10:
            for stray in (earliest, latest):
                if not low <= stray * SECONDS[unit] <= high:
                    problem = f"is not a time in {unit} since 1970, as the other rows are"
                    raise column.error(stamps.index(stray), problem)
            return unit
    if earliest >= low:
        raise column.error(
            0, "is in no clear unit; give it with --time-unit (the key time_unit under [trace])"
        )
    return None
