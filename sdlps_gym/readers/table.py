"""The one reader of delimited text: named columns of cells that know their line numbers."""

import csv
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.errors import InputError
from sdlps_gym.files import MEGABYTE, PathLike, read_text
from sdlps_gym.readers.layout import (
    HEAD_LINES,
    find_layout,
    is_remark,
    is_value,
    plain_name,
    spellings,
    split_rows,
)

MAX_TABLE_BYTES = 500 * MEGABYTE
MAX_TABLE_ROWS = 10_000_000

_BLOCK = 1 << 20
_SUMMARY = re.compile(r"\s*((grand |sub)?totals?|sum|average|mean):?\s*", re.IGNORECASE)
# Full-width forms, typographic spaces, the minus sign and the curly apostrophe.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u00a0\u2009\u202f\u3000\u2212\u2019", "    -'"
)
_ZERO_DIGITS = str.maketrans("123456789", "0" * 9)


@dataclass
class Column:
    """The stripped cells of one column, with what an error about one of them must say."""

    table: "Table"
    name: str
    cells: list[str]
    lines: Sequence[int]

    @cached_property
    def text(self) -> str:
        """All the cells in one string, between zero characters, for work on all at once."""
        text = "\0".join(self.cells)
        return text if text.isascii() else text.translate(_TO_ASCII)

    @cached_property
    def shapes(self) -> list[str]:
        """Each cell with its digits set to 0. A million cells have only a few shapes to check."""
        seen: dict[str, str] = {}
        return [seen.setdefault(s, s) for s in self.text.translate(_ZERO_DIGITS).split("\0")]

    def error(self, row: int, problem: str) -> InputError:
        """An error about one cell. ``problem`` follows its value."""
        cell = self.cells[row]
        what = f"{cell[:60]!r} {problem}" if cell else "the cell is empty"
        return InputError(
            f"{self.table.path}, line {self.lines[row]}, column {self.name[:60]!r}: {what}"
        )

    def require(self, good: NDArray[np.bool_], problem: str) -> None:
        """Raise an error about the first cell that is not ``good``."""
        if not good.all():
            raise self.error(int(good.argmin()), problem)


class Table:
    """A file of delimited text, in any common encoding, under an optional title and header.

    ``expected`` are names that the header may contain. ``notes`` collects whatever was skipped or
    inferred, for the user to see.
    """

    def __init__(
        self,
        path: PathLike,
        expected: Iterable[str | None],
        *,
        max_bytes: int = MAX_TABLE_BYTES,
        max_rows: int = MAX_TABLE_ROWS,
    ) -> None:
        self.path = path
        self.notes: list[str] = []
        self._text = read_text(path, max_bytes=max_bytes, code_page=True)
        self._max_rows = max_rows
        if self._text.count("\n") > max_rows + HEAD_LINES:
            raise self._too_long()
        if self._text[:100].lstrip().startswith(("{", "[{", "[\n", "<")):
            raise InputError(f"{path}: is JSON or markup, not a table; save it as CSV")
        head = [line[: csv.field_size_limit()].rstrip("\n") for line in self._lines(0, HEAD_LINES)]
        layout = find_layout(head, {plain_name(name) for name in expected if name})
        if layout is None:
            problem = "has no rows of numbers or times" if self._text.strip() else "is empty"
            raise InputError(f"{path}: {problem}")
        self._layout = layout
        self.separator = layout.separator
        self.has_header = bool(layout.names)
        self.names = layout.names or tuple(str(n + 1) for n in range(layout.width))
        if sum(bool(line.strip()) for line in head[: layout.start]) > self.has_header:
            self.notes.append(f"{path}: the data start at line {layout.start + 1}.")

    def _too_long(self) -> InputError:
        return InputError(f"{self.path}: has more than the limit of {self._max_rows:,} rows")

    def _lines(self, start: int, stop: int | None = None) -> Iterator[str]:
        def every_line() -> Iterator[str]:  # Block by block, to keep no second copy of the file.
            text, at = self._text, 0
            while at < len(text):
                end = text.find("\n", at + _BLOCK) + 1 or len(text)
                for line in text[at:end].removesuffix("\n").split("\n"):
                    yield line + "\n"
                at = end

        return islice(every_line(), start, stop)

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

    def value_columns(self) -> list[int]:
        """The columns that hold numbers or times in the first rows."""
        rows = [row for _, row in islice(self._rows(), 20)]
        return [n for n in range(len(self.names)) if any(is_value(row[n]) for row in rows)]

    def columns(self, *chosen: int) -> list[Column]:
        """These columns of every row. A row that does not match the header is an error."""
        if len(set(chosen)) < len(chosen):
            raise InputError(f"{self.path}: one column cannot serve twice; {self.listing()}")
        lines = array("q")
        picked: list[tuple[int, list[str]]] = [(column, []) for column in chosen]
        for line, row in self._rows():
            lines.append(line)
            for column, cells in picked:
                cells.append(row[column].strip())
        if not lines:
            raise InputError(f"{self.path}: has no rows of numbers or times")
        if len(lines) > self._max_rows:
            raise self._too_long()
        if _SUMMARY.fullmatch(row[0]):
            raise InputError(f"{self.path}, line {line}: is a row of totals, not data; delete it")
        return [Column(self, self.names[column], cells, lines) for column, cells in picked]

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row with the line that it starts on, leaving out blank rows and comments."""
        start, width = self._layout.start, self._layout.width
        lines = self._lines(start)
        if "\n# " in self._text or "\n```" in self._text:
            lines = self._without_remarks(lines)
        reader = split_rows(lines, self.separator)
        line = start + 1
        try:
            for row in reader:
                if (len(row) == width and row[0].strip()) or self._has_data(row, line):
                    yield line, row
                line = start + 1 + reader.line_num
        except csv.Error as error:
            raise InputError(
                f"{self.path}, line {line}: a quotation mark is unmatched, or a cell is too long "
                f"({error})"
            ) from None

    def _without_remarks(self, lines: Iterator[str]) -> Iterator[str]:
        note = f"{self.path}: lines that start with '# ' are comments."
        for line in lines:
            if line.startswith("# ") and note not in self.notes:
                self.notes.append(note)
            yield "\n" if is_remark(line) else line

    def _has_data(self, row: list[str], line: int) -> bool:
        width = self._layout.width
        if not "".join(row).strip():
            return False
        if len(row) < width or "".join(row[width:]).strip():
            commas = self.separator == "," and len(row) > width
            raise InputError(
                f"{self.path}, line {line}: has {len(row)} cell{'s' * (len(row) > 1)} where the "
                f"table has {width}: {self.separator.join(row)[:60]!r}"
                + ("; a number with a comma in it needs quotation marks" if commas else "")
            )
        return True
