"""Columns of arrival times: dates, times since 1970, or numbers from any origin.

A float of seconds since 1970 resolves only 0.2 microseconds, so the earliest time is taken off in
integers, before anything is rounded.
"""

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.readers.column import Column, Integers
from sdlps_gym.readers.dates import DateOrder, read_dates
from sdlps_gym.readers.numbers import DecimalMark, decimal_mark, is_number, read_fixed_point
from sdlps_gym.readers.units import SECONDS

_POWERS = {"s": 0, "ms": -3, "us": -6, "ns": -9}
_EPOCH_FROM, _EPOCH_TO = 900_000_000, 4_200_000_000  # seconds: the years 1998 and 2103
_SERIAL_FROM, _SERIAL_TO = 36_526, 73_051  # a spreadsheet's days: the years 2000 and 2100


def read_times(
    column: Column,
    unit: str,
    written: str | None = None,
    decimal: DecimalMark | None = None,
    order: DateOrder | None = None,
    headed: str | None = None,
) -> NDArray[np.float64]:
    """Times since the earliest, in ``unit``.

    Numbers are in the unit ``written``; failing that in ``headed``, which the heading gives, or in
    the one that makes them times since 1970; failing those, in ``unit`` already.
    """
    per_unit = round(SECONDS[unit] * 1e9)
    # The majority decides, so that an error points at the odd row even if it is the first.
    numbers = sum(rows.size for shape, rows in column.shapes.items() if is_number(shape))
    usual = max(column.shapes, key=lambda shape: column.shapes[shape].size)
    if not is_number(usual) and numbers <= column.lines.size / 2:
        return _nanoseconds(*read_dates(column, order)) / per_unit
    mark = decimal_mark(column, decimal)
    if written is None:
        written = headed or _unit_shown(column, mark) or unit
        column.notes.append(
            f"{column.path}: times in {column.name!r} are read as {written}; --time-unit changes "
            "that."
        )
    times = _nanoseconds(*read_fixed_point(column, mark, _POWERS.get(written, 0)))
    return times * max(SECONDS[written], 1) / per_unit


def _nanoseconds(seconds: Integers, attoseconds: Integers) -> NDArray[np.float64]:
    carry, attoseconds = np.divmod(attoseconds, 10**18)
    seconds = seconds + carry
    seconds -= seconds.min()
    nanoseconds, rest = np.divmod(attoseconds - attoseconds[seconds == 0].min(), 10**9)
    return seconds * 1e9 + nanoseconds + rest / 1e9


def epoch_unit(stamps: NDArray[np.float64]) -> str | None:
    """The unit in which most of these numbers are times since 1970, if there is one."""
    typical = _far_from_zero(stamps)
    fits = (u for u, power in _POWERS.items() if _EPOCH_FROM <= typical * 10.0**power <= _EPOCH_TO)
    return next(fits, None)


def _far_from_zero(stamps: NDArray[np.float64]) -> float:
    """The median, if the numbers huddle as times from a distant origin do; otherwise 0."""
    early, typical = np.quantile(stamps, [0.25, 0.5], method="higher")
    # A clock that counts from the start of the log may pass such values too, but spread out.
    return float(typical) if early >= 0.9 * typical else 0


def _unit_shown(column: Column, mark: str) -> str | None:
    """The unit in which these are times since 1970; None if they count from a nearer origin."""
    billions, fraction = read_fixed_point(column, mark, -9)
    stamps = billions * 1e9 + fraction / 1e9
    if unit := epoch_unit(stamps):
        seconds = stamps * 10.0 ** _POWERS[unit]
        inside = (seconds >= _EPOCH_FROM) & (seconds <= _EPOCH_TO)
        column.require(inside, f"is not a time in {unit} since 1970, as the other rows are")
        return unit
    if (typical := _far_from_zero(stamps)) >= _EPOCH_FROM:
        raise column.error(0, "is in no clear unit", "time_unit")
    # As seconds these would be a brief or a very busy log, which happens to start at this hour.
    if _SERIAL_FROM <= typical < _SERIAL_TO and np.ptp(stamps) < max(60, stamps.size / 100):
        raise column.error(0, "may be a spreadsheet's days, or seconds", "time_unit", "d", "s")
    return None
