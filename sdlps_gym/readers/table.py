"""The one reader of tables: named columns of cells that know their line numbers."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import compress
from typing import TypeVar

import numpy as np

from sdlps_gym.errors import InputError
from sdlps_gym.readers.bad_rows import BadRows, RowError
from sdlps_gym.readers.column import Column
from sdlps_gym.readers.delimited import Delimited
from sdlps_gym.readers.json_lines import JsonLines
from sdlps_gym.readers.layout import plain_name, spellings
from sdlps_gym.readers.parquet import Parquet
from sdlps_gym.readers.selection import Condition, listed, where_option
from sdlps_gym.readers.source import Opening, Piece, Source
from sdlps_gym.readers.workbook import Workbook
from sdlps_gym.storage.files import MEGABYTE, PathLike, decode_text, read_bytes

MAX_TABLE_BYTES = 500 * MEGABYTE
MAX_TABLE_ROWS = 10_000_000

_OBJECT_BELOW = re.compile(r'\A.*\n\{ ?"[^"\n]*" ?:.*\}\n')  # a comment, or a cut first line

Result = TypeVar("Result")


def _open(opening: Opening, code_page: bool) -> Source:
    """The content tells the kind of file, whatever its name."""
    data = read_bytes(opening.path, max_bytes=opening.max_bytes)
    if data.startswith(b"PAR1"):
        return Parquet(opening, data)
    if data.startswith(b"PK\x03\x04"):
        return Workbook(opening, data)
    text = decode_text(opening.path, data, code_page=code_page)
    start = text[:100].lstrip()
    if start.startswith(("[{", "[\n", "<")):
        raise InputError(f"{opening.path}: is JSON or markup; save it as CSV or as JSON Lines")
    objects = start.startswith("{") or _OBJECT_BELOW.search(text[:1000])
    return JsonLines(opening, text) if objects else Delimited(opening, text)


class Table:
    """A table in delimited text, JSON Lines, Parquet or xlsx, perhaps compressed with gzip.

    ``expected`` are names that the header may contain. ``notes`` collects whatever was skipped or
    inferred, for the user to see, and ``warnings`` what may mislead. A caller that keeps a cell's
    text turns ``code_page`` off; one whose user may leave out bad rows says whether they did.
    """

    def __init__(
        self,
        path: PathLike,
        expected: Iterable[str | None],
        *,
        max_bytes: int = MAX_TABLE_BYTES,
        max_rows: int = MAX_TABLE_ROWS,
        code_page: bool = True,
        sheet: str | None = None,
        skip_bad_rows: bool | None = None,
    ) -> None:
        self.path = path
        plain = {plain_name(name) for name in expected if name}
        self._opening = Opening(path, plain, max_bytes, max_rows, sheet)
        self._source = source = _open(self._opening, code_page)
        self._bad = BadRows(skip_bad_rows)
        self._conditions: dict[int, Condition] = {}
        self._rows = 0  # that the last pass over the file has seen
        self.has_header = bool(source.names)
        self.names = source.names or tuple(str(n + 1) for n in range(source.width))
        self.notes = list(source.notes)
        self.warnings: list[str] = []
        if not self.names:
            raise self._no_rows()

    def _no_rows(self) -> InputError:
        return InputError(f"{self.path}: has no rows of numbers or times")

    def listing(self) -> str:
        """The end of a message about a missing column."""
        if not self.has_header:
            return f"there is no header, so columns go by number, 1 to {len(self.names)}"
        return "the columns are " + ", ".join(repr(name[:40]) for name in self.names[:30] if name)

    def find(self, names: Iterable[str], among: Collection[int] | None = None) -> int | None:
        """The column that has the first of these names to occur, in any letter case."""
        columns = range(len(self.names)) if among is None else sorted(among)
        answers = {n: spellings(self.names[n]) for n in columns}
        for name in names:
            found = [n for n in columns if plain_name(name) in answers[n]]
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

    def label(self, column: int) -> str:
        """What picks this column: its name, unless that is missing or not its own."""
        name = self.names[column]
        usable = plain_name(name) and "=" not in name and self.names.count(name) == 1
        return name if usable else str(column + 1)

    def select(self, where: Iterable[tuple[str, str]]) -> None:
        """Keep only the rows that have, in each of these columns, one of its values."""
        for choice, value in where:
            column = self.pick(choice)
            self._conditions.setdefault(column, Condition()).values.append(value)

    def is_selected(self, column: int) -> bool:
        """Whether the user has said which values of this column to keep."""
        return column in self._conditions

    def sample(self, rows: int) -> list[Column]:
        """Every column of the first ``rows`` rows or so, to judge the columns by."""
        everything, pieces = range(len(self.names)), []
        for piece in self._pieces(everything):
            pieces.append(piece)
            if (rows := rows - piece[0].size) <= 0:
                break
        return self._columns(everything, pieces, [])

    def columns(self, *chosen: int) -> list[Column]:
        """These columns of every row that is kept."""
        if len(set(chosen)) < len(chosen):
            raise InputError(f"{self.path}: one column cannot serve twice; {self.listing()}")
        columns = self._columns(chosen, list(self._pieces(chosen)), self.notes)
        totals = [line for line in self._source.totals if line in columns[0].lines]
        if not totals:
            return columns
        problem = f"{self.path}, {self._source.place} {totals[0]}: is a row of totals; delete it"
        return self._without(RowError(problem, totals), columns)

    def read(self, chosen: Sequence[int], parse: Callable[[list[Column]], Result]) -> Result:
        """What ``parse`` makes of these columns, once it finds no bad row among those left."""
        columns = self.columns(*chosen)
        self._note_selection(columns[0].lines.size)
        notes, warnings = len(self.notes), len(self.warnings)
        while True:
            try:
                result = parse(columns)
                break
            except RowError as error:
                del self.notes[notes:], self.warnings[warnings:]
                columns = self._without(error, columns)
        self._bad.check(columns[0].lines.size + len(self._bad.lines))
        if self._bad.lines:
            self.warnings.append(f"{self.path}: {self._bad.report(self._source.place)}")
        elif self._bad.skip:
            self.notes.append(f"{self.path}: --skip-bad-rows found no bad row.")
        return result

    def _without(self, error: RowError, columns: list[Column]) -> list[Column]:
        lines = columns[0].lines
        self._bad.add(error, lines.size + len(self._bad.lines))
        good = ~np.isin(lines, list(error.lines))
        if not good.any():
            raise InputError(str(error))
        return [column.subset(good) for column in columns]

    def _pieces(self, chosen: Sequence[int]) -> Iterator[Piece]:
        read = list(dict.fromkeys((*chosen, *self._conditions)))
        self._rows = 0
        for lines, parts in self._source.pieces(read, self._bad):
            self._rows += lines.size
            self._opening.check_rows(self._rows)
            if not self._conditions:
                yield lines, parts
                continue
            cells = {n: part[:-1].split("\0") for n, part in zip(read, parts, strict=True)}
            keep = np.all([each.holds(cells[n]) for n, each in self._conditions.items()], axis=0)
            if keep.any():
                yield lines[keep], ["\0".join(compress(cells[n], keep)) + "\0" for n in chosen]
        for column, condition in self._conditions.items():
            if self._rows and (unmet := condition.unmet()):
                raise InputError(
                    f"{self.path}: no row has {unmet[0]!r} in column {self.names[column]!r}; its "
                    f"values are {listed(condition.seen)}"
                )

    def _columns(
        self, chosen: Sequence[int], pieces: list[Piece], notes: list[str]
    ) -> list[Column]:
        if not pieces and self._rows:
            raise InputError(f"{self.path}: no row meets all of {self._options()}")
        if not pieces:
            raise self._no_rows()
        numbers, cells = zip(*pieces, strict=True)
        lines = np.concatenate(numbers)
        origin = self.path, self._source.separator, self._source.place, notes
        return [
            Column(*origin, self.names[column], "".join(parts)[:-1], lines)
            for column, parts in zip(chosen, zip(*cells, strict=True), strict=True)
        ]

    def _options(self) -> str:
        pairs = ((n, value) for n, each in self._conditions.items() for value in each.values)
        return " ".join(where_option(self.label(column), value) for column, value in pairs)

    def _note_selection(self, kept: int) -> None:
        if self._conditions:
            self.notes.append(
                f"{self.path}: {self._options()} keeps {kept:,} of {self._rows:,} rows."
            )
