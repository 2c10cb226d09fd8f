"""Request logs: when each request came, and how large it was."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator

from sdlps_gym.errors import InputError
from sdlps_gym.files import PathLike
from sdlps_gym.model.spec import Spec, suggest
from sdlps_gym.readers.dates import DateOrder, is_date
from sdlps_gym.readers.numbers import DecimalMark, read_numbers
from sdlps_gym.readers.table import Table
from sdlps_gym.readers.times import read_times
from sdlps_gym.readers.units import SECONDS, time_unit_named

TIME_NAMES = (
    *("arrival time", "arrival", "arrived", "arrived at", "timestamp", "datetime", "time"),
    *("start time", "start", "created at", "ts", "epoch", "t", "date"),
)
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

    With no ``unit``, times are numbers to take as they stand.
    """
    table = Table(path, (form.time_column, form.size_column, *TIME_NAMES, *SIZE_NAMES))
    size = table.pick(form.size_column) if form.size_column else table.find(SIZE_NAMES)
    values = [column for column in table.value_columns() if column != size]
    time = table.pick(form.time_column) if form.time_column else _time_column(table, values)
    stamps, *sized = table.columns(time, *(() if size is None else (size,)))
    if stamps.lines.size < 2:
        raise InputError(f"{path}: has one request, and a log needs at least two")
    if unit is None:
        times = read_numbers(stamps, form.decimal)
    else:
        times = read_times(stamps, unit, form.time_unit, form.decimal, form.date_order)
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
    values = table.value_columns(is_date) or values
    if time is None and len(values) != 1:
        raise InputError(
            f"{table.path}: choose the column of arrival times with --time-column (the key "
            f"time_column in a scenario file); {table.listing()}"
        )
    return values[0] if time is None else time
