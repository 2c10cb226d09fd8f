"""The one reader of delimited text: named columns of cells that know their line numbers."""

import csv
import io
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, chain, islice
from operator import itemgetter

from sdlps_gym.errors import InputError
from sdlps_gym.files import MEGABYTE, PathLike, read_text
from sdlps_gym.readers.column import Column
from sdlps_gym.readers.layout import (
    HEAD_LINES,
    find_layout,
    is_comment,
    is_value,
    plain_name,
    spellings,
    split_rows,
)

MAX_TABLE_BYTES = 500 * MEGABYTE
MAX_TABLE_ROWS = 10_000_000

_BLOCK = 1 << 18  # characters
_BATCH = 256  # rows; few enough to be freed before the garbage collector scans them
_SUMMARY = re.compile(r"\s*((grand |sub)?totals?|sum|average|mean):?\s*", re.IGNORECASE)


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
        head = [line[: csv.field_size_limit()].rstrip("\n") for line in self._lines(0, HEAD_LINES)]
        layout = find_layout(head, {plain_name(name) for name in expected if name})
        if layout is None:
            problem = "has no rows of numbers or times" if self._text.strip() else "is empty"
            raise InputError(f"{path}: {problem}")
        self._layout = layout
        self.has_header = bool(layout.names)
        self.names = layout.names or tuple(str(n + 1) for n in range(layout.width))
        if sum(bool(line.strip()) for line in head[: layout.start]) > self.has_header:
            self.notes.append(f"{path}: the data start at line {layout.start + 1}.")

    def _too_long(self) -> InputError:
        return InputError(f"{self.path}: has more than the limit of {self._max_rows:,} rows")

    def _lines(self, start: int, stop: int | None = None) -> Iterator[str]:
        def blocks() -> Iterator[io.StringIO]:  # So as to keep no second copy of the file.
            text, at = self._text, 0
            while at < len(text):
                end = text.find("\n", at + _BLOCK) + 1 or len(text)
                yield io.StringIO(text[at:end])
                at = end

        return islice(chain.from_iterable(blocks()), start, stop)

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
        rows = next(self._batches())[1][:20]
        return [n for n in range(len(self.names)) if any(test(row[n]) for row in rows)]

    def columns(self, *chosen: int) -> list[Column]:
        """These columns of every row. A row that does not match the header is an error."""
        if len(set(chosen)) < len(chosen):
            raise InputError(f"{self.path}: one column cannot serve twice; {self.listing()}")
        lines = array("q")
        picked: list[tuple[int, list[str]]] = [(column, []) for column in chosen]
        for numbers, rows in self._batches():
            if not lines and not any(map(is_value, rows[0])):
                raise InputError(
                    f"{self.path}, line {numbers[0]}: has no number or time; delete the line, or "
                    "if it gives units, put each in brackets"
                )
            lines.extend(numbers)
            for column, cells in picked:
                cells.extend(map(str.strip, map(itemgetter(column), rows)))
        if len(lines) > self._max_rows:
            raise self._too_long()
        if _SUMMARY.fullmatch(rows[-1][0]):
            raise InputError(f"{self.path}, line {lines[-1]}: is a row of totals; delete it")
        source = self.path, self._layout.separator, self.notes
        return [Column(*source, self.names[column], cells, lines) for column, cells in picked]

    def _batches(self) -> Iterator[tuple[Sequence[int], list[list[str]]]]:
        """Rows with the lines that they start on, leaving out blank rows and comments."""
        start, width = self._layout.start, self._layout.width
        lines = self._lines(start)
        if "\n# " in self._text:
            lines = self._without_comments(lines)
        reader, empty = split_rows(lines, self._layout.separator), True
        while True:
            first, rows = start + reader.line_num + 1, list[list[str]]()
            try:
                rows.extend(islice(reader, _BATCH))
            except csv.Error as error:
                raise InputError(
                    f"{self.path}, line {_starts(rows, first)[-1]}: a quotation mark is unmatched, "
                    f"or a cell is too long ({error})"
                ) from None
            if not rows:
                break
            numbers: Sequence[int] = range(first, start + reader.line_num + 1)
            if len(numbers) != len(rows):
                numbers = _starts(rows, first)
            if set(map(len, rows)) != {width} or not all(map(str.strip, map("".join, rows))):
                kept = [n for n, row in enumerate(rows) if self._has_data(row, numbers[n])]
                numbers, rows = [numbers[n] for n in kept], [rows[n] for n in kept]
            if rows:
                empty = False
                yield numbers[: len(rows)], rows
        if empty:
            raise InputError(f"{self.path}: has no rows of numbers or times")

    def _without_comments(self, lines: Iterator[str]) -> Iterator[str]:
        note = f"{self.path}: lines that start with '# ' are comments."
        for line in lines:
            if is_comment(line) and note not in self.notes:
                self.notes.append(note)
            yield "\n" if is_comment(line) else line

    def _has_data(self, row: list[str], line: int) -> bool:
        width, separator = self._layout.width, self._layout.separator
        if not "".join(row).strip():
            return False
        if len(row) < width or "".join(row[width:]).strip():
            commas = separator == "," and len(row) > width
            raise InputError(
                f"{self.path}, line {line}: has {len(row)} cell{'s' * (len(row) > 1)} where the "
                f"table has {width}: {separator.join(row)[:60]!r}"
                + ("; a number with a comma in it needs quotation marks" if commas else "")
            )
        return True


def _starts(rows: list[list[str]], first: int) -> list[int]:
    """The line on which each row starts, and the one after the last; a cell may hold newlines."""
    return list(accumulate((1 + "".join(row).count("\n") for row in rows), initial=first))
