"""Columns of arrival times: dates, times since 1970, or numbers from any origin.

A float of seconds since 1970 resolves only 0.2 microseconds, so the earliest time is taken off in
integers, before anything is rounded.
"""

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.readers.column import Column, Integers
from sdlps_gym.readers.dates import DateOrder, read_dates
from sdlps_gym.readers.numbers import DecimalMark, decimal_mark, is_number, read_fixed_point
from sdlps_gym.readers.units import SECONDS, time_unit_of

_POWERS = {"s": 0, "ms": -3, "us": -6, "ns": -9}
_EPOCH_FROM, _EPOCH_TO = 900_000_000, 4_200_000_000  # seconds: the years 1998 and 2103


def read_times(
    column: Column,
    unit: str,
    written: str | None = None,
    decimal: DecimalMark | None = None,
    order: DateOrder | None = None,
) -> NDArray[np.float64]:
    """Times since the earliest, in ``unit``.

    Numbers are in the unit ``written``; failing that the heading's, or the one that makes them
    times since 1970; failing those, in ``unit`` already.
    """
    per_unit = round(SECONDS[unit] * 1e9)
    # The majority decides, so that an error points at the odd row even if it is the first.
    if not is_number(max(column.shapes, key=lambda shape: column.shapes[shape].size)):
        return _nanoseconds(*read_dates(column, order)) / per_unit
    mark = decimal_mark(column, decimal)
    if written is None:
        written = time_unit_of(column.name) or _epoch_unit(column, mark) or unit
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


def _epoch_unit(column: Column, mark: str) -> str | None:
    """The unit in which these are times since 1970; None if they count from a nearer origin."""
    billions, fraction = read_fixed_point(column, mark, -9)
    stamps = billions * 1e9 + fraction / 1e9
    early, typical = np.quantile(stamps, [0.25, 0.5], method="higher")
    # A clock that counts from the start of the log may pass such values too, but spread out.
    if typical < _EPOCH_FROM or early < 0.9 * typical:
        return None
    for unit, power in _POWERS.items():
        if _EPOCH_FROM <= typical * 10.0**power <= _EPOCH_TO:
            seconds = stamps * 10.0**power
            inside = (seconds >= _EPOCH_FROM) & (seconds <= _EPOCH_TO)
            column.require(inside, f"is not a time in {unit} since 1970, as the other rows are")
            return unit
    raise column.error(
        0, "is in no clear unit; give it with --time-unit (the key time_unit under [trace])"
    )
