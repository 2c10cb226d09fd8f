"""What every kind of file offers a table: named columns of cells, as text, some rows at a time."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from types import ModuleType

from sdlps_gym.errors import InputError
from sdlps_gym.readers.column import Integers
from sdlps_gym.storage.files import PathLike

Piece = tuple[Integers, list[str]]
"""Some rows' line numbers, and for each chosen column their cells, each ended by a zero."""
Misfit = Callable[[int, str, list[str]], None]
"""Takes a row that does not fit the table: its line, its problem, and such cells as it has."""


@dataclass(frozen=True)
class Opening:
    """A file to open, the plain names that its header may contain, and its limits.

    In one that ``may_widen``, the rows may gain or lose fields part way.
    """

    path: PathLike
    expected: Collection[str]
    max_bytes: int
    max_rows: int
    sheet: str | None
    may_widen: bool = False

    def check_rows(self, rows: int) -> None:
        """Refuse more rows than the limit."""
        if rows > self.max_rows:
            raise InputError(f"{self.path}: has more than the limit of {self.max_rows:,} rows")

    def library(self, name: str, kind: str) -> ModuleType:
        """The optional module that reads this ``kind`` of file."""
        try:
            return importlib.import_module(name)
        except ImportError:
            raise InputError(
                f"{self.path}: is {kind}, which needs the extra 'tables'; install it with "
                "`pip install '.[tables]'` in the project's folder, or save the file as CSV"
            ) from None


class Source(ABC):
    """An opened file of at most ``most_rows`` rows. ``names`` are empty without a header."""

    names: tuple[str, ...]
    width: int
    most_rows: int
    notes: Sequence[str] = ()
    place = "line"
    separator = ","  # Between commas a point is a decimal mark, as it is in typed files.
    totals: Sequence[int] = ()  # the lines that sum up the table, known once it has been read

    @abstractmethod
    def pieces(self, chosen: Sequence[int], misfit: Misfit) -> Iterator[Piece]:
        """The chosen columns of every row, leaving out blank rows and handing over misfits."""

    def narrow(self, wanted: Callable[[list[str]], bool]) -> None:  # noqa: B027
        """Take the columns from the ``wanted`` rows, if each kind of record has its own."""


def joined(cells: Sequence[str]) -> str:
    """The cells of a typed file as a piece holds them."""
    text = "\0".join(map(str.strip, cells)) + "\0"
    if text.count("\0") == len(cells):
        return text
    return "".join(cell.replace("\0", " ").strip() + "\0" for cell in cells)
