"""The one reader of tables: named columns of cells that know their line numbers."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from itertools import compress
from typing import Self, TypeVar

import numpy as np

from sdlps_gym.errors import InputError
from sdlps_gym.readers.bad_rows import BadRows, RowError
from sdlps_gym.readers.column import Column, Integers
from sdlps_gym.readers.delimited import Delimited
from sdlps_gym.readers.json_lines import JsonLines
from sdlps_gym.readers.layout import plain_name, spellings
from sdlps_gym.readers.parquet import Parquet
from sdlps_gym.readers.questions import QuestionError
from sdlps_gym.readers.selection import Condition, listed, where
from sdlps_gym.readers.source import Misfit, Opening, Piece, Source
from sdlps_gym.readers.workbook import Workbook
from sdlps_gym.storage.files import MEGABYTE, PathLike, decode_text, read_bytes

MAX_TABLE_BYTES = 500 * MEGABYTE
MAX_TABLE_ROWS = 10_000_000

_OBJECT_BELOW = re.compile(r'\A.*\n\{ ?"[^"\n]*" ?:.*\}\n')  # a comment, or a cut first line

Result = TypeVar("Result")


class _EnoughError(Exception):
    """Stops a pass over a file from within it."""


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
    text turns ``code_page`` off. ``version`` is that of the scenario file that names the table.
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
        version: int | None = None,
        may_widen: bool = False,
    ) -> None:
        self.path, self.version = path, version
        plain = {plain_name(name) for name in expected if name}
        self._opening = Opening(path, plain, max_bytes, max_rows, sheet, may_widen)
        self._opened = _open(self._opening, code_page)
        self.most_rows = self._opened.most_rows
        self._start(skip_bad_rows=False, on_trial=False)
        if not self.names:
            raise self._no_rows()

    def _start(self, skip_bad_rows: bool, on_trial: bool) -> None:
        self._source, self._bad = copy(self._opened), BadRows(skip_bad_rows)
        self._on_trial = on_trial
        self._conditions: dict[int, Condition] = {}
        self._rows = 0  # that fit the table, in the last pass over the file
        self._other_kinds: set[int] = set()  # the lines of misfits that no condition wants
        self.notes, self.warnings = list(self._source.notes), list[str]()

    def anew(self, skip_bad_rows: bool = False, on_trial: bool = False) -> Self:
        """The table as it was opened, for one reading. Naming a column settles no trial's doubt."""
        table = copy(self)
        table._start(skip_bad_rows, on_trial)
        return table

    def asks(self, since: int) -> bool:
        """Whether a rule holds that came with this version of scenario files."""
        return self.version is None or self.version >= since

    def doubt(
        self, question: QuestionError, taken: str, since: int = 4, settled: bool = False
    ) -> None:
        """Ask, or say what is ``taken`` if the user has ``settled`` it or the scenario is older."""
        if self.asks(since) and (self._on_trial or not settled):
            raise question
        self.warnings.append(f"{question}. {taken}")

    @property
    def has_header(self) -> bool:
        """Whether the file names its columns."""
        return bool(self._source.names)

    @property
    def names(self) -> tuple[str, ...]:
        """The headings, or else the columns' numbers."""
        return self._source.names or tuple(str(n + 1) for n in range(self._source.width))

    @property
    def is_workbook(self) -> bool:
        """Whether the file has sheets."""
        return isinstance(self._source, Workbook)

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

    def select(self, pairs: Iterable[tuple[str, str]]) -> Self:
        """Keep only the rows that have, in each of these columns, one of its values."""
        for choice, value in pairs:
            column = self.pick(choice)
            self._conditions.setdefault(column, Condition()).values.append(value)
            self._source.narrow(lambda row: self._may_keep(row, whole=True))
        return self

    def is_selected(self, column: int) -> bool:
        """Whether the user has said which values of this column to keep."""
        return column in self._conditions

    @property
    def pooled(self) -> list[int]:
        """The columns of which the user has asked for several values together."""
        return [column for column, each in self._conditions.items() if each.pools]

    def first_rows(self, rows: int) -> list[list[str]]:
        """The cells of the first rows that are kept, whether they fit the table or not."""
        found: dict[int, list[str]] = {}

        def take(line: int, _: str, cells: list[str]) -> None:
            found[line] = cells
            if len(found) >= rows:
                raise _EnoughError

        with suppress(_EnoughError):
            for lines, parts in self._pieces(range(len(self.names)), take):
                cells = (part.split("\0") for part in parts)
                for line, *row in zip(lines.tolist(), *cells, strict=False):
                    take(line, "", row)
        return [found[line] for line in sorted(found) if found[line]]

    def sample(self, rows: int) -> list[Column]:
        """Every column of the first ``rows`` rows or so, to judge the columns by."""
        everything, pieces = range(len(self.names)), []
        for piece in self._pieces(everything, self._bad_row):
            pieces.append(piece)
            if (rows := rows - piece[0].size) <= 0:
                break
        return self._columns(everything, pieces, [])

    def columns(self, *chosen: int) -> list[Column]:
        """These columns of every row that is kept."""
        if len(set(chosen)) < len(chosen):
            raise InputError(f"{self.path}: one column cannot serve twice; {self.listing()}")
        columns = self._columns(chosen, list(self._pieces(chosen, self._bad_row)), self.notes)
        self._check_values()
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
        if self._bad.lines:
            rows = columns[0].lines.size + len(self._bad.lines)
            self.warnings.append(f"{self.path}: {self._bad.left_out(rows, self._source.place)}")
        elif self._bad.skip:
            self.notes.append(f"{self.path}: --skip-bad-rows found no bad row.")
        return result

    def _without(self, error: RowError, columns: list[Column]) -> list[Column]:
        lines = columns[0].lines
        self._bad.add(error, lines.size + len(self._bad.lines))
        good = ~np.isin(lines, list(error.lines))
        if not good.any():
            raise InputError(self._bad.first)
        return [column.subset(good) for column in columns]

    def _bad_row(self, line: int, problem: str, _: list[str]) -> None:
        error = RowError(f"{self.path}, {self._source.place} {line}: {problem}", [line])
        self._bad.add(error, self._source.most_rows)

    def _may_keep(self, cells: list[str], whole: bool = False) -> bool:
        """Whether a row may meet the conditions. A ``whole`` one has a cell for each."""
        if whole and len(cells) <= max(self._conditions):
            return False
        conditions = self._conditions.items()
        return all(each.may_hold("".join(cells[n : n + 1])) for n, each in conditions)

    def _pieces(self, chosen: Sequence[int], misfit: Misfit) -> Iterator[Piece]:
        """Rows are chosen before they are judged, so ``misfit`` gets only those that are wanted."""

        def judge(line: int, problem: str, cells: list[str]) -> None:
            if self._may_keep(cells):
                misfit(line, problem, cells)
            else:
                self._other_kinds.add(line)

        read = list(dict.fromkeys((*chosen, *self._conditions)))
        self._rows = 0
        for lines, parts in self._source.pieces(read, judge):
            self._rows += lines.size
            self._other_kinds.discard(lines[0])  # A first row without numbers comes both ways.
            self._opening.check_rows(self._rows)
            if not self._conditions:
                yield lines, parts
                continue
            found = {n: self._column(n, p, lines, []) for n, p in zip(read, parts, strict=True)}
            keep = np.all([each.holds(found[n]) for n, each in self._conditions.items()], axis=0)
            if keep.any():
                kept = (compress(found[n].cells, keep) for n in chosen)
                yield lines[keep], ["\0".join(cells) + "\0" for cells in kept]

    def _column(self, column: int, cells: str, lines: Integers, notes: list[str]) -> Column:
        origin = self.path, self._source.separator, self._source.place, notes
        return Column(*origin, self.names[column], cells[:-1], lines)

    def _columns(
        self, chosen: Sequence[int], pieces: list[Piece], notes: list[str]
    ) -> list[Column]:
        if not pieces:
            if self._bad.lines:
                raise InputError(self._bad.first)
            if self._rows or self._other_kinds:
                self._check_values()
                raise InputError(f"{self.path}: no row meets all of {self._options()}")
            raise self._no_rows()
        numbers, cells = zip(*pieces, strict=True)
        lines = np.concatenate(numbers)
        return [
            self._column(column, "".join(parts), lines, notes)
            for column, parts in zip(chosen, zip(*cells, strict=True), strict=True)
        ]

    def _check_values(self) -> None:
        for column, condition in self._conditions.items():
            if unmet := condition.unmet():
                raise InputError(
                    f"{self.path}: no row has {unmet[0]!r} in column {self.names[column]!r}; its "
                    f"values are {listed(condition.seen)}"
                )

    def _options(self) -> str:
        pairs = ((n, value) for n, each in self._conditions.items() for value in each.values)
        return " ".join(str(where(self.label(column), value)) for column, value in pairs)

    def _note_selection(self, kept: int) -> None:
        if near := listed(cell for each in self._conditions.values() for cell in each.misspelt()):
            self.warnings.append(f"{self.path}: {self._options()} leaves out the rows with {near}.")
        if self._conditions:
            others = len(self._other_kinds)
            self.notes.append(
                f"{self.path}: {self._options()} keeps {kept:,} of {self._rows + others:,} rows."
                + f" Of the rest, {others:,} do not fit its columns." * bool(others)
            )
