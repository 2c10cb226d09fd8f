"""A log that gains or loses fields part way, as one does when its server is upgraded."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter

from sdlps_gym.readers.layout import (
    Layout,
    find_layout,
    head_rows,
    is_comment,
    is_value,
    plain_name,
)

_FEWEST_ROWS, _MOST_FORMATS = 3, 4  # of one format; in one log
_JUDGED = 100  # rows
_MOST_STRAY, _CLEARLY = 0.05, 0.3
_THOUSANDS = re.compile(r"\d{1,3},\d{3}(\.\d+)?")

Rows = list[tuple[int, int]]
"""The index and the number of cells of some lines."""
Fields = list[tuple[str, ...]]
"""The cells of each column, in some rows."""


def evened(text: str, head: list[str], layout: Layout) -> tuple[str, list[int]]:
    """The text with the same fields in every row, and the lines at which they had changed."""
    above = find_layout(head[: max(layout.start - 1, 0)], {*map(plain_name, layout.names)})
    if above and _share_names(above.names, layout.names):
        layout = above  # The header was written anew, with the new fields.
    separator = layout.separator
    tail = text[-(1 << 16) :].split("\n")[1:][-_JUDGED:]
    first, last = _rows(head, separator, layout.start), _rows(tail, separator)
    same = not (first and last) or _usual(first[:_FEWEST_ROWS]) == _usual(last[-_FEWEST_ROWS:])
    if same or not _formats(first):
        return text, []
    lines = text.split("\n")
    formats = _formats(_rows(lines, separator, layout.start))

    def cells_of(rows: Rows) -> Iterator[list[str]]:
        return (cells for _, cells in head_rows((lines[n] for n, _ in rows), separator))

    # The first row of a format may be its header.
    fields = [list(zip(*cells_of(rows[1:_JUDGED]), strict=True)) for rows in formats]
    width = len(layout.names) or min(map(len, fields), default=0)
    model = next((each for each in fields if len(each) == width), None)
    if model is None or len(formats) < 2:
        return text, []
    for rows, own in zip(formats, fields, strict=True):
        if not (extra := len(own) - width):
            continue
        at = _place(model, own, separator) if extra > 0 else _place(own, model, separator)
        if at is None:
            return text, []
        for (index, _), cells in zip(rows, cells_of(rows), strict=True):
            is_header = _share_names(cells, layout.names)
            kept = [] if is_header else cells[:at] + ["-"] * -extra + cells[at + max(extra, 0) :]
            lines[index] = separator.join(_quoted(cell, separator) for cell in kept)
    return "\n".join(lines), [rows[0][0] + 1 for rows in formats[1:]]


def _rows(lines: list[str], separator: str, start: int = 0) -> Rows:
    rows = head_rows(lines, separator)
    return [(n, len(cells)) for n, cells in rows if n >= start and not is_comment(lines[n])]


def _formats(rows: Rows) -> list[Rows]:
    """The long runs of rows of one width; none if widths are mixed, as kinds of record are."""
    runs = (list(run) for _, run in groupby(rows, itemgetter(1)))
    regular = [row for run in runs if len(run) >= _FEWEST_ROWS for row in run]
    formats = [list(run) for _, run in groupby(regular, itemgetter(1))]
    mixed = len(rows) - len(regular) > max(_MOST_STRAY * len(rows), _FEWEST_ROWS)
    return [] if mixed or len(formats) > _MOST_FORMATS else formats


def _usual(rows: Rows) -> int:
    return Counter(width for _, width in rows).most_common(1)[0][0]


def _share_names(one: Sequence[str], other: Sequence[str]) -> bool:
    return bool(one and other) and ({*one} <= {*other} or {*other} <= {*one})


def _quoted(cell: str, separator: str) -> str:
    plain = not re.search(rf'[\s"{re.escape(separator)}]', cell) and (cell or separator != " ")
    return cell if plain else '"' + cell.replace('"', '""') + '"'


def _place(old: Fields, new: Fields, separator: str) -> int | None:
    """Where the extra fields of ``new`` start; None if the rest are not the ``old`` ones."""
    extra, scores = len(new) - len(old), {}
    for at in range(len(old) + 1):
        pairs = list(zip(old, new[:at] + new[at + extra :], strict=True))
        if all(_same_field(*pair) for pair in pairs):
            scores[at] = sum(_likeness(*pair) for pair in pairs)
    if not scores:
        return None
    # Fields are mostly added at the end.
    at = max(at for at in scores if scores[at] > max(scores.values()) - _CLEARLY)
    for left in range(max(at - 1, 0), min(at + 1, len(new) - 1)) if separator == "," else ():
        if all(
            _THOUSANDS.fullmatch(f"{a},{b}") for a, b in zip(*new[left : left + 2], strict=True)
        ):
            return None
    return at


def _same_field(before: tuple[str, ...], after: tuple[str, ...]) -> bool:
    """A field keeps to values or to text. A name that changes marks another kind of record."""
    renamed = len({*before}) == len({*after}) == 1 and before[0] != after[0] and before[0].isalpha()
    values = [sum(map(is_value, cells)) > len(cells) / 2 for cells in (before, after)]
    return values[0] == values[1] and not renamed


def _likeness(before: tuple[str, ...], after: tuple[str, ...]) -> float:
    """The share of cells that the two have in common, plus that share of their shapes."""
    total = 0.0
    for digit in (r"\g<0>", "0"):
        a, b = (Counter(re.sub(r"\d", digit, cell) for cell in cells) for cells in (before, after))
        total += sum(min(a[cell] / len(before), b[cell] / len(after)) for cell in a)
    return total
