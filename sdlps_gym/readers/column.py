"""One column of a table, arranged so that a million cells can be read at once.

A cell's *shape* is the cell with every digit set to 0. A long column has only a few shapes, and
cells of one shape have their digits in the same places. So each shape is checked once, and the
digits of all its cells are then read together.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sdlps_gym.readers.bad_rows import RowError
from sdlps_gym.readers.questions import Option, QuestionError
from sdlps_gym.storage.files import PathLike

Integers = NDArray[np.int64]
MOST_DIGITS = 18  # that always fit in 64 bits
_CACHED_ROWS = 8192  # whose text stays in the processor's cache from one digit to the next

# Full-width forms, typographic spaces, the minus sign and the curly apostrophe.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u00a0\u2009\u202f\u3000\u2212\u2019", "    -'"
)
_ZERO_DIGITS = bytes.maketrans(b"123456789", b"0" * 9)


@dataclass
class Column:
    """Stripped cells, ``joined`` by zeros, and their lines. ``notes`` is their table's list.

    ``place`` is the word for a line in their kind of file.
    """

    path: PathLike
    separator: str
    place: str
    notes: list[str]
    name: str
    joined: str
    lines: Integers

    @cached_property
    def cells(self) -> list[str]:
        """The cells as they are written."""
        return self.joined.split("\0")

    @cached_property
    def text(self) -> bytes:
        """All the cells in ASCII, with a zero byte between them."""
        text = self.joined
        return (text if text.isascii() else text.translate(_TO_ASCII)).encode("ascii", "replace")

    @cached_property
    def shapes(self) -> dict[str, Integers]:
        """The rows that have each shape, in order of the shapes' first appearance."""
        zeroed = np.frombuffer(self.text.translate(_ZERO_DIGITS) + b"\0", np.uint8)
        shapes = {}
        for length, rows in _groups(np.diff(self._starts, append=zeroed.size)):
            each = sliding_window_view(zeroed, length)[self._starts[rows]].view(f"S{length}")[:, 0]
            # Most cells of one length have one shape, and need no sorting.
            usual = each[rows.size // 2]
            alike = each == usual
            shapes[usual.decode()], others = rows[alike], rows[~alike]
            shapes |= {shape.decode(): others[some] for shape, some in _groups(each[~alike])}
        return dict(sorted(shapes.items(), key=lambda item: item[1][0]))

    @cached_property
    def _starts(self) -> Integers:
        return np.append(0, np.flatnonzero(np.frombuffer(self.text, np.uint8) == 0) + 1)

    def digits(self, rows: Integers, places: Iterable[int]) -> Integers:
        """For each of these rows, the whole number that its digits in these places spell."""
        characters, starts = np.frombuffer(self.text, np.uint8), self._starts[rows]
        number, places = np.zeros(rows.size, np.int64), list(places)
        for first in range(0, rows.size, _CACHED_ROWS):
            part, at = number[first : first + _CACHED_ROWS], starts[first : first + _CACHED_ROWS]
            for place in places:
                part *= 10
                part += characters[place:].take(at) - np.uint8(ord("0"))
        return number

    def subset(self, keep: NDArray[np.bool_], notes: list[str] | None = None) -> "Column":
        """The column with only these rows, and perhaps another list of notes."""
        joined = self.joined if keep.all() else "\0".join(compress(self.cells, keep))
        notes = self.notes if notes is None else notes
        return replace(self, joined=joined, lines=self.lines[keep], notes=notes)

    def error(self, row: int, problem: str, key: str = "", *values: str) -> QuestionError:
        """The column's fault, as one cell shows it. Option ``key`` may mend it with ``values``."""
        cell = self.cells[row]
        what = f"{cell[:60]!r} {problem}" if cell else "the cell is empty"
        where = f"{self.path}, {self.place} {self.lines[row]}, column {self.name[:60]!r}"
        advice = f"; say which with --{key.replace('_', '-')}" * bool(key)
        return QuestionError(f"{where}: {what}{advice}", (Option(key, each) for each in values))

    def bad(self, rows: Integers, problem: str) -> RowError:
        """An error about the first of some bad rows."""
        return RowError(str(self.error(int(rows.min()), problem)), self.lines[rows].tolist())

    def require(self, good: NDArray[np.bool_], problem: str) -> None:
        """Raise an error about the cells that are not ``good``."""
        if not good.all():
            raise self.bad(np.flatnonzero(~good), problem)

    def require_shapes(self, test: Callable[[str], object], problem: Callable[[str], str]) -> None:
        """Raise an error about the cells whose shape fails the test, with the first's problem."""
        if wrong := [shape for shape in self.shapes if not test(shape)]:
            raise self.bad(np.concatenate([self.shapes[each] for each in wrong]), problem(wrong[0]))


def _groups(keys: NDArray[Any]) -> Iterator[tuple[Any, Integers]]:
    """Each distinct key, with its positions in rising order."""
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    for group in np.split(order, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1):
        if group.size:
            yield keys[group[0]], group
