"""Columns of numbers, with a decimal point or comma and with or without thousands marks."""

import re
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.readers.table import Column

DecimalMark = Literal["point", "comma"]

_FORMS = {
    mark: re.compile(
        rf"[-+]?(0+|0{{1,3}}([{groups} ']000)+|(?=[{sign}]0))([{sign}]0*)?([eE][-+]?0{{1,3}})?"
    )
    for mark, sign, groups in (("point", ".", ","), ("comma", ",", "."))
}
_TO_PLAIN = {"point": str.maketrans("", "", ", '"), "comma": str.maketrans(",", ".", ". '")}
_LEADING_ZERO = re.compile(r"(?:^|\0)[-+]?0([.,])")


def is_number(shape: str) -> bool:
    """Whether cells of this shape are numbers under either convention."""
    return any(form.fullmatch(shape) for form in _FORMS.values())


def plain_numbers(column: Column, decimal: DecimalMark | None) -> list[str]:
    """The cells as Python spells numbers. The column shows its decimal mark if none is given."""
    only: dict[str, str] = {}  # For each mark, a shape that no other mark explains.
    doubtful = None
    for shape in dict.fromkeys(column.shapes):
        marks = [mark for mark, form in _FORMS.items() if form.fullmatch(shape)]
        if not marks or (decimal and decimal not in marks):
            problem = f"is not a number with a decimal {decimal}" if marks else "is not a number"
            raise column.error(column.shapes.index(shape), problem)
        if len(marks) == 1:
            only.setdefault(marks[0], shape)
        elif "." in shape or "," in shape:
            doubtful = doubtful or shape
    if len(only) > 1:
        (_, earlier), (mark, later) = only.items()
        line = column.lines[column.shapes.index(earlier)]
        raise column.error(
            column.shapes.index(later),
            f"has a decimal {mark}, but the number on line {line} has not",
        )
    mark = decimal or next(iter(only), None) or (_settle(column, doubtful) if doubtful else "point")
    return column.text.translate(_TO_PLAIN[mark]).split("\0")


def _settle(column: Column, shape: str) -> str:
    """The decimal mark of a column in which every mark stands before three digits, as in 1,234."""
    if zero := _LEADING_ZERO.search(column.text):
        return "point" if zero[1] == "." else "comma"
    row, table, shapes = column.shapes.index(shape), column.table, set(column.shapes)
    if "," not in column.text and table.separator != ";":
        # Where commas are free to be decimal marks, 4.808 beside 110 may well be thousands.
        if table.separator == "," or all("." in each for each in shapes):
            return "point"
    elif "." not in column.text and table.separator == ";":
        table.notes.append(
            f"{table.path}: the comma in {column.cells[row]!r} is read as a decimal comma, as is "
            "usual between semicolons; --decimal point reads thousands."
        )
        return "comma"
    raise column.error(
        row,
        "may have a decimal mark or a thousands mark; say which with --decimal point or "
        "--decimal comma (the key decimal in a scenario file)",
    )


def read_numbers(column: Column, decimal: DecimalMark | None = None) -> NDArray[np.float64]:
    """The cells as finite numbers."""
    cells = plain_numbers(column, decimal)
    values = np.fromiter(map(float, cells), float, len(cells))
    column.require(np.isfinite(values), "is too large")
    return values
