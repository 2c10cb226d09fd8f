"""Columns of dates with times of day, to any number of fractional digits."""

import re
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.readers.column import MOST_DIGITS, Column, Integers

DateOrder = Literal["day-first", "month-first"]

_TIME = (
    r"(?:(?:T|:|,? +)(?P<hour>00?):(?P<minute>00)(?::(?P<second>00)(?:[.,](?P<fraction>0+))?)?"
    r" ?(?P<half>[AP]M)?)?"
)
_ZONE = r" ?(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<zone_hour>00):?(?P<zone_minute>00)?)?(?: UTC)?"
_FORMS = [
    re.compile(rf"\[?{form}{_ZONE}\]?", re.IGNORECASE)
    for form in (
        r"(?P<year>0000)[-/.](?P<month>00?)[-/.](?P<day>00?)" + _TIME,
        r"(?P<day>00?)\.(?P<month>00?)\.(?P<year>0000)" + _TIME,
        r"(?P<day>00?)(?P<either_order>[-/])(?P<month>00?)[-/](?P<year>0000)" + _TIME,
        r"(?P<day>00?)[-/ ](?P<name>[a-z]{3,9})[-/ ](?P<year>0000)" + _TIME,
        r"(?P<name>[a-z]{3,9}) (?P<day>00?),? (?P<year>0000)" + _TIME,
        r"(?P<year>0000)(?P<month>00)(?P<day>00)T(?P<hour>00)(?P<minute>00)(?P<second>00)"
        r"(?:[.,](?P<fraction>0+))?",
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
    return any(form.fullmatch(re.sub(r"\d", "0", cell.strip())) for form in _FORMS)


def read_dates(column: Column, order: DateOrder | None) -> tuple[Integers, Integers]:
    """Seconds since 1970, and attoseconds. Times without a zone are read as UTC."""
    fields = _read_fields(column)
    year, month, day, hour, minute, second, zone_hour, zone_minute = (fields[f] for f in _FIELDS)
    zoned = fields["zoned"] == fields["zoned"][0]
    column.require(zoned, f"and line {column.lines[0]} must both give a time zone, or neither")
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
    names = (*_FIELDS, "fraction", "zoned", "either_order")
    fields = {name: np.zeros(column.lines.size, np.int64) for name in names}
    for shape, rows in column.shapes.items():
        for name, values in _fields_of_shape(column, _match(column, shape), rows).items():
            fields[name][rows] = values
    return fields


def _match(column: Column, shape: str) -> re.Match[str]:
    for form in _FORMS:
        match = form.fullmatch(shape)
        if match and match.groupdict().get("name", "may").lower() in _MONTH_NUMBERS:
            return match
    problem = "has no date" if re.match("00?:00", shape) else "is not a time that can be read"
    raise column.error(
        column.shapes[shape][0],
        f"{problem}; write numbers throughout, or dates such as 2024-01-31 13:45:00.25+01:00",
    )


def _fields_of_shape(
    column: Column, match: re.Match[str], rows: Integers
) -> dict[str, Integers | int]:
    found = {name: text for name, text in match.groupdict().items() if text}

    def number(name: str) -> Integers:
        return column.digits(rows, range(*match.span(name))[:MOST_DIGITS] if name in found else ())

    fields: dict[str, Integers | int] = {name: number(name) for name in _FIELDS}
    missing = max(MOST_DIGITS - len(found.get("fraction", "")), 0)
    fields["fraction"] = number("fraction") * 10**missing
    fields["zoned"] = "utc" in found or "sign" in found
    fields["either_order"] = "either_order" in found
    if "name" in found:
        fields["month"] = _MONTH_NUMBERS[found["name"].lower()]
    if "half" in found:
        hour = number("hour")
        fields["hour"] = np.where(hour == 12, 0, hour) + 12 * (found["half"].upper() == "PM")
    if found.get("sign") == "-":
        fields["zone_hour"], fields["zone_minute"] = -fields["zone_hour"], -fields["zone_minute"]
    return fields


def _date_order(
    column: Column, either: NDArray[np.bool_], first: Integers, second: Integers
) -> DateOrder:
    if (first[either] > 12).any():
        return "day-first"
    if (second[either] > 12).any():
        return "month-first"
    if either.all() and np.ptp(first) == np.ptp(second) == 0:
        return "day-first"  # Within one day, both readings give the same gaps.
    raise column.error(
        int(either.argmax()),
        "may have the day or the month first; say which with --date-order day-first or "
        "--date-order month-first (the key date_order in a scenario file)",
    )
