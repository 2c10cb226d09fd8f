"""The one kind of table, in Markdown and on a terminal, and rows as CSV. Text stays text."""

import csv
import io
import re
import shutil
import sys
from collections.abc import Iterable, Sequence
from itertools import chain, count
from typing import NamedTuple

from sdlps_cli.console import print_table, printable, say
from sdlps_gym.storage.files import spreadsheet_safe

_WRAP_AT, _LONGEST_NAME = 30, 60  # characters


class Table(NamedTuple):
    """A title, headings, rows of text, and notes to print under them.

    Columns hold figures, but for those whose numbers are in ``words``.
    """

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    words: Sequence[int] = (0,)


def columns(table: Table, kept: Sequence[int]) -> Table:
    """The table with only the columns that have these numbers."""
    return table._replace(
        headings=[table.headings[i] for i in kept],
        rows=[[row[i] for i in kept] for row in table.rows],
        words=[place for place, i in enumerate(kept) if i in table.words],
    )


def unique_name(text: str, taken: set[str]) -> str:
    """A name for a file or a LaTeX label, made from the text. It is added to those ``taken``."""
    base = re.sub("[^a-z0-9]+", "-", text.lower())[:_LONGEST_NAME].strip("-") or "unnamed"
    names = chain([base], (f"{base}-{number}" for number in count(2)))
    taken.add(name := next(name for name in names if name not in taken))
    return name


def column_groups(widths: Sequence[float], room: float) -> list[list[int]]:
    """As many columns as fit side by side, each group led by the first column."""
    groups = [[0]]
    for place in range(1, len(widths)):
        if groups[-1][1:] and sum(widths[i] for i in (*groups[-1], place)) > room:
            groups.append([0])
        groups[-1].append(place)
    return groups


def _split_for_terminal(table: Table, characters: int) -> list[Table]:
    """Parts that are narrow enough for no figure to be broken. Words and headings may wrap."""
    widths = []
    for place, heading in enumerate(table.headings):
        longest = max(len(row[place]) for row in table.rows)
        wanted = min(longest, _WRAP_AT) if place and place in table.words else longest
        widths.append(max(wanted, len(heading) if wanted == longest else 0) + 2)
    first, *others = (columns(table, group) for group in column_groups(widths, characters))
    return [first, *(part._replace(rows=[r for r in part.rows if any(r[1:])]) for part in others)]


def print_tables(tables: Iterable[Table]) -> None:
    """Print each with its notes, in parts if the terminal is too narrow."""
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    for table in tables:
        for place, part in enumerate(_split_for_terminal(table, width)):
            if place:
                say("")
            title = "" if place else table.title
            print_table(part.headings, part.rows, title=title, left=part.words)
        for note in (*table.notes, ""):
            say(note)


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#])", r"\\\1", printable(text))


def markdown(table: Table, heading: str = "##", *, escape: bool = True) -> str:
    """The table under any title, with its notes as a list. Unescaped, its text is Markdown."""
    text = _markdown_text if escape else printable
    lines = [[*map(text, row)] for row in (table.headings, *table.rows)]
    lines.insert(1, ["---"] * len(table.headings))
    title = table.title and f"{heading} {text(table.title)}\n\n"
    body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    notes = "".join(f"- {text(note)}\n" for note in table.notes)
    return title + body + (notes and f"\n{notes}")


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """These rows, in which a spreadsheet will take no text for a formula."""
    text = io.StringIO()
    safe = ([spreadsheet_safe(v) if isinstance(v, str) else v for v in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(safe)
    return text.getvalue()
