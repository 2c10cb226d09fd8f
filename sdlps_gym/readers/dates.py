"""Columns of dates with times of day, to any number of fractional digits."""

import re
from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.readers.column import MOST_DIGITS, Column, Integers

DateOrder = Literal["day-first", "month-first"]

WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? +"
_TIME = (
    r"(?:(?:T|:|,? +)(?P<hour>00?):(?P<minute>00)(?::(?P<second>00)(?:[.,](?P<fraction>0+))?)?"
    r" ?(?P<half>[AP]M)?)?"
)
_ZONE = r" ?(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<zone_hour>00):?(?P<zone_minute>00)?)?(?: UTC)?"
_FORMS = [
    re.compile(rf"\[?(?:{WEEKDAY})?{form}\]?", re.IGNORECASE)
    for form in (
        r"(?P<year>0000)[-/.](?P<month>00?)[-/.](?P<day>00?)" + _TIME + _ZONE,
        r"(?P<day>00?)\.(?P<month>00?)\.(?P<year>0000)" + _TIME + _ZONE,
        r"(?P<day>00?)(?P<either_order>[-/])(?P<month>00?)[-/](?P<year>0000)" + _TIME + _ZONE,
        r"(?P<day>00?)[-/ ](?P<name>[a-z]{3,9})[-/ ](?P<year>0000)" + _TIME + _ZONE,
        r"(?P<name>[a-z]{3,9}) (?P<day>00?),? (?P<year>0000)" + _TIME + _ZONE,
        r"(?P<year>0000)(?P<month>00)(?P<day>00)T(?P<hour>00)(?P<minute>00)(?P<second>00)"
        r"(?:[.,](?P<fraction>0+))?" + _ZONE,
        r"(?P<name>[a-z]{3}) +(?P<day>00?)" + _TIME + _ZONE + " (?P<year>0000)",
    )
]
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}
_FIELDS = ("year", "month", "day", "hour", "minute", "second", "zone_hour", "zone_minute")


def is_date(cell: str) -> bool:
    """Whether a cell has the form of a date, with or without a time."""
    return _match(re.sub(r"\d", "0", cell.strip())) is not None


def read_dates(column: Column, order: DateOrder | None) -> tuple[Integers, Integers]:
    """Seconds since 1970, and attoseconds. Times without a zone are read as UTC."""
    fields = _read_fields(column)
    year, month, day, hour, minute, second, zone_hour, zone_minute = (fields[f] for f in _FIELDS)
    zones = fields["zoned"]
    usual = zones == (zones[0] if zones.mean() == 0.5 else zones.mean() > 0.5)
    other = f"{column.place} {column.lines[usual.argmax()]}"
    column.require(usual, f"and {other} must both give a time zone, or neither")
    either = fields["either_order"] > 0
    if either.any() and (order or _date_order(column, either, day, month)) == "month-first":
        day, month = np.where(either, month, day), np.where(either, day, month)

    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    on_calendar = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    on_clock = (hour < 24) & (minute < 60) & (second <= 60)  # 60 is a leap second.
    in_zone = (abs(zone_hour) < 24) & (abs(zone_minute) < 60)
    column.require(on_calendar & on_clock & in_zone, "is not a date and time that exists")

    hours = dates.astype(np.int64) * 24 + hour - zone_hour
    return (hours * 60 + minute - zone_minute) * 60 + second, fields["fraction"]


def _read_fields(column: Column) -> dict[str, Integers]:
    column.require_shapes(_match, _problem)
    fields = {name: np.zeros(column.lines.size, np.int64) for name in (*_FIELDS, "fraction")}
    fields |= {name: np.zeros(column.lines.size, np.int8) for name in ("zoned", "either_order")}
    for shape, rows in column.shapes.items():
        match = _match(shape)
        assert match is not None
        for name, values in _fields_of_shape(column, match, rows):
            fields[name][rows] = values
    return fields


def _match(shape: str) -> re.Match[str] | None:
    for form in _FORMS:
        match = form.fullmatch(shape)
        if match and match.groupdict().get("name", "may").lower() in _MONTH_NUMBERS:
            return match
    return None


def _problem(shape: str) -> str:
    problem = "has no date" if re.match("00?:00", shape) else "is not a time that can be read"
    return f"{problem}; write numbers throughout, or dates such as 2024-01-31 13:45:00.25+01:00"


def _fields_of_shape(
    column: Column, match: re.Match[str], rows: Integers
) -> Iterator[tuple[str, Integers | int]]:
    """The fields that cells of this shape have; the others are zero."""
    found = {name: text for name, text in match.groupdict().items() if text}
    for name in found.keys() & {*_FIELDS, "fraction"}:
        number = column.digits(rows, range(*match.span(name))[:MOST_DIGITS])
        if name == "fraction":
            number *= 10 ** max(MOST_DIGITS - len(found[name]), 0)
        elif name == "hour" and "half" in found:
            number = np.where(number == 12, 0, number) + 12 * (found["half"].upper() == "PM")
        elif name.startswith("zone") and found["sign"] == "-":
            number = -number
        yield name, number
    yield "zoned", "utc" in found or "sign" in found
    yield "either_order", "either_order" in found
    if "name" in found:
        yield "month", _MONTH_NUMBERS[found["name"].lower()]


def _date_order(
    column: Column, either: NDArray[np.bool_], first: Integers, second: Integers
) -> DateOrder:
    if (first[either] > 12).any():
        return "day-first"
    if (second[either] > 12).any():
        return "month-first"
    if either.all() and np.ptp(first) == np.ptp(second) == 0:
        return "day-first"  # Within one day, both readings give the same gaps.
    problem = "may have the day or the month first"
    raise column.error(int(either.argmax()), problem, "date_order", "day-first", "month-first")
