"""The one reader of delimited text: named columns of cells that know their line numbers."""

import csv
import re
from collections.abc import Callable, Iterable
from itertools import islice

import numpy as np

from sdlps_gym.errors import InputError
from sdlps_gym.files import MEGABYTE, PathLike, read_text
from sdlps_gym.readers.column import Column
from sdlps_gym.readers.layout import (
    HEAD_LINES,
    find_layout,
    is_value,
    plain_name,
    spellings,
)
from sdlps_gym.readers.rows import batches, blocks, lines_of, pieces

MAX_TABLE_BYTES = 500 * MEGABYTE
MAX_TABLE_ROWS = 10_000_000

_SUMMARY = re.compile(r'[\s"]*((grand |sub)?totals?|sum|average|mean):?[ "]*[,;\t|]', re.IGNORECASE)


class Table:
    """A file of delimited text, in any common encoding, under an optional title and header.

    ``expected`` are names that the header may contain. ``notes`` collects whatever was skipped or
    inferred, for the user to see. A caller that keeps a cell's text turns ``code_page`` off.
    """

    def __init__(
        self,
        path: PathLike,
        expected: Iterable[str | None],
        *,
        max_bytes: int = MAX_TABLE_BYTES,
        max_rows: int = MAX_TABLE_ROWS,
        code_page: bool = True,
    ) -> None:
        self.path = path
        self.notes: list[str] = []
        self._text = read_text(path, max_bytes=max_bytes, code_page=code_page)
        self._max_rows = max_rows
        if self._text.count("\n") > max_rows + HEAD_LINES:
            raise self._too_long()
        if self._text[:100].lstrip().startswith(("{", "[{", "[\n", "<")):
            raise InputError(f"{path}: is JSON or markup, not a table; save it as CSV")
        top = islice(lines_of(blocks(self._text)), HEAD_LINES)
        head = [line[: csv.field_size_limit()].rstrip("\n") for line in top]
        layout = find_layout(head, {plain_name(name) for name in expected if name})
        if layout is None:
            problem = "has no rows of numbers or times" if self._text.strip() else "is empty"
            raise InputError(f"{path}: {problem}")
        self._layout = layout
        self.has_header = bool(layout.names)
        self.names = layout.names or tuple(str(n + 1) for n in range(layout.width))
        if sum(bool(line.strip()) for line in head[: layout.start]) > self.has_header:
            self.notes.append(f"{path}: the data start at line {layout.start + 1}.")
        if "\n# " in self._text:
            self.notes.append(f"{path}: lines that start with '# ' are comments.")

    def _too_long(self) -> InputError:
        return InputError(f"{self.path}: has more than the limit of {self._max_rows:,} rows")

    def listing(self) -> str:
        """The end of a message about a missing column."""
        if not self.has_header:
            return f"there is no header, so columns go by number, 1 to {len(self.names)}"
        return "the columns are " + ", ".join(repr(name[:40]) for name in self.names[:30] if name)

    def find(self, names: Iterable[str]) -> int | None:
        """The column that has the first of these names to occur, in any letter case."""
        for name in names:
            plain = plain_name(name)
            found = [n for n, heading in enumerate(self.names) if plain in spellings(heading)]
            found = [n for n in found if self.names[n] == name] or found
            if len(found) > 1:
                raise InputError(
                    f"{self.path}: columns {found[0] + 1} and {found[1] + 1} are both called "
                    f"{name!r}; rename one, or choose by number"
                )
            if found:
                return found[0]
        return None

    def pick(self, choice: str) -> int:
        """The column that the user chose by name, or by number from 1."""
        column = self.find([choice])
        if column is None and choice in map(str, range(1, len(self.names) + 1)):
            return int(choice) - 1
        if column is None:
            raise InputError(f"{self.path}: has no column {choice!r}; {self.listing()}")
        return column

    def value_columns(self, test: Callable[[str], bool] = is_value) -> list[int]:
        """The columns with a number or a time, or what passes ``test``, in the first rows."""
        rows = self._first_rows()
        return [n for n in range(len(self.names)) if any(test(row[n]) for row in rows)]

    def columns(self, *chosen: int) -> list[Column]:
        """These columns of every row. A row that does not match the header is an error."""
        if len(set(chosen)) < len(chosen):
            raise InputError(f"{self.path}: one column cannot serve twice; {self.listing()}")
        self._first_rows()
        numbers, cells = zip(*pieces(self.path, self._text, self._layout, chosen), strict=True)
        lines = np.concatenate(numbers)
        if lines.size > self._max_rows:
            raise self._too_long()
        if _SUMMARY.match(self._text[-10_000:].rstrip(" \n,;\t").rpartition("\n")[2]):
            raise InputError(f"{self.path}, line {lines[-1]}: is a row of totals; delete it")
        source = self.path, self._layout.separator, self.notes
        return [
            Column(*source, self.names[column], "".join(parts)[:-1], lines)
            for column, parts in zip(chosen, zip(*cells, strict=True), strict=True)
        ]

    def _first_rows(self) -> list[list[str]]:
        start = self._layout.start
        lines = lines_of(blocks(self._text, start))
        for numbers, rows in batches(self.path, lines, start + 1, self._layout):
            if not any(map(is_value, rows[0])):
                raise InputError(
                    f"{self.path}, line {numbers[0]}: has no number or time; delete the line, or "
                    "if it gives units, put each in brackets"
                )
            return rows[:20]
        raise InputError(f"{self.path}: has no rows of numbers or times")
