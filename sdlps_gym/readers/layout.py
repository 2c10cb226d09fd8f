"""Finding the separator, the header and the first row of data in the top of a table."""

import contextlib
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from sdlps_gym.readers.dates import WEEKDAY, is_date
from sdlps_gym.readers.units import time_unit_named

HEAD_LINES = 500

# In order of preference. A newline never occurs within a line, so it gives a single column.
_SEPARATORS = ("\t", ";", "|", ",", "\n", " ")
_VALUE = re.compile(
    r"[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*(e[-+]?\d+)?"  # a number
    r"|\[?(\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}|[a-z]{3,9} \d\d?,? \d{4}|\d{8}T|\d\d?:\d\d)"  # a time
    r"[\d:.,+\- TZ]*([ap]m)? ?[a-z]{0,4}\]?",
    re.IGNORECASE,
)
_GAP = re.compile(r"\s+(?!\s|\d\d?:\d\d)")  # A date keeps its time of day.
_UNIT_OR_RULE = re.compile(r"[(\[].*[)\]]|(?!n/a)\w*/[a-z]+|[-:=+]{3,}|%|-|", re.IGNORECASE)
_MARKDOWN_RULE = re.compile(r"^[ |:]*-+[ :]*\|[-| :]*$", re.MULTILINE)
_EMPHASIS = re.compile(
    r"(?<![^|\n]) *(?:([*_`]{1,4})|<(?:b|i|em|strong)>)([^|\n]{1,200}?)"
    r"(?(1)[*_`]{1,4}|</\w+>) *(?![^|\n])"
)
_DAY_FIRST = re.compile(rf"\[?{WEEKDAY}", re.IGNORECASE)
_TOTALS = re.compile(r'[\s"]*((grand |sub)?totals?|sum|average|mean):?[ "]*[,;\t|]', re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """``names`` are empty without a header. ``start`` counts the lines above the data."""

    separator: str
    names: tuple[str, ...]
    width: int
    start: int

    def has_any(self, expected: Collection[str]) -> bool:
        """Whether the header has one of these plain names."""
        return any(not spellings(name).isdisjoint(expected) for name in self.names)


def plain_name(name: str) -> str:
    """A column's name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def spellings(name: str) -> set[str]:
    """The plain names that a heading answers to: with its unit, and without."""
    bare = re.split(r"[(\[]", name)[0].rstrip()
    *words, last = re.split(r"[\s_]+", bare)
    stem = "".join(words) if time_unit_named(last) else bare
    return {plain_name(name), plain_name(bare), plain_name(stem)} - {""}


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a time, rather than a name."""
    cell = cell.strip()
    return len(cell) < 200 and bool(
        _VALUE.fullmatch(cell) or (_DAY_FIRST.match(cell) and is_date(cell))
    )


def rows_of_totals(lines: list[str]) -> int:
    """How many of the last lines sum up the table. A total for each level is data, and does not."""
    labels = [found[1].lower() if (found := _TOTALS.match(line)) else "" for line in lines]
    if labels[-1] == "total" and labels.count("total") > 1:
        return 0
    return len(list(takewhile(bool, reversed(labels))))


def without_emphasis(text: str) -> str:
    """The text with each cell of a Markdown table freed of its bold, italics or code marks."""
    return _EMPHASIS.sub(r"\2", text) if _MARKDOWN_RULE.search(text[:20_000]) else text


def is_comment(line: str) -> bool:
    """Whether a line is a comment. The space keeps ``#N/A`` a bad cell."""
    return line.startswith("# ")


def split_rows(lines: Iterable[str], separator: str, escape: str | None = None) -> Any:
    """A ``csv.reader`` over the lines; the separator " " stands for any run of white space."""
    if separator == " ":
        lines, separator = (_GAP.sub("\t", line.strip()) + "\n" for line in lines), "\t"
    separator = "\0" if separator == "\n" else separator
    return csv.reader(
        lines, delimiter=separator, escapechar=escape, skipinitialspace=True, strict=True
    )


def escaped_row(line: str, separator: str) -> list[str] | None:
    """The cells of a line that has a backslash before its inner quotes, as web servers write."""
    if '\\"' in line:
        with contextlib.suppress(csv.Error):
            return next(split_rows([line], separator, "\\"))
    return None


def find_layout(head: list[str], expected: Collection[str]) -> Layout | None:
    """The likeliest layout of a table that starts with these lines; None if they hold no data.

    ``expected`` are plain names that the header may contain. They tell it from a title.
    """
    declared = re.fullmatch(r'"?sep=([,;|:\t])"?\s*', head[0], re.IGNORECASE) if head else None
    if declared:
        head = ["", *head[1:]]
    separators = (declared[1],) if declared else _SEPARATORS
    found = [ranked for each in separators if (ranked := _try(head, each, expected))]
    return max(found, key=lambda ranked: ranked[0])[1] if found else None


def head_rows(head: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each line that is not blank, after its index."""
    for index, line in enumerate(head):
        try:
            cells: list[str] = next(split_rows([line.removeprefix("# ")], separator), [])
        except csv.Error:  # A quoted cell may go on in the next line.
            cells = escaped_row(line, separator) or line.split(separator)
        # A comment may hold the header, but never data.
        if any(map(str.strip, cells)) and not (is_comment(line) and any(map(is_value, cells))):
            yield index, [cell.strip() for cell in cells]


def _try(
    head: list[str], separator: str, expected: Collection[str]
) -> tuple[tuple[int, bool, int], Layout] | None:
    """The layout with this separator, after its rank: names known, a fitting header, values."""
    rows = dict(head_rows(head, separator))
    patterns = {index: tuple(map(is_value, cells)) for index, cells in rows.items()}
    counts = Counter(pattern for pattern in patterns.values() if any(pattern))
    if not counts:
        return None
    # The square lets a short table outweigh "name, value" lines of export details above it.
    usual = max(reversed(counts), key=lambda pattern: counts[pattern] * sum(pattern) ** 2)
    if len(usual) == 1 and separator != "\n":
        return None
    first = next(index for index, pattern in patterns.items() if pattern == usual)

    if (
        separator == " "
        and len(usual) > 2
        and all(c.endswith((",", ";")) for c in rows[first][:-1])
    ):
        return None  # The spaces only follow the separator.

    def known(index: int) -> int:
        return sum(not spellings(cell).isdisjoint(expected) for cell in rows[index])

    def fits(index: int) -> bool:
        if separator == "\n" and re.search("[,;|\t]", rows[index][0]):
            return False
        return filled_width(rows[index]) <= len(usual) <= len(rows[index]) + (not usual[-1])

    texts = [index for index in rows if index < first and not any(patterns[index])]
    headers = [
        index for index in texts if filled_width(rows[index]) >= min(2, filled_width(rows[first]))
    ]
    values = counts[usual] * sum(usual)
    # Of rows with no known name the first is taken, so that no bad row can pass for the header.
    header = max(
        headers,
        key=lambda row: (known(row), fits(row), row if known(row) or len(usual) == 1 else -row),
        default=None,
    )
    if header is None:
        start = next(index for index in rows if any(patterns[index]) or len(rows[index]) > 1)
        return (0, False, values), Layout(separator, (), filled_width(rows[first]), start)

    names, start = rows[header][: filled_width(rows[header])], header + 1
    if len(names) == len(usual) - 1 and head[first].startswith('"1"'):
        names.insert(0, "")  # R's write.table gives its row numbers no heading.
    if start in texts and all(
        _UNIT_OR_RULE.fullmatch(c) or time_unit_named(c) for c in rows[start]
    ):
        for column, unit in enumerate(rows[start][: len(names)]):
            if unit := unit.strip("()[]-:=+"):
                names[column] += f" ({unit})"
        start += 1
    # Words of a title are not names of columns unless they match the columns in number.
    recognised = known(header) if separator != " " or fits(header) else 0
    return (recognised, fits(header) and (len(usual) > 1 or start in rows), values), Layout(
        separator, tuple(names), len(names), start
    )


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return max(index for index, cell in enumerate(cells) if cell) + 1
