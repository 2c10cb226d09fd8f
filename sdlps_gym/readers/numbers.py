"""Columns of numbers, with a decimal point or comma and with or without thousands marks."""

import re
from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.readers.column import MOST_DIGITS, Column, Integers

DecimalMark = Literal["point", "comma"]

_FORMS = {
    mark: re.compile(
        rf"[-+]?(?P<whole>0+|0{{1,3}}([{groups} ']000)+|(?=[{sign}]0))([{sign}]0*)?"
        r"([eE](?P<sign>[-+]?)(?P<exponent>0{1,3}))?"
    )
    for mark, sign, groups in (("point", ".", ","), ("comma", ",", "."))
}
_THOUSANDS = {"point": b", '", "comma": b". '"}
_LEADING_ZERO = re.compile(rb"\0[-+]?0([.,])")


def is_number(shape: str) -> bool:
    """Whether cells of this shape are numbers under either convention."""
    return any(form.fullmatch(shape) for form in _FORMS.values())


def decimal_mark(column: Column, given: DecimalMark | None) -> str:
    """The mark under which every cell is a number. The column must show it if none is given."""
    column.require_shapes(is_number, lambda _: "is not a number")
    only: dict[str, int] = {}  # For each mark, the first row that no other mark explains.
    doubtful = []
    for shape, rows in column.shapes.items():
        marks = [mark for mark, form in _FORMS.items() if form.fullmatch(shape)]
        if given and given not in marks:
            raise column.error(rows[0], f"is not a number with a decimal {given}")
        if len(marks) == 1:
            only.setdefault(marks[0], rows[0])
        elif "." in shape or "," in shape:
            doubtful.append(rows[0])
    if len(only) > 1:
        (first, earlier), (mark, later) = only.items()
        other = f"{column.place} {column.lines[earlier]}"
        raise column.error(later, f"needs a decimal {mark}, but {other} a decimal {first}")
    return given or next(iter(only), "") or (_settle(column, doubtful[0]) if doubtful else "point")


def _settle(column: Column, row: int) -> str:
    """The decimal mark of a column in which every mark stands before three digits, as in 1,234."""
    if zero := _LEADING_ZERO.search(b"\0" + column.text):
        return "point" if zero[1] == b"." else "comma"
    if b"," not in column.text and column.separator != ";":
        # Where commas are free to be decimal marks, 4.808 beside 110 may well be thousands.
        if column.separator == "," or all(re.search("[.eE]", shape) for shape in column.shapes):
            return "point"
    elif b"." not in column.text and column.separator == ";":
        column.notes.append(
            f"{column.path}: the comma in {column.cells[row]!r} is read as a decimal comma, as is "
            "usual between semicolons; --decimal point reads thousands."
        )
        return "comma"
    raise column.error(row, "may have a decimal or a thousands mark", "decimal", "point", "comma")


def read_numbers(column: Column, decimal: DecimalMark | None = None) -> NDArray[np.float64]:
    """The cells as finite numbers."""
    if all(shape.isdecimal() and len(shape) <= MOST_DIGITS for shape in column.shapes):
        values = np.empty(column.lines.size)  # Counts are common, and this is several times faster.
        for shape, rows in column.shapes.items():
            values[rows] = column.digits(rows, range(len(shape)))
        return values
    plain = column.text.translate(None, _THOUSANDS[decimal_mark(column, decimal)])
    values = np.fromstring(plain.replace(b",", b".").replace(b"\0", b" "), sep=" ")
    column.require(np.isfinite(values), "is too large")
    return values


def read_fixed_point(column: Column, mark: str, power: int) -> tuple[Integers, Integers]:
    """The cells times ``10 ** power``, exactly: a whole part, and a fraction in units of 1e-18.

    Both parts carry the cell's sign.
    """
    wholes, fractions = np.zeros((2, column.lines.size), np.int64)
    for rows, sign, places, point in _digit_groups(column, mark):
        point += power
        excess = max(point - MOST_DIGITS, 0)
        for place in places[:excess]:
            if (digit := column.digits(rows, [place])).any():
                raise column.bad(rows[digit > 0], "is too large")
        for part, start in ((wholes, point - MOST_DIGITS), (fractions, point)):
            end = start + MOST_DIGITS
            if taken := places[max(start, 0) : max(end, 0)]:
                part[rows] = sign * column.digits(rows, taken) * 10 ** max(end - len(places), 0)
    return wholes, fractions


def _digit_groups(column: Column, mark: str) -> Iterator[tuple[Integers, int, list[int], int]]:
    """Rows that share a sign, the places of their digits, and how many stand before the point."""
    for shape, rows in column.shapes.items():
        match = _FORMS[mark].fullmatch(shape)
        assert match is not None
        places = [place for place, char in enumerate(shape.lower().split("e")[0]) if char == "0"]
        exponents = column.digits(rows, range(*match.span("exponent")))
        if match["sign"] == "-":
            exponents = -exponents
        for exponent in np.unique(exponents).tolist() if match["exponent"] else [0]:
            point = match["whole"].count("0") + exponent
            yield rows[exponents == exponent], -1 if shape[0] == "-" else 1, places, point
