"""Columns of dates with times of day, to any number of fractional digits.

Cells of one shape have their fields in the same places, so each shape is matched once and its
digits are then read for all of its cells together.
"""

import re
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.readers.table import Column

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

Integers = NDArray[np.int64]


def read_dates(column: Column, order: DateOrder | None) -> NDArray[np.float64]:
    """Nanoseconds since the earliest cell. Times without a zone are read on an unchanging clock."""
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
    seconds = (hours * 60 + minute - zone_minute) * 60 + second
    # The origin is taken off in integers: a float of seconds since 1970 resolves only 0.2 us.
    seconds -= seconds.min()
    attoseconds = fields["fraction"] - fields["fraction"][seconds == 0].min()
    nanoseconds, rest = np.divmod(attoseconds, 10**9)
    return seconds * 1e9 + nanoseconds + rest / 1e9


def _read_fields(column: Column) -> dict[str, Integers]:
    shapes = {shape: number for number, shape in enumerate(dict.fromkeys(column.shapes))}
    matches = [_match(column, shape) for shape in shapes]
    kinds = np.fromiter(map(shapes.__getitem__, column.shapes), np.int64)
    lengths = np.array([len(shape) + 1 for shape in shapes])[kinds]
    starts = np.cumsum(lengths) - lengths
    digits = np.frombuffer(column.text.encode("ascii", "replace"), np.uint8) - np.uint8(ord("0"))
    names = (*_FIELDS, "fraction", "zoned", "either_order")
    fields = {name: np.zeros(kinds.size, np.int64) for name in names}
    groups = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
    for match, rows in zip(matches, groups, strict=True):
        for name, values in _fields_of_shape(match, digits, starts[rows]).items():
            fields[name][rows] = values
    return fields


def _match(column: Column, shape: str) -> re.Match[str]:
    for form in _FORMS:
        match = form.fullmatch(shape)
        if match and match.groupdict().get("name", "may").lower() in _MONTH_NUMBERS:
            return match
    problem = "has no date" if re.match("00?:00", shape) else "is not a time that can be read"
    raise column.error(
        column.shapes.index(shape),
        f"{problem}; write numbers throughout, or dates such as 2024-01-31 13:45:00.25+01:00",
    )


def _fields_of_shape(
    match: re.Match[str], digits: NDArray[np.uint8], starts: Integers
) -> dict[str, Integers | int]:
    found = {name: text for name, text in match.groupdict().items() if text}

    def number(name: str) -> Integers:
        value = np.zeros(starts.size, np.int64)
        for place in range(*match.span(name))[:18] if name in found else ():  # 18 fit in 64 bits.
            value = value * 10 + digits[starts + place]
        return value

    fields: dict[str, Integers | int] = {name: number(name) for name in _FIELDS}
    fields["fraction"] = number("fraction") * 10 ** max(18 - len(found.get("fraction", "")), 0)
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
